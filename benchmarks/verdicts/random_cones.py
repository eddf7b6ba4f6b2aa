"""Seeded random cvxpy models with second-order cones, solved by l2qp and checked against Clarabel.

    python -m benchmarks.verdicts.random_cones FIRST LAST [--units] [--size N] [--method NAME]

With --units, l2qp gets the variables, each constraint and the objective in other units. Clarabel never does, so that
it stays a reference. An answer is wrong if its status differs, or if it breaks a constraint or misses the objective
by more than 1e-5 of its size.
"""

import argparse
import collections
import warnings

import cvxpy as cp
import numpy as np

import l2qp

TOLERANCE = 1e-5
FAR = 1e3  # The data is of size 1. Clarabel stops beyond this only where no point attains the least objective.
VERDICTS = (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED)


def affine(rng, x, rows, zero_at=None):
    """Some rows, sparse or dense, which vanish at `zero_at` if that is given."""
    matrix = rng.normal(size=(rows, x.size)) * (rng.random((rows, x.size)) < rng.choice([2 / x.size, 0.3, 1]))
    return matrix @ x - (rng.normal(size=rows) if zero_at is None else matrix @ zero_at)


def convex_term(rng, x, point):
    rows = int(rng.choice([1, 2, 3, max(x.size // 2, 1), x.size, 2 * x.size]))
    at_tip = point if rng.random() < 0.2 else None
    r = affine(rng, x, rows, at_tip)
    pairs = cp.vstack([r, affine(rng, x, rows, at_tip)])
    positive = 0.3 * affine(rng, x, min(rows, 3), point) + rng.uniform(0.5, 2, min(rows, 3))
    terms = [
        cp.norm(r),
        cp.norm(r),
        cp.norm(r) ** 2,
        cp.sum_squares(r),
        cp.norm1(r),
        cp.sum(cp.norm(pairs, axis=0)),
        cp.max(cp.norm(pairs, axis=0)),
        cp.sum(cp.huber(cp.norm(pairs, axis=0), 0.5)),
        cp.sum(cp.power(cp.abs(r), 1.5)),
        cp.pnorm(r, 3),
        cp.quad_over_lin(r, positive[0]),
        cp.sum(cp.inv_pos(positive)),
        -cp.sum(cp.sqrt(positive)),
        -cp.geo_mean(positive),
        cp.pos(cp.norm(r) - 1),
        cp.norm(cp.hstack([cp.norm(r), cp.norm1(x - point)])),
    ]
    return terms[rng.integers(len(terms))]


def constraints_around(rng, x, point, unit):
    """Most keep the point. `unit` draws the factor on a constraint."""
    kind, factor = rng.integers(12), unit()
    if kind < 6:
        term = convex_term(rng, x, point)
        limit = term.value + rng.choice([0.01, 0.3, 2]) * (1 + abs(term.value))
        return [factor * term <= factor * limit] * rng.choice([1, 1, 2])
    if kind == 6:
        return [factor * affine(rng, x, max(x.size // 3, 1), point) == 0]
    if kind == 7:
        return [factor * x >= factor * (point - rng.exponential(size=x.size))]
    if kind == 8:  # With no interior.
        return [cp.norm(factor * affine(rng, x, max(x.size // 4, 1), point)) <= 0]
    if kind == 9:  # The point is its tip.
        head, rows = affine(rng, x, 1, point)[0], rng.integers(1, 4)
        return [cp.SOC(factor * head, factor * affine(rng, x, rows, point))]
    if kind == 10:  # It may well exclude all the rest.
        return [cp.norm(factor * (x - point - rng.normal(size=x.size))) <= factor * rng.uniform(0.2, 1) * x.size**0.5]
    return [factor * cp.norm(x - point) <= factor * rng.uniform(0.1, 3)]


def build(seed, size=30, units=False):
    """The problem, its x in plain units, and the factor on its objective."""
    rng, other = np.random.default_rng([seed, 0]), np.random.default_rng([seed, 1])

    def unit():
        return 10 ** other.uniform(-3, 3) if units else 1.0

    n, scale = int(rng.integers(2, size + 1)), unit()
    point, raw = rng.normal(size=n), cp.Variable(n)
    raw.value, x, factor = point * scale, raw / scale, unit()
    cost = sum(rng.uniform(0.1, 3) * convex_term(rng, x, point) for _ in range(rng.integers(0, 4)))
    if isinstance(cost, int) or rng.random() < 0.5:
        cost = cost + rng.normal(size=n) @ x
    rules = [rule for _ in range(rng.integers(0, 5)) for rule in constraints_around(rng, x, point, unit)]
    raw.value = None
    return cp.Problem(cp.Minimize(factor * cost), rules), x, factor


def status_by(problem, solver, **options):
    try:
        problem.solve(solver=solver, **options)
    except cp.SolverError:
        return cp.SOLVER_ERROR
    return problem.status


def outcome(seed, size=30, units=False, **options):
    """One of "right", "wrong", "gave up" and "no reference"."""
    (plain, plain_x, _), (posed, x, _) = build(seed, size), build(seed, size, units)
    expected, found = status_by(plain, cp.CLARABEL), status_by(posed, l2qp.PDQPNET, time_limit=20, **options)
    if expected not in VERDICTS or (expected == cp.OPTIMAL and np.abs(plain_x.value).max() > FAR):
        return "no reference"
    if found not in VERDICTS:
        return "gave up"
    if found != expected or found != cp.OPTIMAL:
        return "right" if found == expected else "wrong"
    best, plain_x.variables()[0].value = plain.value, x.value
    length = 1 + np.abs(x.value).max()
    sizes = [length + max(np.abs(side.value).max() for side in rule.args) for rule in plain.constraints]
    holds = all(np.max(rule.violation()) <= TOLERANCE * s for rule, s in zip(plain.constraints, sizes, strict=True))
    value = plain.objective.value
    if not np.isfinite(value):  # A root's argument may be below 0 by a rounding.
        value = posed.solution.opt_val / build(seed, size, units)[2]
    return "right" if holds and value - best <= TOLERANCE * (1 + abs(best)) else "wrong"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("first", type=int)
    parser.add_argument("last", type=int)
    parser.add_argument("--units", action="store_true")
    parser.add_argument("--size", type=int, default=30, help="the most variables")
    parser.add_argument("--method", default="auto")
    given, seeds = parser.parse_args(), collections.defaultdict(list)
    warnings.simplefilter("ignore")
    for seed in range(given.first, given.last):
        seeds[outcome(seed, given.size, given.units, algorithm=given.method)].append(seed)
    for name, found in seeds.items():
        print(f"{name}: {len(found)}", *([] if name == "right" else [found]))


if __name__ == "__main__":
    main()
