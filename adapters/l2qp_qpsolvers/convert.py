"""From a qpsolvers problem to the canonical form."""

import numpy as np
import qpsolvers

from l2qp.problem.arrays import as_bound, as_rows
from l2qp.problem.hessian import as_hessian
from l2qp.problem.qp import QP, as_cost, from_upper_form, wrap


def to_qp(problem: qpsolvers.Problem) -> QP:
    """The rows of G come first, then those of A; both are negated."""
    P, q, G, h, A, b, lb, ub = problem.unpack()
    cost = as_cost(q, "q")
    n = len(cost)
    hessian, below, equal = as_hessian(P, "P", n), as_rows(G, h, ("G", "h"), n), as_rows(A, b, ("A", "b"), n)
    lower, upper = as_bound(lb, "lb", n, -np.inf), as_bound(ub, "ub", n, np.inf)
    return wrap(from_upper_form(hessian, cost, below, equal, lower, upper))
