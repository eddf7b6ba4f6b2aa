"""Small models as users write them in cvxpy. Each comes with the variables and rows that folding leaves of it."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

N, M = 12, 30


def _parts(rng):
    return cp.Variable(N), rng.normal(size=(M, N)), rng.normal(size=M)


def _fit(loss, rules=lambda x: [], rows=M):
    def model(rng):
        x, A, b = _parts(rng)
        return cp.Problem(cp.Minimize(cp.sum(loss(A @ x - b)) + 0.1 * cp.sum_squares(x)), rules(x)), (N, rows)

    return model


def lasso(rng):
    x, A, b = _parts(rng)
    return cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) + 3 * cp.norm1(x)), [x <= 0.2]), (N, M)


def ranges(rng):
    x, A, b = _parts(rng)
    rules = [cp.abs(A @ x) <= 1, 2 * A @ x <= 1.5]
    return cp.Problem(cp.Minimize(cp.sum_squares(x) + b[:N] @ x), rules), (N, M)


def soft_limits(rng):
    """One slack for both sides leaves a dead zone, which takes two rows."""
    (x, A, b), slack = _parts(rng), cp.Variable(M, nonneg=True)
    rules = [A @ x <= b + 0.3 + slack, A @ x >= b - 0.3 - slack]
    return cp.Problem(cp.Minimize(cp.sum_squares(x) + cp.sum(slack) + cp.sum_squares(slack)), rules), (N, 2 * M)


def two_slacks(rng):
    (x, A, b), over, under = _parts(rng), cp.Variable(M, nonneg=True), cp.Variable(M, nonneg=True)
    objective = cp.sum_squares(x) + 2 * cp.sum(over) + 0.5 * cp.sum(under)
    return cp.Problem(cp.Minimize(objective), [A @ x - over + under == b]), (N, M)


def bounded_epigraph(rng):
    (x, A, b), t = _parts(rng), cp.Variable(M)
    rules = [t >= A @ x - b, t >= b - A @ x, t >= 0, t <= 5]
    return cp.Problem(cp.Minimize(cp.sum_squares(x) + cp.sum(t)), rules), (N, M)


def larger_of_two(rng):
    x, A, b = _parts(rng)
    worst = cp.maximum(A @ x - b, rng.normal(size=(M, N)) @ x)
    return cp.Problem(cp.Minimize(cp.sum(worst) + cp.sum_squares(x))), (N, M)


def coupled(rng):
    x, A, b = _parts(rng)
    objective = cp.quad_form(x, A.T @ A, assume_PSD=True) + cp.norm1(A @ x - b) + cp.norm1(x - 0.1)
    return cp.Problem(cp.Minimize(objective), [cp.sum(x) == 1]), (N, M + 1)


MODELS = {
    "abs": _fit(cp.abs),
    "pos": _fit(cp.pos),
    "squared hinge": _fit(lambda e: cp.square(cp.pos(e))),
    "huber": _fit(lambda e: cp.huber(e, 0.5), lambda x: [x >= -0.1]),
    "quantile": _fit(lambda e: cp.maximum(0.9 * e, -0.1 * e)),
    "minimum": _fit(lambda e: -cp.minimum(e, -2 * e), lambda x: [x >= -0.2, x <= 0.2]),
    "square": _fit(cp.square, lambda x: [x >= 0, cp.sum(x) <= 0.3], M + 1),
    **{f.__name__: f for f in (lasso, ranges, soft_limits, two_slacks, bounded_epigraph, larger_of_two, coupled)},
}


def denoising(side, seed=0, rules=lambda X: [], patches=4):
    rng, X = np.random.default_rng(seed), cp.Variable((side, side))
    seen = np.kron(rng.random((patches,) * 2), np.ones((side // patches,) * 2)) + 0.1 * rng.normal(size=X.shape)
    variation = cp.norm1(cp.diff(X, axis=0)) + cp.norm1(cp.diff(X, axis=1))
    return cp.Problem(cp.Minimize(cp.sum_squares(X - seen) + 0.1 * variation), rules(X))


def doubly_stochastic(side, seed=0):
    X, wanted = cp.Variable((side, side)), np.random.default_rng(seed).random((side, side))
    return cp.Problem(cp.Minimize(cp.sum_squares(X - wanted)), [X >= 0, cp.sum(X, 0) == 1, cp.sum(X, 1) == 1])


def classifier(points=6000, features=30):
    rng, w = np.random.default_rng(0), cp.Variable(features)
    X = rng.normal(size=(points, features))
    labels = np.sign(X[:, 0] + rng.normal(size=points))
    return cp.Problem(cp.Minimize(cp.sum_squares(w) + cp.sum(cp.pos(1 - cp.multiply(labels, X @ w)))))


def nonnegative_fit(rows=1200, columns=600):
    rng, x = np.random.default_rng(0), cp.Variable(columns)
    A = sp.random(rows, columns, 0.2, random_state=rng)
    return cp.Problem(cp.Minimize(cp.sum_squares(A @ x - rng.normal(1, 1, rows))), [x >= 0])


def projections(seed, side=40, order=slice(None)):
    """A non-negative picture from sums along random lines. They are the same for every seed."""
    rng, places = np.random.default_rng(0), np.indices((side, side)).reshape(2, -1) - side / 2
    angles, offsets = rng.uniform(0, np.pi, 1500), rng.uniform(-side / 2, side / 2, (1500, 1))
    A = sp.csr_array(np.maximum(2 - np.abs(np.c_[np.cos(angles), np.sin(angles)] @ places[:, order] - offsets), 0))
    x, truth = cp.Variable(side**2, nonneg=True), np.random.default_rng(seed).normal(1, 1, side**2).clip(0)
    return cp.Problem(cp.Minimize(cp.sum_squares(A @ x - A @ truth) + 10 * cp.sum_squares(x)))
