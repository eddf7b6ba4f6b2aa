"""Projected L-BFGS, for a problem whose rows are all smooth costs. They are then just a part of the objective.

Variables that a bound or a kink holds stay out of the direction, and the others stop at the next one.
"""

import math
from collections import deque

import numpy as np

from l2qp.jit import Vector
from l2qp.linalg.sparse import diagonal
from l2qp.problem.costs import shape_of_all, smooth_slope
from l2qp.reduce.folding import algebra
from l2qp.reduce.folding.composite import Composite
from l2qp.solver.learned import Directions
from l2qp.solver.method import Merit, Method
from l2qp.solver.run.record import Run

MEMORY, BLOCK = 6, 4
SUFFICIENT_DECREASE, MOST_TRIALS = 1e-4, 20
VARIABLE_WORK, ROW_WORK, CALL_WORK = 50, 6, 150_000  # Of an iteration, beside its products.
DIRECTION_WORK, DIRECTION_MISS = 0.4, 0.3


def applies(problem: Composite) -> bool:
    g = problem.g
    return not np.any((g.left != g.right) | algebra.is_bounded(g))


def iteration_work(problem: Composite) -> float:
    matrices = problem.matrices
    return matrices.product_work + VARIABLE_WORK * matrices.n + ROW_WORK * matrices.m + CALL_WORK


def _curvatures(problem: Composite) -> Vector:
    """A bound on the diagonal of the Hessian."""
    matrices, f, g, _ = problem
    of_rows = np.zeros(matrices.m) + np.maximum(g.left_curvature, g.right_curvature)
    total = (
        matrices.squares.transposed_dot(of_rows)
        + diagonal(matrices.Q)[0]
        + np.maximum(f.left_curvature, f.right_curvature)
    )
    return np.where(total > 0, total, total.max() or 1.0)


class QuasiNewton(Method):
    name = "quasi_newton"

    def __init__(self, problem: Composite, run: Run, directions: Directions | None = None) -> None:
        self._problem, self._run, self._work = problem, run, iteration_work(problem)
        self._scale, self._row_shape = 1 / _curvatures(problem), shape_of_all(problem.g)
        self._pairs: deque[tuple[Vector, Vector]] = deque(maxlen=MEMORY)  # Moves, and the changes in the gradient.
        self._root, self._directions = np.sqrt(self._scale), None
        if directions and self._has_curvatures_of(directions):
            self._directions, self.is_learned = directions, True
            self._work += DIRECTION_WORK * directions.vectors.size

    def curvature_times(self, z: Vector) -> Vector:
        """With a bound on the Hessian, scaled to a unit diagonal."""
        (matrices, f, g, _), x = self._problem, self._root * z
        of_rows = matrices.transposed_times(np.maximum(g.left_curvature, g.right_curvature) * matrices.times(x))
        return self._root * (of_rows + matrices.hessian_times(x) + np.maximum(f.left_curvature, f.right_curvature) * x)

    def _has_curvatures_of(self, directions: Directions) -> bool:
        """Whether they are eigenvectors here too, to judge by their sum."""
        vectors, eigenvalues = directions
        if vectors.shape[1] != len(self._root):
            return False
        expected = eigenvalues[:-1] @ vectors
        miss = self.curvature_times(vectors.sum(axis=0, dtype=float)) - expected
        return bool(miss @ miss <= DIRECTION_MISS**2 * (expected @ expected))

    def _preconditioned(self, gradient: Vector) -> Vector:
        """By the diagonal, and with the curvature in each of the directions brought down to that of the others."""
        if self._directions is None:
            return self._scale * gradient
        (vectors, eigenvalues), z = self._directions, self._root * gradient
        size = np.abs(z).max() or 1.0  # Single precision has little range.
        shares = (vectors @ (z / size).astype(np.float32)) * (1 - eigenvalues[-1] / eigenvalues[:-1])
        return self._root * (z - size * (shares.astype(np.float32) @ vectors).astype(float))

    def load(self, x: Vector, v: Vector) -> Merit:
        f = self._problem.f
        self._x = np.clip(x, f.low, f.high)
        self._v, self._lower, self._upper = self._slopes(self._x)
        self._pairs.clear()
        return self._merit()

    def _slopes(self, x: Vector) -> tuple[Vector, Vector, Vector]:
        """Of the rows, and the two ends of the objective's subdifferential."""
        matrices, f, g, _ = self._problem
        v = smooth_slope(g, self._row_shape, matrices.times(x))
        smooth, (lower, upper) = matrices.transposed_times(v) + matrices.hessian_times(x), algebra.slopes_at(f, x)
        self._run.work += self._work
        return v, smooth + lower, smooth + upper

    def _gradient(self) -> Vector:
        """The shortest one."""
        return np.minimum(np.maximum(self._lower, 0.0), self._upper)

    def _merit(self) -> Merit:
        gradient = self._gradient()
        return Merit(primal=0.0, dual=math.sqrt(gradient @ (self._scale * gradient)))

    def point(self) -> tuple[Vector, Vector]:
        return self._x, self._v

    def advance(self) -> Merit:
        for _ in range(self._run.allowance(BLOCK)):
            self._run.iterations += 1
            if not self._step():
                self.has_stalled = not self._pairs
                self._pairs.clear()
                break
        return self._merit()

    def _direction(self, gradient: Vector, free: np.ndarray) -> Vector:
        """The two-loop recursion, within the free variables."""
        direction, used, size = -gradient, list[tuple[Vector, Vector, float, float]](), 1.0
        for move, change in reversed(self._pairs):
            change = change * free
            if (curvature := move @ change) > 0:
                size = size if used else curvature / (change @ self._preconditioned(change))
                share = move @ direction / curvature
                direction -= share * change
                used.append((move, change, curvature, share))
        direction = size * self._preconditioned(direction)
        for move, change, curvature, share in reversed(used):
            direction += (share - change @ direction / curvature) * move
        return direction * free

    def _step(self) -> bool:
        """Returns whether the objective fell. The fall is taken from slopes, as values would lose it to rounding."""
        x, f, gradient = self._x, self._problem.f, self._gradient()
        direction = self._direction(gradient, (gradient != 0) | (self._lower == self._upper))
        at_corner, has_kink = self._lower != self._upper, f.left != f.right
        direction[at_corner & (direction * gradient > 0)] = 0.0
        low = algebra.choose(has_kink & ((x > f.center) | ((x == f.center) & (direction >= 0))), f.center, f.low)
        high = algebra.choose(has_kink & ((x < f.center) | ((x == f.center) & (direction <= 0))), f.center, f.high)
        length = 1.0
        for _ in range(MOST_TRIALS):
            self._run.tick()
            new = np.clip(x + length * direction, low, high)
            move, (v, lower, upper) = new - x, self._slopes(new)
            arriving = np.where(move > 0, lower, np.where(move < 0, upper, np.clip(0.0, lower, upper)))
            before, after = gradient @ move, arriving @ move
            if before < 0 and after + before <= 2 * SUFFICIENT_DECREASE * before:
                self._pairs.append((move, arriving - gradient))
                self._x, self._v, self._lower, self._upper = new, v, lower, upper
                return True
            length *= np.clip(before / (before - after), 0.01, 0.5) if before < 0 else 0.1
        return False
