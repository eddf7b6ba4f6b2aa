"""Other solvers used well in a loop: set up once, updated, and warm-started where they can be."""

from abc import ABC, abstractmethod
from time import perf_counter
from typing import Any

import daqp
import numpy as np
import osqp
import piqp
import scipy.sparse as sp

import l2qp

Point = tuple[np.ndarray, np.ndarray]


def changes(old: l2qp.QP, new: l2qp.QP) -> set[str]:
    matrices = {name for name in "QA" if (getattr(old, name) != getattr(new, name)).nnz}
    return matrices | {name for name in "cblu" if not np.array_equal(getattr(old, name), getattr(new, name))}


def same_pattern(old: l2qp.QP, new: l2qp.QP) -> bool:
    return np.array_equal(old.A.indices, new.A.indices) and np.array_equal(old.Q.indices, new.Q.indices)


class Peer(ABC):
    """`stage` puts the next problem in the solver's own form, off the clock. `solve` then updates and solves."""

    def __init__(self, eps: float, limit: float, dense: bool = False) -> None:
        self.eps, self.limit, self.dense = eps, limit, dense
        self.solver: Any = None
        self.qp: Any = None

    def stage(self, qp: l2qp.QP) -> None:
        self.fresh = self.qp is None or not (self.dense or same_pattern(self.qp, qp))
        self.changed, self.qp = set("QAcblu") if self.fresh else changes(self.qp, qp), qp
        self.data = self.convert(qp)

    def timed(self, qp: l2qp.QP) -> tuple[float, Point]:
        self.stage(qp)
        began = perf_counter()
        result = self.solve()
        return perf_counter() - began, self.point(result)

    @abstractmethod
    def convert(self, qp: l2qp.QP) -> dict[str, Any]: ...

    @abstractmethod
    def solve(self) -> Any: ...

    @abstractmethod
    def point(self, result: Any) -> Point: ...

    def wanted(self, parts: dict[str, tuple[str, Any]]) -> dict[str, Any]:
        """The arguments that depend on a changed part."""
        return {name: value for name, (sources, value) in parts.items() if self.changed & set(sources)}


class L2qp(Peer):
    def __init__(self, eps: float, limit: float, dense: bool = False, **options: Any) -> None:
        super().__init__(eps, limit, dense)
        self.options = options

    def convert(self, qp: l2qp.QP) -> dict[str, Any]:
        parts = {name: getattr(qp, name) for name in self.changed}
        return {name: part.toarray() if self.dense and name in "QA" else part for name, part in parts.items()}

    def solve(self) -> Any:
        if self.solver is None:
            self.solver = l2qp.Solver(self.qp, **self.options)
        else:
            self.solver.update(**self.data)
        return self.solver.solve()

    def point(self, result: Any) -> Point:
        return result.x, result.y


class Osqp(Peer):
    def convert(self, qp: l2qp.QP) -> dict[str, Any]:
        bounded = qp.I_l | qp.I_u
        P, A = sp.csc_matrix(sp.triu(qp.Q)), sp.csc_matrix(sp.vstack([qp.A, sp.eye_array(qp.n, format="csr")[bounded]]))
        lower, upper = np.r_[qp.b, qp.l[bounded]], np.r_[np.where(qp.I_y, np.inf, qp.b), qp.u[bounded]]
        if self.fresh:
            return {"P": P, "q": qp.c.copy(), "A": A, "l": lower, "u": upper}
        vectors = {"q": ("c", qp.c.copy()), "l": ("blu", lower), "u": ("blu", upper)}
        return self.wanted(vectors | {"Px": ("Q", P.data), "Ax": ("A", A.data)})

    def solve(self) -> Any:
        if self.fresh:
            self.solver = osqp.OSQP()
            limits = {"max_iter": 10**9, "time_limit": self.limit}
            self.solver.setup(**self.data, eps_abs=self.eps, eps_rel=self.eps, verbose=False, **limits)
        else:
            self.solver.update(**self.data)
        return self.solver.solve(raise_error=False)

    def point(self, result: Any) -> Point:
        return result.x, -result.y[: self.qp.m]


class Piqp(Peer):
    def convert(self, qp: l2qp.QP) -> dict[str, Any]:
        matrix: Any = (lambda M: np.asfortranarray(M.toarray())) if self.dense else sp.csc_matrix
        rows = qp.I_y
        parts = {
            "P": ("Q", matrix(qp.Q)),
            "c": ("c", qp.c.copy()),
            "x_l": ("l", qp.l.copy()),
            "x_u": ("u", qp.u.copy()),
        }
        if rows.any():
            parts |= {"G": ("A", matrix(qp.A[rows])), "h_l": ("b", qp.b[rows])}
        if not rows.all():
            parts |= {"A": ("A", matrix(qp.A[~rows])), "b": ("b", qp.b[~rows])}
        return self.wanted(parts)

    def solve(self) -> Any:
        if self.fresh:
            self.solver = piqp.DenseSolver() if self.dense else piqp.SparseSolver()
            for name in ("eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel"):
                setattr(self.solver.settings, name, self.eps)
            self.solver.setup(**self.data)
        else:
            self.solver.update(**self.data)
        self.solver.solve()
        return self.solver.result

    def point(self, result: Any) -> Point:
        y = np.zeros(self.qp.m)
        y[self.qp.I_y], y[~self.qp.I_y] = result.z_l, -result.y
        return result.x, y


class Daqp(Peer):
    EQUALITY = 5  # Its flag for one.

    def __init__(self, eps: float, limit: float) -> None:
        super().__init__(eps, limit, dense=True)

    def convert(self, qp: l2qp.QP) -> dict[str, Any]:
        box = slice(qp.n if qp.I_l.any() or qp.I_u.any() else 0)  # The bounds, if any, come before the rows.
        lower, upper = (
            np.r_[qp.l[box], qp.b].clip(-1e30),
            np.r_[qp.u[box], np.where(qp.I_y, np.inf, qp.b)].clip(max=1e30),
        )
        matrices = {"H": ("Q", qp.Q.toarray()), "A": ("A", qp.A.toarray())}
        return self.wanted(matrices | {"f": ("c", qp.c.copy()), "blower": ("bl", lower), "bupper": ("bu", upper)})

    def solve(self) -> Any:
        if self.fresh:
            self.solver, equal = daqp.Model(), self.data["blower"] == self.data["bupper"]
            self.solver.setup(**self.data, sense=(self.EQUALITY * equal).astype(np.intc))
        else:
            self.solver.update(**self.data)
        return self.solver.solve()

    def point(self, result: Any) -> Point:
        return result[0], -result[3]["lam"][len(result[3]["lam"]) - self.qp.m :]
