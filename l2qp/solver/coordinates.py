"""Coordinate descent for a dense Q, with the rows in an augmented Lagrangian.

Only a variable that moves costs a row of Q, so where most end at a bound, a sweep is a fraction of one product. The
order is shuffled anew for each sweep. In a fixed order, one large eigenvalue, such as a market's, would stall it.
"""

from typing import NamedTuple

import numpy as np

from l2qp.jit import Vector, WideIndices, helper, lean_kernel, unchecked, unsigned
from l2qp.linalg.runs import DENSE_ENTRY_WORK
from l2qp.linalg.sparse import Csr, add_row, diagonal, entries
from l2qp.problem.data import Data
from l2qp.solver.method import Merit, Method
from l2qp.solver.run.record import Run

SWEEPS, USUAL_SWEEPS = 4, 100  # Between two merits, and for a point that shows which variables are free.
PENALTY = 0.1  # What all rows together add to a variable's curvature, on average.
VARIABLE_WORK, CALL_WORK = 40, 50_000


class Sweep(NamedTuple):
    columns: Csr  # Of A.
    penalties: Vector
    steps: Vector
    x: Vector
    y: Vector
    slopes: Vector  # Qx + c
    misses: Vector  # b − Ax


@helper
def _multiplier(data: Data, sweep: Sweep, i: int) -> float:
    value = sweep.y[i] + sweep.penalties[i] * sweep.misses[i]
    return max(value, 0.0) if data.I_y[i] else value


@unchecked
@lean_kernel
def _sweep(data: Data, sweep: Sweep, order: WideIndices) -> tuple[int, float, float]:
    """Returns the entries of Q that it read, and the squared moves of y and of x, each in its metric."""
    columns, x, read, of_y, of_x = sweep.columns, sweep.x, 0, 0.0, 0.0
    for j in order:
        slope = sweep.slopes[j]
        for p in entries(columns, j):
            slope -= columns.values[p] * _multiplier(data, sweep, unsigned(columns.indices[p]))
        new = min(max(x[j] - sweep.steps[j] * slope, data.l[j]), data.u[j])
        move, x[j] = new - x[j], new
        if move != 0.0:
            add_row(sweep.slopes, move, data.Q, j)
            add_row(sweep.misses, -move, columns, j)
            read, of_x = read + data.Q.indptr[j + 1] - data.Q.indptr[j], of_x + move * move / sweep.steps[j]
    for i in range(len(sweep.y)):
        new = _multiplier(data, sweep, i)
        sweep.y[i], of_y = new, of_y + (new - sweep.y[i]) ** 2 / sweep.penalties[i]
    return read, of_y, of_x


def usual_work(data: Data) -> float:
    """If a third of the variables move."""
    return USUAL_SWEEPS * (DENSE_ENTRY_WORK * data.Q.nnz / 3 + 3 * data.A.nnz + VARIABLE_WORK * data.n)


class Coordinates(Method):
    """The diagonal of Q must be positive. The merit is the length of a sweep's moves."""

    name = "coordinates"
    near = 100.0  # What counts is that most variables are at the right bound, which the merit does not show.

    def __init__(self, data: Data, run: Run) -> None:
        self._data, self._run, self._rng, A = data, run, np.random.default_rng(0), data.A
        main, squares = diagonal(data.Q)[0], A._replace(values=np.square(A.values))
        lengths = squares.dot(1 / main)
        penalties = PENALTY * np.count_nonzero(squares.transposed_dot(np.ones(data.m))) / max(data.m, 1)
        self._penalties = np.divide(penalties, lengths, out=np.ones(data.m), where=lengths > 0)
        self._columns, self._steps = A.transposed(), 1 / (main + squares.transposed_dot(self._penalties))

    def load(self, x: Vector, v: Vector) -> Merit:
        data, steps, penalties = self._data, self._steps, self._penalties
        slopes, misses = data.Q.transposed_dot(x) + data.c, data.b - data.A.dot(x)
        self._state = Sweep(self._columns, penalties, steps, x.copy(), -v, slopes, misses)
        y = np.maximum(penalties * misses - v, np.where(data.I_y, 0.0, -np.inf))
        moves = np.clip(x - steps * (slopes - data.A.transposed_dot(y)), data.l, data.u) - x
        return Merit(float(np.linalg.norm((y + v) / np.sqrt(penalties))), float(np.linalg.norm(moves / np.sqrt(steps))))

    def advance(self) -> Merit:
        run, data = self._run, self._data
        for _ in range(run.allowance(SWEEPS)):
            read, of_y, of_x = _sweep(data, self._state, self._rng.permutation(data.n))
            run.iterations += 1
            run.work += DENSE_ENTRY_WORK * read + 3 * data.A.nnz + VARIABLE_WORK * data.n + CALL_WORK
        return Merit(of_y**0.5, of_x**0.5)

    @property
    def free_variables(self) -> int:
        return int(np.count_nonzero((self._data.l < self._state.x) & (self._state.x < self._data.u)))

    def point(self) -> tuple[Vector, Vector]:
        return self._state.x.copy(), -self._state.y
