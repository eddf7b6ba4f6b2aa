"""A result in OSQP's fields and signs: Px + q + Aᵀy = 0, with y positive at an upper side."""

import math
from types import SimpleNamespace

import numpy as np

from l2qp.hosts.ranges import fill_multipliers
from l2qp.jit import Vector
from l2qp.optimality.measure import Evaluator
from l2qp.problem.data import Data
from l2qp.problem.qp import data_of
from l2qp.solver.result import Result, Status
from l2qp_osqp.constants import INFINITY, SolverStatus, StatusValue
from l2qp_osqp.infeasible import Point
from l2qp_osqp.problem import Problem, violations

GAVE_UP = SolverStatus.OSQP_MAX_ITER_REACHED, "maximum iterations reached"  # It passes on a point, and claims nothing.
STATUSES = {
    Status.OPTIMAL: (SolverStatus.OSQP_SOLVED, "solved"),
    Status.INFEASIBLE: (SolverStatus.OSQP_PRIMAL_INFEASIBLE, "primal infeasible"),
    Status.UNBOUNDED: (SolverStatus.OSQP_DUAL_INFEASIBLE, "dual infeasible"),
    Status.TIME_LIMIT: (SolverStatus.OSQP_TIME_LIMIT_REACHED, "run time limit reached"),
    Status.ITERATION_LIMIT: GAVE_UP,
    Status.NUMERICAL_ERROR: GAVE_UP,
}
BLANK = {
    **dict.fromkeys(("obj_val", "dual_obj_val", "duality_gap", "rel_kkt_error", "primdual_int"), math.nan),
    **dict.fromkeys(("prim_res", "dual_res", "pri_res", "dua_res"), math.nan),
    **dict.fromkeys(("setup_time", "update_time", "solve_time", "polish_time", "run_time"), 0.0),
    **dict.fromkeys(("iter", "status_polish", "rho_updates"), 0),
    "rho_estimate": 0.1,
    "status": "problem non convex",
    "status_val": StatusValue(SolverStatus.OSQP_NON_CVX),
}


def blank(problem: Problem) -> SimpleNamespace:
    """What a problem that is not convex gets."""
    m, n = problem.A.shape
    nothing = np.empty(2 * (n + m))
    nothing.fill(np.nan)
    x, y, ray, farkas = nothing[:n], nothing[n : n + m], nothing[n + m : 2 * n + m], nothing[2 * n + m :]
    return SimpleNamespace(x=x, y=y, prim_inf_cert=farkas, dual_inf_cert=ray, info=SimpleNamespace(**BLANK), l2qp=None)


def is_blank(vector: object) -> bool:
    return isinstance(vector, np.ndarray) and vector.dtype == float and bool(np.isnan(vector).all())


def _set_status(info: SimpleNamespace, status: Status) -> None:
    value, info.status = STATUSES[status]
    info.status_val = StatusValue(value)


def _set_point(results: SimpleNamespace, result: Result, data: Data, problem: Problem) -> None:
    info, residuals = results.info, Evaluator(data).measure(result.x, result.y)
    results.x[:] = result.x
    fill_multipliers(problem.layout, result.y, result.z, results.y)
    info.prim_res = info.pri_res = residuals.primal
    info.dual_res = info.dua_res = residuals.dual
    info.rel_kkt_error = max(result.primal_residual, result.dual_residual, result.gap)
    if problem.penalty is None:
        info.dual_obj_val = residuals.dual_objective
        info.duality_gap = residuals.primal_objective - residuals.dual_objective


def take_point(results: SimpleNamespace, point: Point) -> None:
    """From a second look at an infeasible problem."""
    result, qp, problem, is_solution = point
    _set_point(results, result, data_of(qp), problem)
    results.info.iter += result.iterations
    if is_solution:
        _set_status(results.info, Status.OPTIMAL)
        penalty = problem.penalty.cost(violations(problem, result.x)[1]) if problem.penalty else 0.0
        results.info.obj_val = float(result.x @ (data_of(qp).Q.dot(result.x) / 2 + qp.c)) + penalty
        results.prim_inf_cert[:] = np.nan


def translated(result: Result, data: Data, problem: Problem) -> SimpleNamespace:
    results = blank(problem)
    info, results.l2qp = results.info, result
    _set_status(info, result.status)
    info.obj_val, info.solve_time = max(min(result.objective, INFINITY), -INFINITY), result.times["total"]
    info.iter = result.iterations
    if result.certificate is None:
        _set_point(results, result, data, problem)
    elif result.status == Status.UNBOUNDED:
        results.dual_inf_cert = _normalized(result.certificate)
    else:
        results.prim_inf_cert = _normalized(_farkas(result.certificate, data, problem))
    return results


def _farkas(y: Vector, data: Data, problem: Problem) -> Vector:
    """The rows behind the bounds cancel Aᵀy. What pushes against no bound is rounding."""
    out, z = np.empty(len(problem.l)), -data.A.transposed_dot(y)
    z[np.isinf(np.where(z > 0, data.l, data.u))] = 0.0
    fill_multipliers(problem.layout, y, z, out)
    return out


def _normalized(ray: Vector) -> Vector:
    return ray / (np.abs(ray).max(initial=0.0) or 1.0)
