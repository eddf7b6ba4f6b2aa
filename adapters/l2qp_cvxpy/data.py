"""The data that cvxpy hands from a solver's `apply` to its `solve_via_data`."""

from typing import Any

import cvxpy.settings as keys
from cvxpy.constraints import SOC, NonNeg, Zero
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from cvxpy.reductions.solvers.qp_solvers.qp_solver import QpSolver

from l2qp.version import CVXPY_CONES

THETA, MAPS = "l2qp_theta", "_l2qp_maps"  # The first is a key of the data, and the second an attribute of the program.


def _is_quadratic(program: Any) -> bool:
    """From cvxpy 1.10 on, only a program that is compiled to maps of its Parameters has a `P`."""
    return program.P is not None if hasattr(program, "P") else program.has_quad_obj


def _with_cones(program: Any) -> dict[str, Any]:
    """What a QP solver gets, and the cones beside it."""
    if not program.formatted:  # This puts each head before its tail, and negates the equalities.
        program = ConicSolver.format_constraints(program, None)
    *quadratic, q, offset, A, b = program.apply_parameters(quad_obj=_is_quadratic(program))
    P, sizes = quadratic[0] if quadratic else None, program.cone_dims
    A, first, last = -A.tocsr(), sizes.zero, sizes.zero + sizes.nonneg
    data = {keys.P: P, keys.Q: q, keys.A: A[:first], keys.B: b[:first], keys.F: A[first:last], keys.G: b[first:last]}
    return data | {
        CVXPY_CONES: (A[last:], b[last:], sizes.soc),
        keys.PARAM_PROB: program,
        QpSolver.DIMS: sizes,
        keys.OFFSET: offset,
    }


def matrices_of(solver: QpSolver, program: Any) -> dict[str, Any]:
    """As cvxpy builds them, with the objective's constant."""
    if program.cone_dims.soc or not _is_quadratic(program):  # It is not with use_quad_obj=False.
        return _with_cones(program)
    data, inverse_data = QpSolver.apply(solver, program)
    return data | {keys.OFFSET: inverse_data[keys.OFFSET]}


class Deferred(dict[str, Any]):
    """A program with the values of its Parameters. Its matrices are built only if someone asks for one of them."""

    def __init__(self, solver: QpSolver, program: Any, theta: Any) -> None:
        super().__init__({keys.PARAM_PROB: program, QpSolver.DIMS: program.cone_dims, THETA: theta})
        self._solver = solver

    def __missing__(self, key: str) -> Any:
        if keys.OFFSET not in self:
            self.update(matrices_of(self._solver, self[keys.PARAM_PROB]) | self)
        return {**self}[key]


def inverse_data_of(program: Any) -> dict[str, Any]:
    rules = program.constr_map
    constraints = {QpSolver.EQ_CONSTR: rules[Zero], QpSolver.NEQ_CONSTR: rules[NonNeg] + rules[SOC]}
    return {QpSolver.VAR_ID: program.x.id, QpSolver.DIMS: program.cone_dims} | constraints
