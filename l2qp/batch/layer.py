"""A quadratic program as a differentiable layer."""

import functools
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from l2qp.batch.layer_solutions import RANKS, Parts, Solutions
from l2qp.errors import ProblemError
from l2qp.gradients.stacks import Points
from l2qp.gradients.tensors import common_dtype, layer_settings, precision_of
from l2qp.learn.model import Model
from l2qp.session import parse_options
from l2qp.solver.settings import Settings, check_choice, refuse_callback, refuse_relaxing

NAMES = Parts._fields


class QPLayer(torch.nn.Module):
    """x = argmin ½xᵀQx + cᵀx over l ≤ x ≤ u, with (Ax)ᵢ ≥ bᵢ where I_y holds and (Ax)ᵢ = bᵢ elsewhere.

    x is differentiable in Q, c, A, b, l and u, by the implicit function theorem on the active set. Only the symmetric
    part of Q counts. Where x has no derivative, a constraint with a zero multiplier counts as inactive, dependent
    active constraints share their gradient, and directions in which the solution is not unique get none.
    The last rows may form `cones`, as in a `QP`. Q and A may be sparse. They then stay so, and their gradients have
    their patterns.

    With `duals`, the layer returns x, y and z as a `Result` has them, and all three are differentiable.

    The options are those of `l2qp.solve_batch`; the tolerances default to 1e-8, or 4e-6 for float32 inputs.
    """

    duals = False  # Older pickles have none of their own.

    def __init__(self, *, duals: bool = False, **options: Any) -> None:
        super().__init__()
        check_choice("duals", duals, (True, False))
        self.duals, self.options = duals, options
        refuse_relaxing(settings := parse_options(self.options)[0], "write slack variables into the layer's problem")
        refuse_callback(settings, "QPLayer")

    def forward(
        self,
        Q: Any,
        c: Any,
        A: Any = None,
        b: Any = None,
        l: Any = None,
        u: Any = None,
        I_y: Any = None,
        cones: Any = None,
    ) -> Any:
        """Any of the first six arguments may have a leading batch axis. x has the device and dtype of the inputs.

        Raises `l2qp.SolveError` if a member is not solved.
        """
        given = [value for value in (c, Q, A, b, l, u) if isinstance(value, Tensor)]
        dtype, device = common_dtype(given), given[0].device if given else None
        parts = [_as_part(value, name) for value, name in zip((Q, c, A, b, l, u), NAMES, strict=True)]
        sizes = {name: part.shape[0] for name, part in zip(NAMES, parts, strict=True) if part and part.is_batched}
        if len(set(sizes.values())) > 1 or 0 in sizes.values():
            raise ProblemError(f"the batch axes must have one size above 0, but they have {sizes}")
        values = [part and part.values for part in parts]
        settings, model = layer_settings(self.options, precision_of((Q, c, A, b, l, u)), precision_of((A, b, l, u)))
        point = _Solve.apply((settings, model), (I_y, cones), max(sizes.values(), default=1), parts, *values)
        # The cast is on the host in both directions, as some devices have no double precision.
        outputs = tuple((part if sizes else part[0]).to(dtype).to(device) for part in point[: 3 if self.duals else 1])
        return outputs if self.duals else outputs[0]


class Part(NamedTuple):
    """An argument in double precision and on the CPU, by steps that autograd undoes. A sparse one has `indices`."""

    values: Tensor
    indices: Tensor | None
    shape: tuple[int, ...]
    is_batched: bool

    def arrays(self, symmetric: bool) -> Any:
        values = self.values.detach().numpy()
        symmetric = symmetric and len(self.shape) >= 2 and self.shape[-1] == self.shape[-2]
        if self.indices is None:
            return 0.5 * (values + values.mT) if symmetric else values
        *members, rows, columns = self.indices.numpy()
        ends: Any = np.searchsorted(members[0], np.arange(1, self.shape[0])) if members else []
        pieces = zip(*(np.split(array, ends) for array in (values, rows, columns)), strict=True)
        matrices = [sp.csr_array((v, (i, j)), shape=self.shape[-2:]) for v, i, j in pieces]
        matrices = [0.5 * (matrix + matrix.T) for matrix in matrices] if symmetric else matrices
        return matrices if members else matrices[0]

    def outer(self, left: Tensor, right: Tensor) -> Tensor:
        """The matrices leftᵀ·right of the members, as a gradient of `values`. The axes are member, term, entry."""
        if self.indices is None:
            products = left.mT @ right if self.is_batched else left.flatten(0, 1).T @ right.flatten(0, 1)
            return products.reshape(self.shape)
        *members, rows, columns = self.indices
        if members:
            return (left[members[0], :, rows] * right[members[0], :, columns]).sum(1)
        terms = ((one[:, rows] * other[:, columns]).sum(0) for one, other in zip(left, right, strict=True))
        return functools.reduce(torch.add, terms)


def _as_part(value: Any, name: str) -> Part | None:
    if value is None:
        return None
    rank, indices = getattr(RANKS, name), None
    try:
        if sp.issparse(value) and value.ndim == rank == 2:
            value = sp.coo_array(value)
            values = torch.from_numpy(value.data.astype(float, casting="same_kind"))
            return Part(values, torch.from_numpy(np.array(value.coords, np.int64)), value.shape, False)
        if not isinstance(value, Tensor):
            value = torch.from_numpy(np.array(value.toarray() if hasattr(value, "toarray") else value, float))
    except (TypeError, ValueError) as error:
        raise ProblemError(f"{name} must be a tensor or an array of real numbers: {error}") from None
    if value.is_complex():
        raise ProblemError(f"{name} must be real, but its type is {value.dtype}")
    value, shape = value.cpu(), tuple(value.shape)
    if value.layout != torch.strided and rank == 2 and value.ndim in (2, 3) and not value.dense_dim():
        value = value.to_sparse_coo().coalesce()
        value, indices = value.values(), value.indices()
    return Part(value.to_dense().double(), indices, shape, len(shape) > rank)


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(
        context: Any,
        options: tuple[Settings, Model | None],
        kinds: tuple[Any, Any],
        size: int,
        parts: list[Part | None],
        *_: Tensor | None,
    ) -> tuple[Tensor, ...]:
        arrays = [part and part.arrays(symmetric=name == "Q") for name, part in zip(NAMES, parts, strict=True)]
        batched = Parts._make(bool(part and part.is_batched) for part in parts)
        context.members = Solutions(Parts._make(arrays), batched, *kinds, size, *options)
        context.parts = parts
        return tuple(torch.from_numpy(part.copy()) for part in context.members.points)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, *given: Tensor) -> tuple[Tensor | None, ...]:
        members = context.members
        adjoints = members.adjoints(Points._make(gradient.contiguous().numpy() for gradient in given))
        vectors = {name: torch.from_numpy(getattr(adjoints, name)) for name in "cblu"}
        (x, y, _), dc, db = map(torch.from_numpy, members.points), vectors["c"], vectors["b"]
        gradients: list[Tensor | None] = []
        for name, part, wanted in zip(NAMES, context.parts, context.needs_input_grad[4:], strict=True):
            if not wanted:
                gradients.append(None)
            elif name in vectors:
                vector = vectors[name]
                gradients.append(vector.reshape(part.shape) if part.is_batched else vector.sum_to_size(part.shape))
            else:
                left, right = ((dc / 2, x / 2), (x, dc)) if name == "Q" else ((-y, -db), (dc, x))
                gradients.append(part.outer(torch.stack(left, 1), torch.stack(right, 1)))
        return None, None, None, None, *gradients
