"""The first layer: from a member's data to its start, by principal components and distances to training members."""

from typing import NamedTuple

import numpy as np

from l2qp.jit import Table, Vector
from l2qp.solver.metric.problems import Problems
from l2qp.solver.metric.system import Array

MOST_COMPONENTS, MOST_CENTERS = 48, 128
NEGLIGIBLE = 1e-9  # A spread this far below an entry's size is rounding.
RIDGE = 1e-5  # Of the features' mean square.


class StartNetwork(NamedTuple):
    """t = mean + features·out. The features are a code of the data, and its distances from the centers."""

    mean: Array
    varying: Array  # The entries of the data that differ between the members.
    data_mean: Array
    components: Array
    centers: Array
    feature_mean: Array
    out: Array

    def predict(self, problems: Problems) -> Array:
        xp, data = problems.system.xp, _data_of(problems, self.mean)[:, self.varying] - self.data_mean
        code = xp.where(xp.isfinite(data), data, 0.0) @ self.components
        return self.mean + (_features(code, self.centers, xp) - self.feature_mean) @ self.out


def _data_of(problems: Problems, mean: Array) -> Array:
    """The vectors. Near the mean solution, a difference in Q or A is as good as a change of those."""
    xp, m, zero = problems.system.xp, problems.system.m, 0 * problems.c
    z = problems.project(mean + 0 * problems.usual_values(zero))
    shift, y = problems.own_values(0 * z, z[:, m:]), problems.system.weights * (z - mean)
    slope = problems.gradient(zero, z[:, m:]) - problems.own_forces(zero, y)
    tips = problems.tips - shift[:, problems.system.first_cone_row : m]
    return xp.concatenate([slope, problems.low - shift, (problems.high - shift)[:, m:], tips], 1)


def _features(code: Array, centers: Array, xp: Array) -> Array:
    squares = (code * code).sum(1)[:, None] - 2 * code @ centers.T + (centers * centers).sum(1)
    return xp.concatenate([code, squares.clip(0.0, None) ** 0.5], 1)


@np.errstate(invalid="ignore")
def fit_start(problems: Problems, states: Table) -> StartNetwork:
    """By least squares, to the states t of these members' solutions."""
    mean: Vector = states.mean(0)
    data = _data_of(problems, mean)
    varying = np.flatnonzero(data.std(0) > NEGLIGIBLE * np.abs(data).mean(0))
    data_mean, spread = data[:, varying].mean(0), data[:, varying].std(0)
    centered = data[:, varying] - data_mean
    _, sizes, directions = np.linalg.svd(centered / spread, full_matrices=False)
    rank = min(np.count_nonzero(sizes > NEGLIGIBLE**0.5 * sizes.max(initial=0.0)), MOST_COMPONENTS)
    components = np.divide(directions[:rank].T, spread[:, None], order="C")
    code = centered @ components
    features = _features(code, centers := code[:MOST_CENTERS], np)
    feature_mean = features.mean(0)
    features -= feature_mean
    products = features.T @ features
    products += (RIDGE * products.diagonal().mean() or 1.0) * np.eye(len(products))
    out = np.linalg.solve(products, features.T @ (states - mean))
    out = out.astype(np.float32).astype(float)  # As a file holds it.
    return StartNetwork(mean, varying, data_mean, components, centers, feature_mean, out)
