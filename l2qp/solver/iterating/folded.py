"""The methods for a folded problem, in the order in which they are tried."""

from collections.abc import Iterator

import numpy as np

from l2qp.jit import Vector
from l2qp.reduce.folding.composite import Composite
from l2qp.reduce.folding.folding import Folding
from l2qp.solver import quasi_newton
from l2qp.solver.learned import Learned
from l2qp.solver.method import Method
from l2qp.solver.newton import group_lasso, multipliers
from l2qp.solver.pdqp.primal_dual import PrimalDual
from l2qp.solver.pdqp.selection import build_steps
from l2qp.solver.pdqp.step_sizes import metric_of, present_roles
from l2qp.solver.primal_weight import folded_weight
from l2qp.solver.run.record import Run
from l2qp.solver.run.start import Point

QUASI_NEWTON_STEPS = 4  # One of its iterations gets about as far as so many primal-dual steps.


def primal_dual_steps(problem: Composite, run: Run, learned: Learned | None) -> PrimalDual:
    metric = metric_of(problem, run.tick)
    weight = run.settings.primal_weight or folded_weight(problem, metric.column_scales, metric.row_scales)
    steps = build_steps(problem, metric, run, weight)
    if learned and learned.weights:
        steps.hold_weights(np.exp(learned.weights.logarithms[metric.roles]), float(learned.weights.steps[0]))
    return steps


def methods_for(problem: Composite, run: Run, learned: Learned | None = None) -> Iterator[Method]:
    """Each is made only when the one before it has stalled."""
    settings = run.settings
    if (
        learned
        and (learned.weights or learned.directions)
        and not np.array_equal(learned.roles, present_roles(problem))
    ):
        run.note("the model was trained on problems with other kinds of costs")
        learned = None
    if settings.chooses_method and multipliers.applies(problem):
        yield multipliers.MultiplierNewton(problem, run)
    if settings.chooses_method and group_lasso.applies(problem):
        yield group_lasso.GroupNewton(problem, run)
    is_smooth = settings.chooses_method and quasi_newton.applies(problem)
    if is_smooth and quasi_newton.iteration_work(problem) < QUASI_NEWTON_STEPS * problem.matrices.step_work:
        yield quasi_newton.QuasiNewton(problem, run, learned.directions if learned else None)
    yield primal_dual_steps(problem, run, learned)


def cold_point(problem: Composite) -> tuple[Vector, Vector]:
    matrices, f, _, _ = problem
    return np.clip(np.zeros(matrices.n), f.low, f.high), np.zeros(matrices.m)


def predict(folding: Folding, run: Run, learned: Learned) -> Point | None:
    """After the steps with the learned weights. None unless there are such for costs of these kinds."""
    problem = folding.problem
    if not (learned.weights and np.array_equal(learned.roles, present_roles(problem))):
        return None
    steps = primal_dual_steps(problem, run, learned)
    steps.load(*cold_point(problem))
    while steps.taken < learned.weights.steps[0]:
        steps.advance()
    run.weight = float(steps.weight or run.weight)
    return folding.unfold(*steps.point())
