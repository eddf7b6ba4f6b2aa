"""The groups' part of the dual half, in PyTorch. Its sums are sparse products."""

import numpy as np
import torch
from torch import Tensor

from l2qp.optimality.tensors import matrix_tensor
from l2qp.problem.cones import projected_norm
from l2qp.problem.costs import Costs, shape_of_all, shrinking
from l2qp.reduce.folding.composite import Groups, Matrices
from l2qp.solver.pdqp.cpu.groups import TINY


class TensorGroups:
    """In a batch, `cost` has an axis for the members."""

    def __init__(self, matrices: Matrices, groups: Groups, cost: Costs, device: torch.device, is_batch: bool) -> None:
        def tensor(values: np.ndarray) -> Tensor:
            return torch.from_numpy(np.array(values)).to(device)

        heads = np.flatnonzero(groups.is_head)
        self._tails, self._rows = matrix_tensor(groups.tails(matrices), device), tensor(groups.some_rows())
        self._heads, self._cones, self._owners = (
            tensor(heads),
            tensor(groups.owners[heads]),
            tensor(groups.owners.clip(0)),
        )
        self._is_tail = tensor(groups.is_tail).reshape((-1, 1) if is_batch else -1)
        self._one = tensor(np.ones(()))
        self.cost, self._shape = Costs(*(tensor(np.array(field, float)) for field in cost)), shape_of_all(cost)
        self.kind = self._shape, groups.owners.tobytes(), groups.is_head.tobytes()  # All that `project` goes by.

    def project(self, v: Tensor, sigma: Tensor) -> None:
        """In place. The multipliers are −y, so those of a cone lie in its negative."""
        norms = (self._tails @ v.square()).sqrt_()
        has_costs = len(self._cones) < len(norms)
        shrunk = shrinking(self.cost, self._shape, norms, sigma[self._rows]) if has_costs else torch.empty_like(norms)
        if len(self._cones):
            heads = -v[self._heads]
            shrunk[self._cones] = lengths = projected_norm(heads, norms[self._cones])
            v[self._heads] = -torch.maximum(heads, lengths)
        v.mul_(torch.where(self._is_tail, shrunk.div_(norms.add_(TINY))[self._owners], self._one))
