"""The families of the PDQP-Net paper: random problems, and perturbations of a given one."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from l2qp.errors import OptionError
from l2qp.families.family import Family, random_pattern, with_values
from l2qp.hosts.problems import as_qp
from l2qp.problem.qp import QP, data_of, wrap
from l2qp.solver.settings import check_choice, check_count, check_number

SYN_SIZES = {"small": (1000, 1000, 0.3, 0.8), "mid": (5000, 5000, 0.1, 0.8), "large": (5000, 20000, 0.05, 0.99)}


def syn(size: str | tuple[int, int, float, float] = "small", *, count: int = 100, seed: int = 0) -> Family:
    """Random problems with a diagonal Q, 0 ≤ x ≤ 1 and Ax ≥ α·A1. Each member has its own pattern.

    `size` is "small", "mid", "large", or (variables, rows, density, α).
    """
    if not (isinstance(size, tuple | list) and len(size) == 4):
        check_choice("size", size, tuple(SYN_SIZES))
    n, m, density, alpha = SYN_SIZES[size] if isinstance(size, str) else size
    n, m = check_count("the number of variables", n, 1), check_count("the number of rows", m, 1)
    check_number("alpha", alpha)
    check_number("density", density, positive=True)
    if density > 1:
        raise OptionError(f"density must be at most 1, not {density!r}")

    def make(rng: np.random.Generator) -> QP:
        pattern = random_pattern(rng, m, n, density)
        A = with_values(pattern, rng.normal(2, 1, pattern.nnz))
        Q = sp.diags_array(np.maximum(rng.normal(4, 2, n), 0.1))
        return QP(Q, rng.normal(3, 1, n), A, alpha * (A @ np.ones(n)), 0, 1)

    return Family(make, count, seed)


def perturbed(problem: Any, gamma: float = 0.1, *, vary_b: bool = False, count: int = 100, seed: int = 0) -> Family:
    """Copies of one problem in which c and the diagonal of Q are multiplied entrywise by U(1 − γ, 1 + γ).

    Q becomes SQS for a diagonal S, which keeps it convex. With `vary_b`, b is multiplied in the same way, which can
    make a member infeasible.
    """
    check_number("gamma", gamma)
    if gamma >= 1:
        raise OptionError(f"gamma must be below 1, not {gamma!r}")
    qp = as_qp(problem)
    base = data_of(qp)
    rows = np.repeat(np.arange(base.n), np.diff(base.Q.indptr))

    def make(rng: np.random.Generator) -> QP:
        c = base.c * rng.uniform(1 - gamma, 1 + gamma, base.n)
        root = np.sqrt(rng.uniform(1 - gamma, 1 + gamma, base.n))
        Q = base.Q._replace(values=base.Q.values * (root[rows] * root[base.Q.indices]))
        b = base.b * rng.uniform(1 - gamma, 1 + gamma, base.m) if vary_b else base.b
        return wrap(base._replace(Q=Q, c=c, b=b), qp.constant, qp.maximize)

    return Family(make, count, seed)
