"""Random DPP problems, which are feasible and bounded for all values that `draw` gives."""

import cvxpy as cp
import numpy as np


class Random:
    def __init__(self, seed, cones=None, zeros=0.3):
        rng, self._draws, self._zeros = np.random.default_rng(seed), {}, zeros
        n, cones = int(rng.integers(2, 6)), rng.random() < 0.4 if cones is None else cones
        x = cp.Variable(n, **rng.choice([{}, {"nonneg": True}, {"bounds": [-2, 3]}]))
        X = cp.Variable((2, 2), **rng.choice([{}, {"symmetric": True}, {"diag": True}]))
        costs = [
            lambda: self._free(n) @ x,
            lambda: cp.sum_squares(self._free(3, n) @ x - self._free(3)),
            lambda: self._positive() * cp.norm1(x - 0.15),
            lambda: self._positive(n) @ cp.square(x),
            lambda: cp.sum(cp.pos(x - self._free(n))) + 3 * self._free(),
            lambda: cp.quad_form(x, self._new((n, n), lambda v: v @ v.T, PSD=True)),
            lambda: cp.sum_squares(self._new((n, n), lambda v: np.diag(v[0]), diag=True) @ x - 1),
            lambda: cp.sum(cp.multiply(self._new((2, 2), lambda v: v + v.T, symmetric=True), X)),
            *[lambda: cp.norm(self._free(2, n) @ x - 1), lambda: self._positive() * cp.norm(x - 0.3)] * cones,
        ]
        rules = [
            lambda: self._free(2, n) @ x <= self._positive(2),
            lambda: x <= self._positive(n),
            lambda: cp.multiply(self._free(n), x) <= 0.5,
            lambda: x[0] + X[1, 1] == self._free(),
            lambda: cp.abs(X[:, :1]) <= self._positive(2, 1),
            lambda: -2 * x[-1] <= 0.1 * self._positive(),
            *[lambda: cp.sum_squares(x) <= self._positive(), lambda: cp.SOC(self._positive(2), X[:1], axis=0)] * cones,
        ]
        cost = cp.sum_squares(x - 1) + cp.sum_squares(X - np.array([[1, 2], [0, -1]]))
        cost += sum(costs[k]() for k in rng.choice(len(costs), 3, replace=False))
        constraints = [rules[k]() for k in rng.choice(len(rules), rng.integers(0, 5), replace=False)]
        self.problem = cp.Problem(cp.Maximize(-cost) if rng.random() < 0.3 else cp.Minimize(cost), constraints)
        self.parameters, self.variables = list(self._draws), [x, X]

    def _new(self, shape, transform=None, **attributes):
        self._draws[parameter := cp.Parameter(shape, **attributes)] = transform or (lambda v: v)
        return parameter

    def _free(self, *shape):
        return self._new(shape)

    def _positive(self, *shape):
        return self._new(shape, lambda v: np.abs(v) + 0.2, nonneg=True)

    def draw(self, rng):
        """A value for each Parameter."""
        normal = [rng.normal(size=one.shape) * (rng.random(one.shape) >= self._zeros) for one in self.parameters]
        return [transform(v) for transform, v in zip(self._draws.values(), normal, strict=True)]

    def assign(self, values):
        for parameter, value in zip(self.parameters, values, strict=True):
            parameter.value = value


def dense(value):
    return value.toarray() if hasattr(value, "toarray") else value


def regulator(horizon=6):
    x, u, first = cp.Variable((2, horizon + 1)), cp.Variable((1, horizon)), cp.Parameter(2, name="first")
    A, limit = cp.Parameter((2, 2), name="A"), cp.Parameter(nonneg=True, name="limit")
    rules = [x[:, 0] == first, x[:, 1:] == A @ x[:, :-1] + np.array([[0.0], [1]]) @ u, u <= limit, u >= -limit]
    return cp.Problem(cp.Minimize(cp.sum_squares(x) + cp.sum_squares(u)), rules), [first, A, limit], [u]
