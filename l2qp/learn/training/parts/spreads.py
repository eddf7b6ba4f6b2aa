"""Weights from the statistics of solved members.

A constraint that is always active has a multiplier that moves and a slack that does not, and wants a long dual step.
One that is never active wants a short one. So a weight is the spread of the multiplier over that of the slack.
"""

from typing import NamedTuple

import numpy as np

from l2qp.jit import Vector
from l2qp.linalg.sparse import Csr, from_scipy, same
from l2qp.problem.cones import cone_of_rows
from l2qp.problem.data import Data
from l2qp.reduce.scaling import equilibrate
from l2qp.solver.metric.system import Metric

EQUALITY, FREE = 1e4, 1e-6  # Their weights, relative to the usual one.
SLACK_NOISE, MULTIPLIER_NOISE = 1e-7, 1e-9  # Of the largest value. What is smaller is the solver's own error.
OUTLIER = 10.0  # Times the upper quartile. No spread counts as more in the usual one.


class Solution(NamedTuple):
    data: Data
    x: Vector
    y: Vector
    z: Vector


def _mean(matrices: list[Csr]) -> Csr:
    """An entry that never changes stays exactly as it is."""
    first = matrices[0]
    changes = [matrix.scipy() - first.scipy() for matrix in matrices if not same(matrix, first)]
    return from_scipy(first.scipy() + sum(changes[1:], changes[0]) / len(matrices)) if changes else first


def _sides(data: Data) -> tuple[Vector, Vector]:
    return np.append(data.b, data.l), np.append(np.where(data.equalities, data.b, np.inf), data.u)


def mean_metric(members: list[Data]) -> Metric:
    """With weights that only equilibrate."""
    mean = members[0]._replace(Q=_mean([data.Q for data in members]), A=_mean([data.A for data in members]))
    is_sided = np.zeros(mean.m + mean.n, bool)
    for low, high in map(_sides, members):
        is_sided |= (low < high) & (np.isfinite(low) | np.isfinite(high))
    D, E = equilibrate(mean)
    return Metric(mean.Q, mean.A, mean.cones, np.append(1 / E, D) ** 2, is_sided)


def _usual(spreads: Vector) -> float:
    """Their root mean square, or 0 if there are none."""
    if not len(positive := spreads[spreads > 0]):
        return 0.0
    return float(np.sqrt(np.mean(np.minimum(spreads, OUTLIER * np.quantile(positive, 0.75)) ** 2)))


class Spreads:
    """They are taken in the units in which the weights of the `metric` are 1."""

    def __init__(self, metric: Metric, solutions: list[Solution]) -> None:
        self._metric, units, first = metric, np.sqrt(metric.weights), solutions[0].data
        values = np.array([np.append(data.A.dot(x), x) for data, x, _, _ in solutions]) * units
        multipliers = np.array([np.append(y, z) for _, _, y, z in solutions]) / units
        low, high = (np.array(part) * units for part in zip(*(_sides(one.data) for one in solutions), strict=True))
        self._is_free = np.isinf(low).all(0) & np.isinf(high).all(0)
        cones = np.append(cone_of_rows(first.cones, first.m), np.full(first.n, -1))
        slacks = np.minimum(values - low, high - values)
        slacks[np.abs(slacks) < SLACK_NOISE * np.abs(values).max()] = 0.0
        multipliers[np.abs(multipliers) < MULTIPLIER_NOISE * np.abs(multipliers).max()] = 0.0
        # A slack can be too large to show its spread, and one side is as good as the other.
        of_slacks = np.where((np.abs(slacks) < np.abs(values).max() / SLACK_NOISE).all(0), slacks.std(0), values.std(0))
        of_multipliers = np.where(cones < 0, np.abs(multipliers), multipliers).std(0)
        self._slacks, self._multipliers = (_shared_in_cones(part, cones) for part in (of_slacks, of_multipliers))
        self._usual_slack = (
            _usual(self._slacks[metric.is_sided]) or _usual(values.std(0)) or _usual(np.abs(values[0])) or 1.0
        )
        self._usual_multiplier = (
            _usual(self._multipliers[metric.is_sided]) or _usual(self._multipliers) or self._usual_slack
        )

    def weights(self, level: float, floor: float) -> Vector:
        """The `floor` is added to each spread, as a share of the usual one. With a large one, all weights are alike."""
        Y, S, metric = self._usual_multiplier, self._usual_slack, self._metric
        own = (self._multipliers + floor * Y) / (self._slacks + floor * S)
        return level * metric.weights * np.where(metric.is_sided, own, np.where(self._is_free, FREE, EQUALITY) * Y / S)


def _shared_in_cones(spreads: Vector, cones: np.ndarray) -> Vector:
    squares = np.bincount(cones + 1, spreads**2) / np.maximum(np.bincount(cones + 1), 1)
    return np.where(cones < 0, spreads, np.sqrt(squares[cones + 1]))
