"""Plain reference code for second-order cones, and problems whose answers are known."""

import numpy as np

import l2qp
from tests.reference import bounds_around


def blocks(sizes, m):
    ends = m - sum(sizes) + np.cumsum(sizes, dtype=int)
    return [slice(end - size, end) for end, size in zip(ends, sizes, strict=True)]


def outside(v):
    return np.linalg.norm(v[1:]) - v[0]


def projection(v):
    """By its eigenvalues t ± ‖r‖, which are cut off at 0."""
    norm = np.linalg.norm(v[1:])
    direction = v[1:] / norm if norm else 0 * v[1:]
    return sum(max(v[0] + sign * norm, 0) * np.r_[1, sign * direction] / 2 for sign in (1, -1))


def primal_residual(qp, x):
    slacks, first = qp.A @ x - qp.b, qp.m - qp.cones.sum()
    linear = [max(-slack, 0) if kind else abs(slack) for slack, kind in zip(slacks[:first], qp.I_y, strict=False)]
    return max([0.0, *linear, *(outside(slacks[rows]) for rows in blocks(qp.cones, qp.m))])


def assert_solves(qp, result, objective, eps=1e-5):
    x, y = result.x, result.y
    assert result.status == "optimal" and abs(result.objective - objective) <= eps * (1 + abs(objective))
    assert primal_residual(qp, x) <= eps * (1 + np.abs(qp.b).max()) and (qp.l <= x).all() and (x <= qp.u).all()
    assert all(outside(y[rows]) <= 1e-14 * y[rows][0] for rows in blocks(qp.cones, qp.m)) and (y[qp.I_y] >= 0).all()
    assert np.abs(qp.Q @ x + qp.c - qp.A.T @ y - result.z).max() <= eps * (1 + np.abs(qp.c).max())


def complementary(rng, size, place):
    """A slack and a multiplier: on opposite edges, with the slack at the tip or inside, or both at the tip."""
    tail = rng.normal(size=size - 1)
    edge = np.r_[np.linalg.norm(tail), tail]
    inside, zero = edge + np.eye(size)[0], np.zeros(size)
    opposite = rng.uniform(0.5, 2) * np.r_[edge[0], -tail]
    return {"edge": (edge, opposite), "tip": (zero, inside), "inside": (inside, zero), "both": (zero, zero)}[place]


def planted(seed, n=12, sizes=(3, 1, 2, 6), places=("edge", "tip", "inside"), rank=3, rows=4, shift=0):
    """A problem built around a KKT point, and its optimal objective. Another `shift` moves that point a little."""
    rng = np.random.default_rng(seed)
    root, A = rng.normal(size=(rank, n)), rng.normal(size=(rows + sum(sizes), n))
    x, I_y = rng.normal(size=n) + 0.02 * np.random.default_rng(shift).normal(size=n), rng.random(len(A)) < 0.6
    is_active = ~I_y[:rows] | (rng.random(rows) < 0.5)
    pairs = [complementary(rng, size, rng.choice(places)) for size in sizes]
    s = np.concatenate([1.0 * ~is_active, *(pair[0] for pair in pairs)])
    y = np.concatenate([is_active * rng.uniform(0.5, 2, rows), *(pair[1] for pair in pairs)])
    Q, (l, u) = root.T @ root, bounds_around(x, rng.choice(["free", "lower", "box"], n), rng)
    c = A.T @ y - Q @ x
    return l2qp.QP(Q, c, A, A @ x - s, l, u, I_y, cones=sizes), x @ Q @ x / 2 + c @ x


def in_units(qp, seed, spread):
    """Each variable, row and cone is in a unit of its own."""
    rng, first = np.random.default_rng(seed), qp.m - qp.cones.sum()
    D, E = 10 ** rng.uniform(-spread, spread, qp.n), 10 ** rng.uniform(-spread, spread, first + len(qp.cones))
    E = np.repeat(E, [*[1] * first, *qp.cones])
    Q, A = qp.Q.toarray() * np.outer(D, D), E[:, None] * qp.A.toarray() * D
    return l2qp.QP(Q, qp.c * D, A, E * qp.b, qp.l / D, qp.u / D, qp.I_y, cones=qp.cones), D
