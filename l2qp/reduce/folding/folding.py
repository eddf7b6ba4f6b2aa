"""Applies the rules of folding until none is left to apply, and brings points back."""

from collections.abc import Callable

import numpy as np

from l2qp.jit import Vector
from l2qp.linalg.runs import arranged_in_runs
from l2qp.problem.data import Data
from l2qp.problem.projections import clamp
from l2qp.reduce.folding import heads, pairs, parallel, singletons
from l2qp.reduce.folding.algebra import scaled, take
from l2qp.reduce.folding.composite import Composite, Fold, Matrices, Point, composite_of
from l2qp.reduce.survey import FOLDED_SHARE, size_of, suits_newton

# The first that applies is taken. So bounds reach their variables before those are folded.
RULES = (
    singletons.fold_rows,
    heads.fold_heads,
    pairs.fold_priced,
    singletons.fold_columns,
    pairs.fold_opposite,
    parallel.merge_rows,
)
MOST_FOLDS = 16  # Each takes a pass over the matrix, and a chain of variables could give one for every link.
VERDICT_WORK = 20  # To unfold a point and judge it, for each nonzero, variable and row of the original problem.
NOTABLE_SHARE = 0.01  # Of the variables and rows. After a fold that removes fewer, the rules are not tried again.


def _sort_rows(problem: Composite) -> Fold | None:
    """Rows of one stencil are given one scale, and put side by side in the order of their columns."""
    (matrices, f, g, groups), is_alone = problem, problem.is_alone

    def arrange() -> tuple[np.ndarray, Vector, Matrices] | None:
        found = arranged_in_runs(matrices.runs, is_alone)
        return found and (*found[:2], Matrices(matrices.Q, found[2]))

    if (found := matrices.derived("sorted", arrange, is_alone)) is None:
        return None
    order, scales, ordered = found

    def unfold(point: Point) -> Point:
        v = np.empty(len(order))
        v[order] = point.v / scales
        return point._replace(v=v)

    folded = Composite(ordered, f, scaled(take(g, order), scales), groups and groups.only(order))
    return Fold(folded, unfold, lambda x, v: (x, v[order] * scales))


class Folding:
    """`problem` is what is left. `matrices` holds those of `data`, and remembers what was done with them."""

    @np.errstate(all="ignore")
    def __init__(self, data: Data, matrices: Matrices, tick: Callable[[], None] = lambda: None) -> None:
        self._data, self.problem = data, composite_of(data, matrices)
        self.verdict_work = float(VERDICT_WORK * size_of(data))
        self._folds: list[Fold] = []
        rules = list(RULES)
        while rules and len(self._folds) < MOST_FOLDS:
            tick()
            before = self.problem.matrices.order
            self._apply(rules.pop(0))
            if self.problem.matrices.order < (1 - NOTABLE_SHARE) * before:
                rules = list(RULES)
        self._apply(_sort_rows)

    @property
    def has_shrunk(self) -> bool:
        """By a notable share of its size, or by most of its cones."""
        groups = self.problem.groups
        if groups and 2 * np.count_nonzero(groups.is_head) < groups.number:
            return True
        return self.problem.matrices.order <= (1 - FOLDED_SHARE) * (self._data.n + self._data.m)

    @property
    def suits_newton(self) -> bool:
        """Whether it has the shape for Newton steps on its multipliers."""
        left = self.problem.matrices
        return not (left.Q.nnz or self.problem.groups) and suits_newton(left.n, left.m, left.A.nnz)

    def _apply(self, rule: Callable[[Composite], Fold | None]) -> None:
        if fold := rule(self.problem):
            self.problem = fold.problem
            self._folds.append(fold)

    def fold(self, x: Vector, y: Vector) -> tuple[Vector, Vector]:
        """The x and v of the folded problem."""
        point = x, -y
        for fold in self._folds:
            point = fold.fold(*point)
        return point

    @np.errstate(all="ignore")
    def unfold(self, x: Vector, v: Vector) -> tuple[Vector, Vector]:
        """The original x and y. This x and v must come from the proximal maps, which land exactly on kinks."""
        point = Point(x, x, v)
        for fold in reversed(self._folds):
            point = fold.unfold(point)
        return clamp(self._data, point.x, -point.v)
