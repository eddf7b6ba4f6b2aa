"""From cvxpy's data, min ½xᵀPx + qᵀx with Ax = b, Fx ≤ G and cones, to the canonical form and back."""

from typing import Any

import cvxpy as cp
import cvxpy.settings as keys
import numpy as np

from l2qp.errors import ProblemError
from l2qp.inputs.arrays import as_rows
from l2qp.inputs.hessian import as_hessian
from l2qp.jit import Vector
from l2qp.linalg.sparse import Csr
from l2qp.problem.cones import offsets_of
from l2qp.problem.qp import QP, as_cost, data_of, from_upper_form, with_cone_rows, wrap
from l2qp.reduce.presolve import Presolve
from l2qp.version import CVXPY_CONES, CVXPY_NAME


class Conversion:
    """The canonical problem, in which rows such as x ≥ 0 have become bounds."""

    def __init__(self, data: dict[str, Any], known: Csr | None = None) -> None:
        cost = as_cost(data[keys.Q], "the linear cost")
        n = len(cost)
        stacked = from_upper_form(
            # psd_wrap lets any matrix through.
            as_hessian(data[keys.P], "the quadratic cost", n, symmetrize=True, known=known),
            cost,
            as_rows(data[keys.F], data[keys.G], ("the inequality matrix", "the inequalities' constant"), n),
            as_rows(data[keys.A], data[keys.B], ("the equality matrix", "the equalities' constant"), n),
            np.full(n, -np.inf),
            np.full(n, np.inf),
        )
        self._inequalities, self._linear_rows = data[keys.F].shape[0], stacked.m
        if CVXPY_CONES in data:
            G, h, sizes = data[CVXPY_CONES]
            rows = as_rows(G, h, ("the cones' matrix", "the cones' constant"), n)
            stacked = with_cone_rows(stacked, *rows, offsets_of(sizes))
        self._presolve = Presolve(stacked, level="bounds")
        self.qp = wrap(self._presolve.reduced, float(data[keys.OFFSET]))

    def duals(self, y: Vector, z: Vector, farkas: Vector | None) -> tuple[Vector, Vector]:
        """The multipliers of the equalities and of the inequalities and cones, or the proof that they cannot be met."""
        presolve = self._presolve
        if farkas is not None:
            y = presolve.recover_farkas(farkas)
        elif presolve.changed:  # From z, as y may have lost what is left where the rows of a cone cancel.
            kept, y, A = y, np.zeros(presolve.original.m), presolve.original.A
            rows = presolve.reduction.owners[2 * np.arange(len(z)) + (z < 0)]
            y[presolve.rows], y[rows[rows >= 0]] = kept, z[rows >= 0] / A.values[A.indptr[rows[rows >= 0]]]
        return y[self._inequalities : self._linear_rows], np.append(y[: self._inequalities], y[self._linear_rows :])


def to_qp(problem: cp.Problem) -> QP:
    """The problem at the present values of its Parameters."""
    if missing := [parameter.name() for parameter in problem.parameters() if parameter.value is None]:
        raise ProblemError(f"the Parameter {missing[0]} has no value")
    try:
        data = problem.get_problem_data(CVXPY_NAME)[0]  # That solver's data holds the objective's constant too.
    except (cp.SolverError, cp.DCPError, cp.error.ParameterError, ValueError) as error:
        raise ProblemError(f"cvxpy cannot write this problem for l2qp: {error}") from error
    if not isinstance(data, dict) or keys.OFFSET not in data:
        raise ProblemError("the cvxpy problem has no variables")
    qp = Conversion(data).qp
    return wrap(data_of(qp), qp.constant, isinstance(problem.objective, cp.Maximize))
