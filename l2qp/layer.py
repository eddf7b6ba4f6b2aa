"""A quadratic program as a differentiable layer."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from l2qp.batches import solve_batch
from l2qp.errors import ProblemError, SolveError
from l2qp.problem.qp import QP, checked_data, data_of, wrap
from l2qp.session import parse_options
from l2qp.solver.derivatives import adjoint
from l2qp.solver.result import Status

NAMES, RANKS = ("Q", "c", "A", "b", "l", "u"), (2, 1, 2, 1, 1, 1)
TOLERANCE = 1e-8  # Tighter than a solve's default, since the gradient is only as right as the active set.


class QPLayer(torch.nn.Module):
    """x = argmin ½xᵀQx + cᵀx over l ≤ x ≤ u, with (Ax)ᵢ ≥ bᵢ where I_y holds and (Ax)ᵢ = bᵢ elsewhere.

    x is differentiable in Q, c, A, b, l and u, by the implicit function theorem on the active set. Only the symmetric
    part of Q counts. Where x has no derivative, a constraint with a zero multiplier counts as inactive, dependent
    active constraints share their gradient, and directions in which the solution is not unique get none.

    The options are those of `l2qp.solve_batch`; the tolerances default to 1e-8.
    """

    def __init__(self, **options: Any) -> None:
        super().__init__()
        self.options = {"eps_abs": TOLERANCE, "eps_rel": TOLERANCE, **options}
        parse_options(self.options)

    def forward(
        self, Q: Any, c: Any, A: Any = None, b: Any = None, l: Any = None, u: Any = None, I_y: Any = None
    ) -> Tensor:
        """Any of the arguments but I_y may have a leading batch axis. x has the device and dtype of the inputs.

        Raises `l2qp.SolveError` if a member is not solved.
        """
        given = [value for value in (c, Q, A, b, l, u) if isinstance(value, Tensor)]
        dtype, device = _common_dtype(given), given[0].device if given else None
        parts = [_as_tensor(value, name) for value, name in zip((Q, c, A, b, l, u), NAMES, strict=True)]
        sizes = {
            name: len(part)
            for name, part, rank in zip(NAMES, parts, RANKS, strict=True)
            if part is not None and part.ndim > rank
        }
        if len(set(sizes.values())) > 1 or 0 in sizes.values():
            raise ProblemError(f"the batch axes must have one size above 0, but they have {sizes}")
        x = _Solve.apply(self.options, I_y, max(sizes.values(), default=1), *parts).to(device, dtype)
        return x if sizes else x[0]


def _common_dtype(tensors: list[Tensor]) -> torch.dtype:
    floats = [tensor.dtype for tensor in tensors if tensor.is_floating_point()]
    return max(
        floats, key=lambda dtype: dtype.itemsize, default=torch.float64 if not tensors else torch.get_default_dtype()
    )


def _as_tensor(value: Any, name: str) -> Tensor | None:
    """Dense, in double precision and on the CPU, by steps that autograd undoes."""
    if value is None:
        return None
    if not isinstance(value, Tensor):
        try:
            value = torch.from_numpy(np.array(value.toarray() if hasattr(value, "toarray") else value, float))
        except (TypeError, ValueError) as error:
            raise ProblemError(f"{name} must be a tensor or an array of real numbers: {error}") from None
    if value.is_complex():
        raise ProblemError(f"{name} must be real, but its type is {value.dtype}")
    value = value.cpu().to_dense().double()
    if name == "Q" and value.ndim >= 2 and value.shape[-1] == value.shape[-2]:
        return (value + value.mT) / 2
    return value


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, options: dict[str, Any], I_y: Any, size: int, *parts: Tensor | None) -> Tensor:
        arrays: list[Any] = [None if part is None else part.detach().numpy() for part in parts]
        batched = [part is not None and part.ndim > rank for part, rank in zip(parts, RANKS, strict=True)]
        problems: list[QP] = []
        for k in range(size):
            Q, c, A, b, l, u = (a[k] if a is not None and own else a for a, own in zip(arrays, batched, strict=True))
            if problems:  # A shared matrix is converted and checked once.
                Q, A = Q if batched[0] else data_of(problems[0]).Q, A if batched[2] else data_of(problems[0]).A
            try:
                problems.append(wrap(checked_data(Q, c, A, b, l, u, I_y)))
            except ProblemError as error:
                raise ProblemError(f"member {k}: {error}" if any(batched) else str(error)) from None
        results = solve_batch(problems, progress=False, **options)
        for k, result in enumerate(results):
            if result.status != Status.OPTIMAL:
                raise SolveError(f"member {k} has no solution to differentiate: its status is {result.status}")
        context.problems, context.results = problems, results
        context.shapes = [None if part is None else part.shape for part in parts]
        return torch.from_numpy(np.stack([result.x for result in results]))

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        results, pulls = context.results, gradient.contiguous().numpy()
        members = [adjoint(data_of(qp), *pair) for qp, *pair in zip(context.problems, results, pulls, strict=True)]
        dc, db, dl, du = (torch.from_numpy(np.stack(part)) for part in zip(*members, strict=True))
        x, y = (torch.from_numpy(np.stack([getattr(result, name) for result in results])) for name in "xy")
        gradients: list[Tensor | None] = []
        for k, (shape, wanted) in enumerate(zip(context.shapes, context.needs_input_grad[3:], strict=True)):
            if not wanted:
                gradients.append(None)
            elif RANKS[k] == 1:
                vector = {"c": dc, "b": db, "l": dl, "u": du}[NAMES[k]]
                gradients.append(vector.reshape(shape) if len(shape) > 1 else vector.sum_to_size(shape))
            else:
                outer = "bi,bj->bij" if len(shape) == 3 else "bi,bj->ij"
                matrix = (
                    torch.einsum(outer, dc, x) if k == 0 else -torch.einsum(outer, y, dc) - torch.einsum(outer, db, x)
                )
                gradients.append(matrix.reshape(shape))
        return None, None, None, *gradients
