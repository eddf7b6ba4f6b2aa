"""Soft rows, as slack variables with a price. On a large problem, folding turns them into costs on the rows."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from l2qp.errors import OptionError
from l2qp.jit import Mask, Vector
from l2qp.linalg.sparse import Csr, same
from l2qp.problem.data import Data


@dataclass(frozen=True, eq=False)
class Penalty:
    """A violation v costs price·|v| + curvature·v²/2. Each is one number, or one for each row."""

    price: Vector
    curvature: Vector

    @staticmethod
    def parse(soft: Any) -> "Penalty":
        """From the option: a price, or a tuple of a price and a curvature."""
        if isinstance(soft, Penalty):
            return soft
        if isinstance(soft, tuple) and len(soft) != 2:
            raise OptionError(f"soft as a tuple must be (price, curvature), but it has {len(soft)} parts; use a list")
        price, curvature = soft if isinstance(soft, tuple) else (soft, 0.0)
        return Penalty(_weights(price, "price"), _weights(curvature, "curvature"))

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Penalty)
            and np.array_equal(self.price, other.price)
            and np.array_equal(self.curvature, other.curvature)
        )

    def _check_length(self, count: int) -> None:
        for values in (self.price, self.curvature):
            if values.ndim and len(values) != count:
                raise OptionError(f"soft has {len(values)} values, but there are {count} rows")

    def for_rows(self, count: int) -> "Penalty":
        self._check_length(count)
        return Penalty(np.full(count, self.price), np.full(count, self.curvature))

    @property
    def is_soft(self) -> Mask:
        return np.isfinite(self.price) & np.isfinite(self.curvature)

    @functools.cached_property
    def is_exact(self) -> bool:
        """Whether every row holds exactly until its multiplier reaches some price."""
        return bool(self.price.all())

    @functools.cached_property
    def _largest_multipliers(self) -> Vector:
        return np.where(self.is_soft, self.price, np.inf)

    def cost(self, violations: Vector) -> float:
        """Of the soft rows, if there is a value for each row."""
        soft = self.is_soft
        return float(violations[soft] @ (self.price[soft] + self.curvature[soft] * violations[soft] / 2))

    def outweighs(self, y: Vector) -> bool:
        """Whether a solution of the hard problem, with these multipliers, also solves the soft one."""
        self._check_length(len(y))
        return not np.count_nonzero(np.abs(y) > self._largest_multipliers)


def _weights(given: Any, name: str) -> Vector:
    wanted = f"soft needs for its {name} a number of at least 0, or one for each row"
    try:
        values = np.asarray(given)
    except (TypeError, ValueError, RuntimeError) as error:
        raise OptionError(f"{wanted}: {error}") from None
    if values.dtype.kind not in "fiu" or values.ndim > 1 or not np.all(values >= 0):
        raise OptionError(f"{wanted}, not {given!r}")
    return np.where(values < 1e20, values.astype(float), np.inf)


class _Slacks(NamedTuple):
    """One for a soft inequality, and one for each side of a soft equality. Without a price, one free slack does."""

    I_y: Mask
    rows: np.ndarray
    signs: Vector
    price: Vector
    curvature: Vector
    low: Vector
    high: Vector


def _slacks_for(penalty: Penalty, I_y: Mask) -> _Slacks:
    penalty = penalty.for_rows(len(I_y))
    is_free = (penalty.price == 0) & ((penalty.curvature > 0) | ~I_y)
    rows, is_second = np.nonzero(np.c_[penalty.is_soft, penalty.is_soft & ~I_y & ~is_free])
    low, high = np.where(is_free[rows], -np.inf, 0.0), np.full(len(rows), np.inf)
    return _Slacks(I_y, rows, 1.0 - 2 * is_second, penalty.price[rows], penalty.curvature[rows], low, high)


def _with_entries(matrix: Csr, height: int, width: int, rows: np.ndarray, columns: np.ndarray, values: Vector) -> Csr:
    """A larger matrix. The new entries are sorted, and lie to the right of the old ones."""
    indptr = np.append(matrix.indptr, np.full(height - matrix.rows, matrix.nnz, np.int32))
    places = indptr[rows + 1]
    indptr[1:] += np.bincount(rows, minlength=height).cumsum(dtype=np.int32)
    return Csr(indptr, np.insert(matrix.indices, places, columns), np.insert(matrix.values, places, values), width)


class _Lift(NamedTuple):
    given: Data
    slacks: _Slacks
    lifted: Data


class Softening:
    """Appends the slacks to one problem after another. What has not changed stays the same object."""

    def __init__(self, penalty: Penalty) -> None:
        self._penalty = penalty
        self._last: _Lift | None = None

    def lift(self, data: Data) -> Data:
        last = self._last
        if last and not (len(last.given.c) == len(data.c) and _are_equal(last.slacks.I_y, data.I_y)):
            last = None
        slacks = last.slacks if last else _slacks_for(self._penalty, data.I_y)
        lifted = Data(
            last.lifted.Q if last and same(last.given.Q, data.Q) else self._hessian(data, slacks),
            last.lifted.c if last and last.given.c is data.c else np.concatenate([data.c, slacks.price]),
            last.lifted.A if last and same(last.given.A, data.A) else self._rows(data, slacks),
            data.b,
            last.lifted.l if last and last.given.l is data.l else np.concatenate([data.l, slacks.low]),
            last.lifted.u if last and last.given.u is data.u else np.concatenate([data.u, slacks.high]),
            slacks.I_y,
        )
        self._last = _Lift(data, slacks, lifted)
        return lifted

    def _hessian(self, data: Data, slacks: _Slacks) -> Csr:
        size, curved = data.n + len(slacks.rows), np.flatnonzero(slacks.curvature)
        return _with_entries(data.Q, size, size, data.n + curved, data.n + curved, slacks.curvature[curved])

    def _rows(self, data: Data, slacks: _Slacks) -> Csr:
        size = data.n + len(slacks.rows)
        return _with_entries(data.A, data.m, size, slacks.rows, np.arange(data.n, size), slacks.signs)

    def with_slacks(self, x: Vector) -> Vector:
        """The best ones for a point of the problem that was lifted last."""
        assert self._last
        data, slacks, _ = self._last
        missing = slacks.signs * (data.b - data.A.dot(x))[slacks.rows]
        least = np.where(data.I_y[slacks.rows], 0.0, slacks.low)
        return np.concatenate([x, np.nan_to_num(np.maximum(missing, least), posinf=0.0, neginf=0.0)])


def _are_equal(one: Mask, other: Mask) -> bool:
    return one is other or np.array_equal(one, other)
