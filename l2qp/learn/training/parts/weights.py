"""A constant primal weight for each role of rows, found by a search along each in turn. It needs no solutions."""

import math

import numpy as np

from l2qp.jit import Vector
from l2qp.learn.training.base import Training
from l2qp.learn.training.parts.cases import LEAST_CASES, Case, Cases
from l2qp.solver.iterating.folded import cold_point, primal_dual_steps
from l2qp.solver.learned import Learned, Weights
from l2qp.solver.pdqp.primal_dual import PrimalDual
from l2qp.solver.pdqp.step_sizes import Role

STRIDES = np.log([3.0, 1.7, 1.3])


def train_weights(training: Training, cases: Cases) -> None:
    """The search begins at the mean of the weights that the adaptive rules took."""
    if training.plan.steps == 0 or not isinstance(cases.method, PrimalDual):
        return
    members, held = cases.training[:LEAST_CASES], np.array([float(cases.training[0].cold.iterations)])

    def model(logarithms: Vector) -> Learned:
        return cases.best._replace(weights=Weights(logarithms, held))

    def work(logarithms: Vector) -> float:
        training.count_step(training.elapsed() / training.plan.time_limit)
        return float(np.mean([case.log_work(model(logarithms)) for case in members]))

    def has_time() -> bool:
        reserve = 2 * sum(case.seconds for case in members + cases.validation)
        return training.left_before_report() > reserve and training.step < (training.plan.steps or math.inf)

    least = work(best := np.mean([_adapted_weights(case) for case in members], 0))
    for stride in STRIDES:
        for unit in np.eye(len(Role))[cases.best.roles[: len(Role)]]:
            for move in (stride * unit, -stride * unit):
                before = least
                while has_time() and (found := work(best + move)) < least:
                    best, least = best + move, found
                if least < before:
                    break
    cases.try_part(model(best), "weights", least)


def _adapted_weights(case: Case) -> Vector:
    """The mean of their logarithms over a solve, relative to the first guess."""
    steps, seen, mean = primal_dual_steps(case.problem, case.new_run(), None), [], np.zeros(len(Role))
    steps.load(*cold_point(case.problem))
    while steps.taken < case.cold.iterations:
        steps.advance()
        seen.append(np.log(steps.weights / steps.first_weights))
    mean[steps.metric.roles] = np.mean(seen, 0)
    return mean
