"""A problem as PyTorch tensors, and its KKT residuals there."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from l2qp.linalg.sparse import Csr, is_full
from l2qp.optimality.residuals import Residuals, absorbed, bound_value, violation
from l2qp.problem.cones import TINY_SQUARE, cone_of_rows, head_rows, projected_norm
from l2qp.problem.data import Data

DENSE_FROM = 0.5  # The density from which a dense product beats a compressed one.
ALWAYS_DENSE = 10_000  # With no more entries than this, a sparse product costs more to launch than to do.


def matrix_tensor(
    matrix: Csr, device: torch.device, dtype: torch.dtype = torch.float64, dense_from: float = DENSE_FROM
) -> Tensor:
    """Dense or sparse CSR, by density."""
    size = matrix.rows * matrix.columns
    if size <= ALWAYS_DENSE or matrix.nnz >= dense_from * size:
        table = matrix.values.reshape(matrix.rows, matrix.columns) if is_full(matrix) else matrix.dense()
        return torch.from_numpy(table).to(device, dtype)
    indptr, indices = torch.from_numpy(matrix.indptr).to(device), torch.from_numpy(matrix.indices).to(device)
    values = torch.from_numpy(matrix.values).to(device, dtype)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse")  # That CSR support is in beta, and that checks are off.
        shape = (matrix.rows, matrix.columns)
        return torch.sparse_csr_tensor(indptr, indices, values, shape, device=device, check_invariants=False)


class Vectors(NamedTuple):
    """The vectors of a problem. l and u hold 0 where their indicator does. Axes after the first are a batch."""

    c: Tensor
    b: Tensor
    l: Tensor
    u: Tensor
    I_l: Tensor
    I_u: Tensor
    I_y: Tensor


def vector_tensors(data: Data | list[Data], device: torch.device, dtype: torch.dtype = torch.float64) -> Vectors:
    """Of one problem, or of a batch."""
    c, b, l, u, I_y = (vector_of(data, name) for name in ("c", "b", "l", "u", "I_y"))
    I_l, I_u = np.isfinite(l), np.isfinite(u)
    arrays = c, b, np.where(I_l, l, 0.0), np.where(I_u, u, 0.0), I_l, I_u, I_y
    return Vectors(*(torch.from_numpy(array).to(device, dtype) for array in arrays))


def vector_of(data: Data | list[Data], name: str) -> np.ndarray:
    return np.stack([getattr(member, name) for member in data], 1) if isinstance(data, list) else getattr(data, name)


class TensorCones:
    """For tensors whose first axis has an entry for each row."""

    def __init__(self, data: Data, device: torch.device) -> None:
        heads, owners = head_rows(data.cones, data.m), cone_of_rows(data.cones, data.m)
        owners[heads] = -1
        tails = np.flatnonzero(owners >= 0)
        self._heads, self._tails, self._owners = (torch.from_numpy(v).to(device) for v in (heads, tails, owners[tails]))

    def _split(self, v: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The heads, the tails and their norms, which keep a gradient at the tip."""
        heads, tails = v[self._heads], v[self._tails]
        return heads, tails, (torch.zeros_like(heads).index_add(0, self._owners, tails.square()) + TINY_SQUARE).sqrt()

    def project(self, v: Tensor) -> Tensor:
        heads, tails, norms = self._split(v)
        lengths = projected_norm(heads, norms)
        v = v.index_copy(0, self._heads, torch.maximum(heads, lengths))
        return v.index_copy(0, self._tails, tails * (lengths / norms)[self._owners])

    def with_violations(self, misses: Tensor) -> Tensor:
        """Given b − Ax in the rows of the cones: the violation of each at its head, and 0 in its tail."""
        heads, _, norms = self._split(misses)
        return misses.index_fill(0, self._tails, 0.0).index_copy(0, self._heads, (heads + norms).relu())


def peak(v: Tensor) -> Tensor:
    """The maximum norm along the first axis."""
    return v.abs().amax(0) if len(v) else v.sum(0)


def tensor_residuals(
    vectors: Vectors,
    x: Tensor,
    y: Tensor,
    products: tuple[Tensor, Tensor, Tensor],
    scales: tuple[Any, Any] = (1.0, 1.0),
    norm: Callable[[Tensor], Tensor] = peak,
    cones: TensorCones | None = None,
) -> Residuals:
    """The residuals from the products Qx, Aᵀy and Ax. With the scales D and E, they are those before scaling."""
    (c, b, l, u, I_l, I_u, I_y), (Qx, Aty, Ax), (D, E) = vectors, products, scales
    g = Qx + c - Aty
    r, misses = absorbed(g, I_l, I_u), violation(Ax, b, I_y)
    quadratic = 0.5 * (x * Qx).sum(0)
    return Residuals(
        norm(E * (cones.with_violations(misses) if cones else misses)),
        torch.maximum(norm(E * b), norm(E * Ax)),
        norm(D * (g - r)),
        torch.maximum(norm(D * c), torch.maximum(norm(D * Qx), norm(D * Aty))),
        quadratic + (c * x).sum(0),
        (b * y).sum(0) + bound_value(r, l, u).sum(0) - quadratic,
    )
