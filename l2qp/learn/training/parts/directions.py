"""The stiff directions of a smooth problem, which hold only for one set of matrices."""

from collections.abc import Callable

import numpy as np

from l2qp.learn.training.base import Training
from l2qp.learn.training.parts.cases import Case, Cases
from l2qp.solver.learned import Directions
from l2qp.solver.quasi_newton import DIRECTION_WORK, QuasiNewton, iteration_work

DIRECTION_SHARE, MOST_DIRECTIONS = 0.15, 96  # The share is of the work of an iteration.
SPARE_DIRECTIONS, PASSES = 16, 4


def train_directions(training: Training, cases: Cases) -> None:
    first = cases.training[0]
    is_fixed = all(case.problem.matrices is first.problem.matrices for case in cases.training + cases.validation)
    if training.plan.specialize and is_fixed and isinstance(cases.method, QuasiNewton):
        directions = directions_of(first, training.rng, first.new_run().tick)
        cases.try_part(cases.best._replace(directions=directions), "directions")


def directions_of(case: Case, rng: np.random.Generator, tick: Callable[[], None]) -> Directions | None:
    """By subspace iteration. None if even a few would cost too much in each iteration."""
    n, method = case.problem.matrices.n, QuasiNewton(case.problem, case.new_run())
    count = min(int(DIRECTION_SHARE * iteration_work(case.problem) / (DIRECTION_WORK * n)), MOST_DIRECTIONS)
    if not 0 < count <= n - SPARE_DIRECTIONS:
        return None
    images = rng.normal(size=(count + SPARE_DIRECTIONS, n))
    for _ in range(PASSES):
        basis = np.linalg.qr(images.T)[0].T
        for image, vector in zip(images, basis, strict=True):
            tick()
            image[:] = method.curvature_times(vector)
    eigenvalues, rotation = np.linalg.eigh(images @ basis.T)
    if not eigenvalues[-count - 1] > 0:
        return None
    return Directions((rotation.T[::-1][:count] @ basis).astype(np.float32), eigenvalues[::-1][: count + 1].copy())
