"""Solves a qpsolvers problem. Its signs are Px + q + Gᵀz + Aᵀy + z_box = 0, with z ≥ 0."""

from typing import Any

import numpy as np
import qpsolvers
import scipy.sparse as sp

from l2qp.batch.stacks import can_stack, is_worth_stacking, stack_results
from l2qp.errors import Error, ProblemError
from l2qp.hosts.problems import as_qp
from l2qp.hosts.stack import stack_problems
from l2qp.inputs.arrays import as_vector
from l2qp.jit import Vector
from l2qp.jit.kernels import now
from l2qp.problem.qp import QP, data_of
from l2qp.session import Session, given_start, parse_options
from l2qp.solver.result import Status


def solve_problem(
    problem: qpsolvers.Problem, initvals: Any = None, verbose: bool = False, **options: Any
) -> qpsolvers.Solution:
    began = now()
    try:
        x0, y0, options["verbose"] = options.pop("x0", None), options.pop("y0", None), verbose
        (settings, model), result = parse_options(options), None
        is_cold = initvals is None and x0 is None and y0 is None
        stack = stack_problems((problem,)) if is_cold and can_stack(settings, model) else None
        built = now()
        if stack and is_worth_stacking(stack, 1):
            (result,), inequalities = stack_results(stack, (None,), settings, model, began), stack.h.shape[1]
        if result is None:
            qp = as_qp(problem)
            start = given_start(data_of(qp), x0 if initvals is None else _primal_start(initvals, problem, qp), y0)
            built, inequalities = now(), int(np.count_nonzero(data_of(qp).I_y))
            result = Session(settings, model).solve(qp, began, start)
    except ProblemError as error:
        raise qpsolvers.ProblemError(str(error)) from error
    except Error as error:
        raise qpsolvers.ParamError(str(error)) from error
    solution = qpsolvers.Solution(problem, extras={"result": result}, found=result.status == "optimal")
    if solution.found or (
        settings.nearest if result.status == Status.INFEASIBLE else result.status != Status.UNBOUNDED
    ):
        solution.x, solution.obj = result.x, result.objective
        solution.z, solution.y = result.y[:inequalities], result.y[inequalities:]
        solution.z_box = np.empty(0) if problem.lb is None and problem.ub is None else -result.z
    solution.build_time, solution.solve_time = built - began, now() - built
    return solution


def _primal_start(initvals: Any, problem: qpsolvers.Problem, qp: QP) -> Vector:
    """Sparse `solve_ls` appends the variables Rx − s, and rows [R, −I] that define them, but not their start."""
    x = as_vector(initvals, "initvals")
    added = qp.n - len(x)
    if 0 < added <= np.count_nonzero(~qp.I_y):
        rows = -qp.A[-added:]
        if (rows[:, -added:] + sp.eye_array(added)).count_nonzero() == 0 and sp.issparse(problem.A):
            return np.concatenate([x, rows[:, :-added] @ x + qp.b[-added:]])
    return as_vector(x, "initvals", qp.n, "one per variable")
