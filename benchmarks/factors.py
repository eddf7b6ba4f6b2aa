"""The factorisation of large Newton systems, beside the libraries that could take its place.

Usage: pip install feral-solver py-mkl-pardiso; python -m benchmarks.factors
"""

from collections.abc import Callable
from time import perf_counter

import feral
import numpy as np
import pymklpardiso
import qdldl
import scipy.sparse as sp

from benchmarks.common.tables import duration, publish
from benchmarks.models.problems import public
from l2qp.jit.kernels import load_all
from l2qp.linalg.meter import Unlimited
from l2qp.linalg.system import Direct
from l2qp.problem.qp import data_of
from l2qp.reduce.prepared import Prepared
from l2qp.reduce.presolve import Presolve
from l2qp.solver.newton.policy import INTERIOR_STEPS

PROBLEMS = ("CONT-200", "CONT-300", "CVXQP1_L", "QPLIB_8559")
SHIFT = 1e-4


def times(set_up: Callable[[], Callable[[], object]]) -> str:
    """`set_up` orders and factors, and returns how to factor again."""
    marks = [perf_counter()]
    again = set_up()
    for _ in range(3):
        marks.append(perf_counter())
        again()
    first, *later = np.diff([*marks, perf_counter()])
    return f"{duration(first)} / {duration(min(later))}"


def row(name: str) -> list[str]:
    data = Prepared(Presolve(data_of(public(name)))).scaled
    shifts = np.repeat([SHIFT, -SHIFT], [data.n, data.m])
    K = sp.block_array([[data.Q.scipy(), data.A.scipy().T], [data.A.scipy(), None]]) + sp.diags_array(shifts)

    def own() -> Callable[[], object]:
        system = Direct(data.Q, data.A, Unlimited(), INTERIOR_STEPS)
        system.dissect(INTERIOR_STEPS)
        system.factor(shifts)
        return lambda: system.factor(shifts)

    def by_qdldl() -> Callable[[], object]:
        solver = qdldl.Solver(upper := sp.csc_matrix(sp.triu(K)), upper=True)
        return lambda: solver.update(upper, upper=True)

    def by_pardiso() -> Callable[[], object]:
        solver = pymklpardiso.PardisoSolver(upper := sp.csr_matrix(sp.triu(K)), pymklpardiso.MTYPE_REAL_SYM_INDEF)
        return lambda: solver.refactor(upper.data)

    def by_feral() -> Callable[[], object]:
        solver, lower = feral.Solver(), feral.from_scipy(sp.csc_matrix(sp.tril(K)))
        solver.factor(lower)
        return lambda: solver.factor(lower)

    return [name, *map(times, (own, by_qdldl, by_pardiso, by_feral))]


if __name__ == "__main__":
    load_all()
    publish("factors", ["Problem", "l2qp", "QDLDL", "MKL PARDISO", "feral-solver"], [row(name) for name in PROBLEMS])
