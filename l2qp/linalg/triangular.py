"""Sparse triangular factors in a form that kernels can hold."""

from typing import NamedTuple

import numpy as np

from l2qp.jit import Indices, Vector, lean_kernel, unchecked, unsigned, vectorized
from l2qp.linalg.sparse import Csr, entries


class Triangle(NamedTuple):
    """The entries off a unit diagonal, in the order of a substitution by columns.

    That is then one loop. Over short columns, the ends of the inner loops would cost as much as their arithmetic.
    """

    rows: Indices
    columns: Indices
    values: Vector


class Factors(NamedTuple):
    """K[rows][:, columns] = (I + lower)·diag(1/inverses)·(I + upper)."""

    lower: Triangle
    upper: Triangle
    inverses: Vector
    rows: Indices
    columns: Indices

    @property
    def entries(self) -> int:
        return len(self.lower.values) + len(self.upper.values)


def room_for(count: int) -> Triangle:
    return Triangle(np.empty(count, np.int32), np.empty(count, np.int32), np.empty(count))


NO_FACTORS = Factors(room_for(0), room_for(0), np.empty(0), np.empty(0, np.int32), np.empty(0, np.int32))


@vectorized
def _substitute(triangle: Triangle, v: Vector) -> None:
    for p in range(len(triangle.values)):
        v[unsigned(triangle.rows[p])] -= triangle.values[p] * v[unsigned(triangle.columns[p])]


@lean_kernel
def solve_with(factors: Factors, side: Vector, spare: Vector) -> None:
    """In place."""
    for j in range(len(side)):
        spare[j] = side[unsigned(factors.rows[j])]
    _substitute(factors.lower, spare)
    for j in range(len(side)):
        spare[j] *= factors.inverses[j]
    _substitute(factors.upper, spare)
    for j in range(len(side)):
        side[unsigned(factors.columns[j])] = spare[j]


@unchecked
@lean_kernel
def _list_entries(by_columns: Csr, backwards: bool, out: Triangle) -> None:
    count = 0
    for step in range(by_columns.columns):
        j = by_columns.columns - 1 - step if backwards else step
        for p in entries(by_columns, j):
            place = unsigned(count)
            out.rows[place], out.columns[place], out.values[place] = by_columns.indices[p], j, by_columns.values[p]
            count += 1


def off_diagonal(by_columns: Csr, backwards: bool) -> Triangle:
    """From the columns of a triangle that has no diagonal."""
    _list_entries(by_columns, backwards, out := room_for(by_columns.nnz))
    return out


@unchecked
@lean_kernel
def _rescale(triangle: Triangle, rows: Vector, columns: Vector) -> None:
    for p in range(len(triangle.values)):
        triangle.values[p] *= rows[unsigned(triangle.rows[p])] * columns[unsigned(triangle.columns[p])]


def unscale(factors: Factors, scale: Vector) -> None:
    """Turn those of diag(scale)·K·diag(scale) into those of K."""
    rows, columns = scale[factors.rows], scale[factors.columns]
    _rescale(factors.lower, 1 / rows, rows)
    _rescale(factors.upper, columns, 1 / columns)
    factors.inverses[:] *= rows * columns
