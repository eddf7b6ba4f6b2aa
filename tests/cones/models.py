"""Small cvxpy models with cones that fold, one for each kind of cost on a head."""

import cvxpy as cp
import numpy as np

RNG = np.random.default_rng(0)
PICTURE = np.kron(RNG.random((3, 3)), np.ones((7, 7))) + 0.1 * RNG.normal(size=(21, 21))
POINTS, MIXING = RNG.normal(size=(3, 20)), RNG.normal(size=(20, 20))


def total_variation(picture=PICTURE):
    X = cp.Variable(picture.shape)
    return cp.Problem(cp.Minimize(cp.sum_squares(X - picture) + 0.2 * cp.tv(X)))


def inpainting():
    X, seen = cp.Variable((9, 9)), PICTURE[:9, :9].round(2) * 100 % 2 < 1
    return cp.Problem(cp.Minimize(cp.tv(X)), [cp.multiply(seen, X) == seen * PICTURE[:9, :9]])


def on_norms(cost=lambda norms: 0, rules=lambda norms, X: []):
    X = cp.Variable(POINTS.shape)
    norms = cp.norm(X @ MIXING / 4 - 0.3, axis=0)
    return cp.Problem(cp.Minimize(cp.sum_squares(X - POINTS) + cost(norms)), rules(norms, X))


FOLDING = {
    "total variation": total_variation,
    "inpainting": inpainting,
    "balls": lambda: on_norms(rules=lambda norms, X: [norms <= 1]),
    "constant heads": lambda: on_norms(rules=lambda norms, X: [cp.SOC(np.full(20, 1.5), X)]),
    "priced balls": lambda: on_norms(lambda norms: cp.sum(norms), lambda norms, X: [2 * norms <= 1.5]),
    "huber": lambda: on_norms(lambda norms: cp.sum(cp.huber(norms, 0.5))),
    "dead zone": lambda: on_norms(lambda norms: cp.sum(cp.pos(norms - 0.7))),
    "some heads stay": lambda: on_norms(lambda norms: cp.sum(norms), lambda norms, X: [cp.SOC(X[0, :4], X[1:, :4])]),
}
