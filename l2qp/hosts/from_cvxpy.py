"""From cvxpy's data, min ½xᵀPx + qᵀx with Ax = b, Fx ≤ G and cones, to the canonical form."""

from typing import Any

import cvxpy as cp
import cvxpy.settings as keys
import numpy as np

from l2qp.errors import ProblemError
from l2qp.hosts.conversion import Conversion
from l2qp.hosts.parametric import HESSIAN
from l2qp.inputs.arrays import as_rows
from l2qp.inputs.hessian import as_hessian
from l2qp.linalg.sparse import Csr
from l2qp.problem.cones import offsets_of
from l2qp.problem.qp import QP, as_cost, from_upper_form, with_cone_rows
from l2qp.version import CVXPY_CONES, CVXPY_NAME


def conversion_of(data: dict[str, Any], known: Csr | None = None, maximize: bool = False) -> Conversion:
    cost = as_cost(data[keys.Q], "the linear cost")
    n = len(cost)
    stacked = from_upper_form(
        as_hessian(data[keys.P], HESSIAN, n, symmetrize=True, known=known),  # psd_wrap lets any matrix through.
        cost,
        as_rows(data[keys.F], data[keys.G], ("the inequality matrix", "the inequalities' constant"), n),
        as_rows(data[keys.A], data[keys.B], ("the equality matrix", "the equalities' constant"), n),
        np.full(n, -np.inf),
        np.full(n, np.inf),
    )
    if CVXPY_CONES in data:
        G, h, sizes = data[CVXPY_CONES]
        stacked = with_cone_rows(
            stacked, *as_rows(G, h, ("the cones' matrix", "the cones' constant"), n), offsets_of(sizes)
        )
    return Conversion(stacked, float(data[keys.OFFSET]), maximize)


def to_qp(problem: cp.Problem) -> QP:
    """The problem at the present values of its Parameters."""
    if missing := [parameter.name() for parameter in problem.parameters() if parameter.value is None]:
        raise ProblemError(f"the Parameter {missing[0]} has no value")
    try:
        data = problem.get_problem_data(CVXPY_NAME)[0]  # That solver's data holds the objective's constant too.
    except (cp.SolverError, cp.DCPError, cp.error.ParameterError, ValueError) as error:
        raise ProblemError(f"cvxpy cannot write this problem for l2qp: {error}") from error
    if not isinstance(data, dict) or keys.PARAM_PROB not in data:
        raise ProblemError("the cvxpy problem has no variables")
    return conversion_of(data, maximize=isinstance(problem.objective, cp.Maximize)).qp
