"""The system in PyTorch, on any device. It holds the inverse itself, so a layer's solve is one matrix product."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from l2qp.jit import Table
from l2qp.linalg.sparse import Csr
from l2qp.optimality.tensors import matrix_tensor
from l2qp.solver.metric.system import Map, Metric, System, layer_work
from l2qp.solver.pdqp.back_end import GPU_SPEED
from l2qp.solver.pdqp.torch.graphs import Graphs

DENSE_SPEED = 6.0  # Of a product of dense matrices, over sparse multiply-adds.
COLUMNS_AT_ONCE = 256


def dense_inverse(host: System) -> Table:
    """From the sparse factors, unless they are so full that LAPACK is faster."""
    metric, inverse = host.metric, host.inverse
    assert inverse
    Q, A, weights, scales = metric.Q.scipy(), metric.A.scipy(), metric.weights, inverse.scales
    m, n = A.shape
    if DENSE_SPEED * inverse.factors.entries > n * n:
        whole = (Q + sp.diags_array(weights[m:]) + A.T @ sp.diags_array(weights[:m]) @ A).toarray()
        return np.linalg.inv(whole * scales * scales[:, None]) * scales * scales[:, None]
    out = np.eye(n)
    for first in range(0, n, COLUMNS_AT_ONCE):
        out[first : first + COLUMNS_AT_ONCE] = inverse.times(out[first : first + COLUMNS_AT_ONCE])
    return np.ascontiguousarray(out.T)


class TensorSystem(System):
    xp = torch

    def __init__(self, metric: Metric, device: torch.device, inverse: Table | None = None) -> None:
        self._device, self.device, self._graphs = device, str(device), Graphs(device)
        super().__init__(metric)
        self._speed = 1.0 if device.type == "cpu" else GPU_SPEED
        self.most_entries = int(System.most_entries * self._speed)
        self._dense = None if inverse is None else torch.from_numpy(inverse).to(device)

    @property
    def layer_work(self) -> float:
        return layer_work(self.metric, self.n**2 / DENSE_SPEED) / self._speed

    def array(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(np.array(values)).to(self._device)

    def on_host(self, array: Tensor) -> np.ndarray:
        return array.cpu().numpy()

    def map_of(self, matrix: Csr) -> Map:
        if not matrix.nnz:
            return lambda table: table.new_zeros(len(table), matrix.rows)
        operator = matrix_tensor(matrix, self._device, dense_from=1 / DENSE_SPEED**2)
        if operator.layout == torch.strided:
            return lambda table: table @ operator.T
        return lambda table: (operator @ table.T.contiguous()).T.contiguous()

    def take(self, table: Tensor, places: Tensor) -> Tensor:
        return table.gather(1, places.expand(len(table), -1))

    def sum_at(self, table: Tensor, places: Tensor, size: int) -> Tensor:
        return table.new_zeros(len(table), size).index_add(1, places, table)

    def solve(self, table: Tensor) -> Tensor:
        assert self._dense is not None
        return table @ self._dense.T

    def solve_small(self, matrices: Tensor, table: Tensor) -> Tensor:
        """`solve` itself would make the host wait, to hear whether one was singular."""
        return torch.linalg.solve_ex(matrices, table[..., None]).result[..., 0]

    def room_for(self, members: int) -> int:
        """A graph serves one size, so on a GPU there are few sizes."""
        return members if self._device.type == "cpu" else 1 << (members - 1).bit_length()

    def run_block(self, name: Hashable, block: Callable[[], Any], state: Any, read: Sequence[Tensor]) -> Any:
        def in_place() -> None:
            for old, new in zip(state, block(), strict=True):
                if new is not old:
                    old.copy_(new)

        self._graphs.run(name, in_place, list(state), list(read))
        return state
