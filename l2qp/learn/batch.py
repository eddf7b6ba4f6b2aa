"""Problems of one shape, with the same cones, as a single problem in PyTorch."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from l2qp.learn.frame import COST, LOWER, UPPER, Frame
from l2qp.linalg.sparse import Csr
from l2qp.optimality.tensors import TensorCones, matrix_tensor, vector_tensors
from l2qp.reduce.prepared import Prepared


class Product(torch.autograd.Function):
    """PyTorch's own backward pass would transpose the sparse matrix on every call."""

    @staticmethod
    def forward(context: Any, v: Tensor, matrix: Tensor, transposed: Tensor) -> Tensor:
        context.transposed = transposed
        return matrix @ v.contiguous()

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return context.transposed @ gradient.contiguous(), None, None


def joined(blocks: Sequence[Csr]) -> Csr:
    """The matrix that all members share, or else the block-diagonal one."""
    if all(block is blocks[0] for block in blocks):
        return blocks[0]
    starts, columns = np.cumsum([0, *(block.nnz for block in blocks)]), blocks[0].columns
    indptr = np.concatenate([[0], *(block.indptr[1:] + start for block, start in zip(blocks, starts, strict=False))])
    indices = np.concatenate([block.indices + k * columns for k, block in enumerate(blocks)], dtype=np.int32)
    values = np.concatenate([block.values for block in blocks])
    return Csr(indptr.astype(np.int32), indices, values, len(blocks) * columns)


class Batch:
    """Tensors have the axes (member, variable or row, channel)."""

    def __init__(
        self,
        members: Sequence[tuple[Prepared, Frame]],
        device: torch.device,
        dtype: torch.dtype = torch.float32,
        codes: Sequence[np.ndarray] | None = None,
        labels: Sequence[np.ndarray] | None = None,
    ) -> None:
        def stacked(arrays: Any) -> Tensor:
            return torch.from_numpy(np.stack(list(arrays))).to(device, dtype)

        problems, frames = [prepared.scaled for prepared, _ in members], [frame for _, frame in members]
        D, E = (stacked(prepared.scaling[side] for prepared, _ in members).T for side in range(2))
        self.scales = D, E
        self.n, self.m = problems[0].n, problems[0].m
        Q, A = joined([p.Q for p in problems]), joined([p.A for p in problems])
        self._Q, self._A, self._At = (matrix_tensor(matrix, device, dtype) for matrix in (Q, A, A.transposed()))
        self.vectors = vector_tensors(problems, device, dtype)
        self.cones = TensorCones(problems[0], device) if problems[0].has_cones else None
        self.x, self.y = stacked(f.x[:, None] for f in frames), stacked(f.y[:, None] for f in frames)
        self.x_unit, self.y_unit = stacked([[f.x_unit]] for f in frames), stacked([[f.y_unit]] for f in frames)
        self.features = stacked(f.features for f in frames).split([self.n, self.m], 1)
        terms = stacked(f.terms for f in frames)
        self.c, self.b = terms[..., COST, None].split([self.n, self.m], 1)
        limits = terms[:, : self.n, LOWER, None], terms[:, : self.n, UPPER, None], terms[:, self.n :, LOWER, None]
        self.l, self.u, self.floor = (limit.nan_to_num(0.0, 0.0, 0.0) for limit in limits)
        self.I_l, self.I_u, self.I_y = (limit.isfinite().to(dtype) for limit in limits)
        self.labels = None if labels is None else stacked(labels)[..., None].split([self.n, self.m], 1)
        self.codes = None if codes is None else stacked(codes)

    def _product(self, v: Tensor, matrix: Tensor, transposed: Tensor, rows: int) -> Tensor:
        size, length, channels = v.shape
        if size > 1 and matrix.shape == (rows, length):  # A shared matrix takes the members as further channels.
            wide = v.transpose(0, 1).reshape(length, size * channels)
            return Product.apply(wide, matrix, transposed).view(rows, size, channels).transpose(0, 1)
        flat = v.reshape(-1) if channels == 1 else v.reshape(matrix.shape[1], channels)
        return Product.apply(flat, matrix, transposed).view(size, rows, channels)

    def Q(self, x: Tensor) -> Tensor:
        return self._product(x, self._Q, self._Q, self.n)

    def A(self, x: Tensor) -> Tensor:
        return self._product(x, self._A, self._At, self.m)

    def At(self, y: Tensor) -> Tensor:
        return self._product(y, self._At, self._A, self.n)
