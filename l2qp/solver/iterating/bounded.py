"""The problem with its rows of one entry turned into bounds. It is neither scaled nor folded, so Q is not copied."""

from l2qp.jit import Vector
from l2qp.linalg.runs import DENSE_ENTRY_WORK
from l2qp.problem.data import Data
from l2qp.problem.projections import clamp
from l2qp.reduce.presolve import Presolve

VERDICT_PRODUCTS = 4


class Bounded:
    def __init__(self, original: Data) -> None:
        self._presolve = Presolve(original, level="bounds")
        self.data = data = self._presolve.reduced
        self.verdict_work = VERDICT_PRODUCTS * (DENSE_ENTRY_WORK * data.Q.nnz + data.A.nnz + data.n + data.m)

    def fold(self, x: Vector, y: Vector) -> tuple[Vector, Vector]:
        x, y = clamp(self.data, *self._presolve.reduce(x, y))
        return x, -y

    def unfold(self, x: Vector, v: Vector) -> tuple[Vector, Vector]:
        return clamp(self._presolve.original, *self._presolve.recover(x, -v))
