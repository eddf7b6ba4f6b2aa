"""Problems that come as large arrays, beside the tool that is made for each, and the time to read an MPS file.

Usage: python -m benchmarks.arrays
"""

import tempfile
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from time import process_time
from typing import Any, NamedTuple

import highspy
import numpy as np
import qpsolvers
import scipy.sparse as sp
from scipy.optimize import linprog, nnls
from sklearn.linear_model import Lasso
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.svm import SVC

import l2qp
from benchmarks.common.tables import duration, publish
from benchmarks.common.yardstick import EPS, kkt_error


class Case(NamedTuple):
    problem: qpsolvers.Problem
    tool: str
    call: Callable[[], Any]


def classifier(samples: int) -> Case:
    """The dual of a support vector machine that tells a noisy ball from its outside."""
    rng = np.random.default_rng(samples)
    points = rng.normal(size=(samples, 8))
    signs = np.sign(np.square(points).sum(1) - rng.normal(7.3, 1.5, samples))
    Q, zero, ones = rbf_kernel(points, gamma=0.15), np.zeros(samples), np.ones(samples)
    Q *= signs
    Q *= signs[:, None]
    problem = qpsolvers.Problem(Q, -ones, A=signs[None], b=np.zeros(1), lb=zero, ub=5 * ones)
    return Case(problem, "scikit-learn's SVC", lambda: SVC(C=5, gamma=0.15, tol=EPS).fit(points, signs))


def unmixing(spectra: int = 2000) -> Case:
    """A signal as a non-negative sum of known spectra."""
    rng = np.random.default_rng(0)
    library = rng.exponential(size=(3000, spectra))
    signal = rng.normal(library[:, ::8] @ rng.random(spectra // 8))
    problem = qpsolvers.Problem(library.T @ library, -library.T @ signal, lb=np.zeros(spectra))
    return Case(problem, "SciPy's nnls", lambda: nnls(library, signal, maxiter=10**6))


def fund(stocks: int, least: float) -> Case:
    """A portfolio from a shrunk sample covariance. With short positions, most weights end between their bounds."""
    rng = np.random.default_rng(0)
    returns = rng.normal(0, 0.3, (750, stocks)) + rng.normal(0, 0.15, (750, 1))
    Q, ones = 5 * np.cov(returns.T) + 0.1 * np.eye(stocks), np.ones(stocks)
    problem = qpsolvers.Problem(
        Q, rng.normal(-0.05, 0.01, stocks), None, None, ones[None], ones[:1], least * ones, 0.05 * ones
    )
    return Case(problem, "PIQP, dense", lambda: qpsolvers.solve_problem(problem, "piqp", backend="dense"))


def sparse_fit(samples: int = 40_000, features: int = 4000) -> Case:
    """A lasso, with variables for the residuals and for the absolute values."""
    rng, eye = np.random.default_rng(0), sp.eye(features)
    X = sp.random(samples, features, 12 / features, "csc", rng=rng, data_rvs=rng.standard_normal)
    y = rng.normal(X[:, ::10] @ rng.normal(size=features // 10))
    Q = sp.diags(np.repeat([0.0, 0, 1], [features, features, samples]), format="csc")
    G = sp.bmat([[eye, -eye, sp.csc_matrix((features, samples))], [-eye, -eye, None]], "csc")
    A = sp.hstack([X, sp.csc_matrix((samples, features)), sp.eye(samples)], "csc")
    problem = qpsolvers.Problem(
        Q, np.repeat([0.0, 20, 0], [features, features, samples]), G, np.zeros(2 * features), A, y
    )
    return Case(problem, "scikit-learn's Lasso", lambda: Lasso(20 / samples, fit_intercept=False, tol=1e-8).fit(X, y))


def linear(c: np.ndarray, A: sp.csc_matrix, b: np.ndarray, most: float) -> Case:
    problem = qpsolvers.Problem(sp.csc_matrix((len(c),) * 2), c, A=A, b=b, lb=0 * c, ub=np.full(len(c), most))
    return Case(problem, "HiGHS", lambda: linprog(c, A_eq=A, b_eq=b, bounds=(0, most)))


def shipping(towns: int = 10_000, roads: int = 80_000) -> Case:
    """A least-cost flow on a random graph."""
    rng, eye = np.random.default_rng(0), sp.eye(towns, format="csc")
    A = eye[:, rng.integers(towns, size=roads)] - eye[:, rng.integers(towns, size=roads)]
    return linear(rng.lognormal(size=roads), A, A @ rng.uniform(-6, 3, roads).clip(0), 4.0)


def rota(people: int = 400) -> Case:
    """An assignment in which a cost of 1e8 rules out most pairs."""
    rng, ones, eye = np.random.default_rng(0), np.ones((1, people)), sp.eye(people)
    c = np.where(rng.random(people**2) < 0.1, rng.random(people**2), 1e8)
    return linear(c, sp.vstack([sp.kron(eye, ones), sp.kron(ones, eye)], "csc"), np.ones(2 * people), np.inf)


CASES: dict[str, Callable[[], Case]] = {
    "Kernel machine, 3,000 samples": lambda: classifier(3000),
    "Kernel machine, 10,000 samples": lambda: classifier(10_000),
    "Non-negative fit, 2,000 variables": unmixing,
    "Long-only portfolio, 3,000 stocks": lambda: fund(3000, 0.0),
    "Long-short portfolio, 3,000 stocks": lambda: fund(3000, -0.05),
    "Lasso with slacks, 40,000 samples": sparse_fit,
    "Flow on 80,000 arcs": shipping,
    "Assignment with forbidden pairs": rota,
}


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    began, value = process_time(), call()
    return process_time() - began, value


def race(name: str, case: Case) -> list[str]:
    """The memory is measured in a solve of its own, which also loads the kernels."""
    tracemalloc.start()
    l2qp.solve(case.problem)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    (seconds, result), (other, _) = timed(lambda: l2qp.solve(case.problem)), timed(case.call)
    if result.status != "optimal" or kkt_error(l2qp.as_qp(case.problem), result.x, result.y) > EPS:
        raise RuntimeError(f"{name} is not solved")
    share = f", {peak / case.problem.P.nbytes:.1f}× Q" if isinstance(case.problem.P, np.ndarray) else ""
    return [
        name,
        duration(seconds),
        f"{peak / 1e6:,.0f} MB{share}",
        f"{duration(other)} ({case.tool})",
        f"{other / seconds:.2g}×",
    ]


def reading(name: str) -> list[str]:
    with tempfile.TemporaryDirectory() as folder:
        l2qp.write(CASES[name]().problem, path := Path(folder, "problem.mps"))
        highs = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        calls = (lambda: l2qp.read(path), lambda: highs.readModel(str(path)))
        mine, other = (min(timed(call)[0] for _ in range(3)) for call in calls)
        return [name, f"{path.stat().st_size / 1e6:.0f} MB", duration(mine), duration(other), f"{mine / other:.1f}×"]


if __name__ == "__main__":
    header = ["Problem", "l2qp", "Its memory", "The tool for it", "Its time over l2qp's"]
    publish("arrays", header, [race(name, make()) for name, make in CASES.items()])
    publish("reading", ["File", "Size", "l2qp", "HiGHS", "l2qp's time over HiGHS's"], map(reading, [*CASES][-3:]))
