"""Random models, written as users write them, beside Clarabel. Everything is checked on the user's own expressions."""

import cvxpy as cp
import numpy as np
import pytest

import l2qp

N, M = 5, 7


class Writer:
    """Draws the parts of one model. Two writers with one seed write the same model."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        low, high = -rng.uniform(0.1, 3, N), rng.uniform(0.1, 3, N)
        attributes = [{}, {}, {"nonneg": True}, {"nonpos": True}, {"bounds": [low, high]}, {"bounds": [-1, None]}]
        self.x, self.v = cp.Variable(N, **self.pick(attributes)), cp.Variable()
        self.X = cp.Variable((3, 3), **self.pick([{}, {"symmetric": True}, {"nonneg": True}, {"bounds": [-1, 2]}]))

    def pick(self, choices):
        return choices[self.rng.integers(len(choices))]

    def data(self, *shape):
        value = self.rng.normal(size=shape)
        return cp.Parameter(shape, value=value) if self.rng.random() < 0.3 else value

    def affine(self):
        x, rng = self.x, self.rng
        return self.pick(
            [
                lambda: self.data(M, N) @ x - self.data(M),
                lambda: 2 * (rng.normal(size=(M, N)) @ x),
                lambda: 1 - cp.multiply(rng.choice([-1, 1], M), self.data(M, N) @ x - self.v),
                lambda: cp.multiply(rng.uniform(0, 2, M), rng.normal(size=(M, N)) @ x + self.data(M)),
                lambda: cp.hstack([cp.diff(x), self.v]) - self.data(N),
                lambda: cp.cumsum(x) / 3 + self.data(N),
                lambda: cp.vec(self.X @ rng.normal(size=(3, 2)), "F") - self.data(6),
                lambda: cp.diag(self.X) + x[:3] - self.data(3),
                lambda: cp.sum(self.X, axis=0) - cp.trace(self.X) * rng.normal(size=3),
            ]
        )()

    def piecewise_linear(self):
        e, rng = self.affine(), self.rng
        return self.pick(
            [
                lambda: cp.sum(cp.pos(e)),
                lambda: cp.sum(cp.neg(e)),
                lambda: rng.uniform(0, 2, e.size) @ cp.abs(e),
                lambda: cp.norm1(e),
                lambda: cp.norm_inf(e),
                lambda: cp.max(e),
                lambda: -cp.min(e),
                lambda: cp.sum(cp.maximum(0.9 * e, -0.1 * e)),
                lambda: -cp.sum(cp.minimum(e, 1)),
                lambda: cp.sum_largest(e, 2),
                lambda: -cp.sum_smallest(e, 2),
                lambda: cp.sum(cp.scalene(e, 2, 0.5)),
                lambda: cp.tv(e),
                lambda: cp.ptp(e),
                lambda: cp.cvar(e, 0.6),
                lambda: cp.maximum(cp.norm1(e) - 1, 3 * cp.max(cp.abs(e))),
            ]
        )()

    def quadratic(self):
        e, rng = self.affine(), self.rng
        root = rng.normal(size=(e.size + 1, e.size))
        return self.pick(
            [
                lambda: cp.sum_squares(e),
                lambda: cp.sum(cp.square(e)),
                lambda: cp.sum(cp.huber(e, 0.5)),
                lambda: cp.quad_form(e, root.T @ root),
                lambda: cp.quad_over_lin(e, 3),
                lambda: cp.sum_squares(cp.pos(e)),
            ]
        )()

    def constraint(self):
        e = self.affine()
        return self.pick(
            [
                lambda: e <= self.rng.uniform(0.5, 3),
                lambda: e[:2] >= -1,
                lambda: e[0] == 0.2,
                lambda: cp.abs(e) <= 3,
                lambda: self.piecewise_linear() <= 6,
                lambda: self.x[:2] <= 0.3,
            ]
        )()

    def problem(self):
        terms = [self.pick([self.piecewise_linear, self.quadratic])() for _ in range(self.rng.integers(1, 4))]
        cost = sum(10 ** self.rng.uniform(-1, 1) * term for term in terms)
        constraints = [self.constraint() for _ in range(self.rng.integers(4))]
        return cp.Problem(self.pick([cp.Minimize(cost), cp.Maximize(2 - cost)]), constraints)


def lagrangian_bound(problem):
    """The least of the objective plus the constraints, priced at their dual values. Right ones give the optimum."""
    sense = 1 if isinstance(problem.objective, cp.Minimize) else -1
    priced = sum(cp.sum(cp.multiply(c.dual_value, c.expr)) for c in problem.constraints)
    region = [cp.abs(v - v.value) <= 1 for v in problem.variables()]  # Rounding in the prices must not run away.
    for variable in problem.variables():
        variable.value = None  # cvxpy's start for cvar fails otherwise.
    return sense * cp.Problem(cp.Minimize(sense * problem.objective.expr + priced), region).solve(solver=cp.CLARABEL)


def reference_status(problem):
    """Clarabel may call a problem unbounded that has no feasible point."""
    try:
        problem.solve(solver=cp.CLARABEL)
    except NotImplementedError:
        pytest.skip("cvxpy cannot reduce this model for any solver")
    if problem.status == "unbounded" and cp.Problem(cp.Minimize(0), problem.constraints).solve(solver=cp.CLARABEL):
        return "infeasible"
    return problem.status


@pytest.mark.filterwarnings("ignore:.*DPP", "ignore::RuntimeWarning")
@pytest.mark.parametrize("seed", range(80))
def test_a_random_model_agrees_with_clarabel(seed):
    mine, theirs = Writer(seed).problem(), Writer(seed).problem()
    for _ in range(2 if mine.parameters() else 1):
        status = reference_status(theirs)
        mine.solve(solver=l2qp.PDQPNET)
        assert mine.status == status
        if mine.status == "optimal":
            assert mine.objective.value == pytest.approx(theirs.value, rel=1e-5, abs=1e-6)
            assert all(np.max(constraint.violation()) <= 1e-6 for constraint in mine.constraints)
            for variable in mine.variables():
                np.testing.assert_allclose(variable.project(variable.value), variable.value, atol=1e-9)
            assert lagrangian_bound(mine) == pytest.approx(theirs.value, rel=1e-5, abs=1e-5)
        for parameter in (*mine.parameters(), *theirs.parameters()):
            parameter.value = 0.1 + 0.8 * parameter.value


def test_the_textbook_svm():
    rng, b, v = np.random.default_rng(0), cp.Variable(10), cp.Variable()
    X = rng.normal(size=(200, 10))
    y = np.sign(X @ rng.normal(size=10) + rng.normal(size=200))
    problem = cp.Problem(cp.Minimize(cp.sum(cp.pos(1 - cp.multiply(y, X @ b - v))) + cp.sum_squares(b) / 2))
    mine = problem.solve(solver=l2qp.PDQPNET), *b.value
    assert mine == pytest.approx((problem.solve(solver=cp.CLARABEL), *b.value), rel=1e-4)
