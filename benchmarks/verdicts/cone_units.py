"""Models with squares, roots and norms, written in units from 1e-12 to 1e12, against their answers in units of 1.

    python -m benchmarks.verdicts.cone_units FIRST LAST [MODEL...]

Each model takes a unit for its variables, and gives the power of that unit by which its objective grows. An answer is
right if it is `optimal`, and its objective and its constraints are within 1e-5 once x is back in units of 1.
"""

import argparse
import collections
import warnings

import cvxpy as cp
import numpy as np

import l2qp

UNITS = 10.0 ** np.array([-12, -9, -6, -4, -2, 0, 2, 4, 6, 9, 12])
LARGEST_POWER, TOLERANCE, MOST_STEPS = 19, 1e-5, 300  # From 1e20 on, a side means no limit.


def fund(rng, x, s):
    loadings, returns = rng.normal(size=(3, x.size)), rng.normal(0.05, 0.02, x.size)
    risk = cp.sum_squares(0.1 * loadings @ x) + rng.uniform(0.01, 0.05, x.size) @ cp.square(x)
    return -returns @ x, [risk <= (0.2 * s) ** 2, cp.sum(x) == s, cp.norm1(x) <= 2 * s], 1, 2


def rebalancing(rng, x, s):
    trades = cp.abs(x - s * rng.dirichlet(np.ones(x.size)))
    costs = 0.01 * cp.sum(trades) + 0.1 * s**-0.5 * cp.sum(cp.power(trades, 1.5))
    return costs - rng.normal(0, 0.02, x.size) @ x, [cp.sum(x) == s, x >= 0], 1, 1.5


def queues(rng, x, s):
    load = s * rng.uniform(0.5, 1, x.size)
    return rng.uniform(1, 3, x.size) @ cp.inv_pos(x - load), [cp.sum(x) <= 1.3 * load.sum()], -1, 1


def order_sizes(rng, x, s):
    return rng.uniform(1, 9, x.size) @ cp.inv_pos(x) + rng.uniform(1, 2, x.size) @ x / s**2, [], -1, 2


def truss(rng, x, s):
    return rng.uniform(1, 2, x.size) @ x, [rng.uniform(1, 9, (3, x.size)) @ cp.inv_pos(x) <= 1 / s], 1, 1


def advertising(rng, x, s):
    reach = rng.random((4, x.size))
    return -cp.sum(cp.sqrt(reach @ x)), [rng.uniform(1, 2, x.size) @ x <= s, x >= 0], 0.5, 1


def fair_shares(rng, x, s):
    return -cp.geo_mean(x[:3], [1, 2, 3]), [rng.random((2, x.size)) @ x <= s, x >= 0], 1, 1


def harmonic(rng, x, s):
    return -cp.harmonic_mean(x), [rng.uniform(1, 2, x.size) @ x <= s], 1, 1


def pipes(rng, x, s):
    rows = rng.random((2, x.size))
    return rng.uniform(1, 2, x.size) @ cp.power(cp.abs(x), 2.5), [rows @ x == s * rows.sum(1)], 2.5, 2.5


def fourth_powers(rng, x, s):
    return rng.normal(size=x.size) @ x, [cp.sum(cp.power(x - s, 4)) <= s**4], 1, 4


def three_norm(rng, x, s):
    return cp.pnorm(rng.normal(size=(20, x.size)) @ x - s * rng.normal(size=20), 3), [], 1, 1


def unknown_variance(rng, x, s):
    misses = rng.normal(size=(20, x.size - 1)) @ x[1:] - s * rng.normal(size=20)
    return cp.quad_over_lin(misses, x[0]) + 20 * x[0] + cp.norm1(x[1:]), [], 1, 1


def noise_level(rng, x, s):
    rows = rng.normal(size=(x.size, x.size))
    return cp.norm1(x), [cp.sum_squares(rows @ x - s * rows[:, 0]) <= (0.1 * s) ** 2], 1, 2


def ellipsoids(rng, x, s):
    rules = [cp.sum_squares(rng.normal(size=(x.size, x.size)) @ x - 0.3 * s) <= x.size * s**2 for _ in range(3)]
    return cp.sum_squares(x - 3 * s * rng.normal(size=x.size)), rules, 2, 2


def facility(rng, x, s):
    return sum(cp.norm(x - s * place) for place in rng.normal(size=(5, x.size))), [x >= -0.1 * s], 1, 1


def gains(rng, x, s):
    """The unit is on the cones, and not on x."""
    rules = [cp.norm(s * (rng.normal(size=(3, x.size)) @ x - 0.3)) <= s * (x[k] + 1) for k in range(3)]
    return cp.sum_squares(x - 1), rules, 0, 0


def prices(rng, x, s):
    """The unit is on the objective."""
    return s * (rng.uniform(1, 2, x.size) @ cp.inv_pos(x)), [cp.sum_squares(x) <= 1], 1, 0


MODELS = fund, rebalancing, queues, order_sizes, truss, advertising, fair_shares, harmonic, pipes, fourth_powers
MODELS += three_norm, unknown_variance, noise_level, ellipsoids, facility, gains, prices


def build(make, seed, unit):
    """The problem, its x, the factor on its objective and on x, and the largest power of ten in its data."""
    rng = np.random.default_rng(seed)
    cost, rules, power, highest = make(rng, x := cp.Variable(int(rng.integers(3, 13))), unit)
    return cp.Problem(cp.Minimize(cost), rules), x, unit**power, unit if highest else 1.0, highest * np.log10(unit)


def outcome(make, seed, unit, **options):
    """One of "right", "wrong" and "gave up", and the steps. None if the data would be too large."""
    (plain, plain_x, *_), (posed, x, factor, length, power) = build(make, seed, 1.0), build(make, seed, unit)
    if power > LARGEST_POWER:
        return None
    best = plain.solve(solver=cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9)
    posed.solve(solver=l2qp.PDQPNET, **{"max_iter": MOST_STEPS} | options)
    if posed.status != cp.OPTIMAL:
        return "gave up" if posed.status == cp.USER_LIMIT else "wrong", posed.solver_stats.num_iters
    plain_x.value = x.value / length
    holds = all(
        np.max(rule.violation()) <= TOLERANCE * np.max(np.abs(rule.args[1].value), initial=0.01)
        for rule in plain.constraints
    )
    is_right = holds and max(
        abs(value - best) for value in (plain.objective.value, posed.value / factor)
    ) <= TOLERANCE * abs(best)
    return "right" if is_right else "wrong", posed.solver_stats.num_iters


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("first", type=int)
    parser.add_argument("last", type=int)
    parser.add_argument("models", nargs="*")
    given, counts = parser.parse_args(), collections.Counter()
    warnings.simplefilter("ignore")
    print(f"{'mean steps at':18}", *(f"{unit:6.0e}" for unit in UNITS))
    for make in (make for make in MODELS if make.__name__ in (given.models or [make.__name__])):
        found = {unit: [outcome(make, seed, unit) for seed in range(given.first, given.last)] for unit in UNITS}
        found = {unit: answers for unit, answers in found.items() if all(answers)}
        counts.update(name for answers in found.values() for name, _ in answers)
        failed = {f"{name} at {unit:.0e}" for unit, answers in found.items() for name, _ in answers if name != "right"}
        steps = (f"{np.mean([steps for _, steps in answers]):6.0f}" for answers in found.values())
        print(f"{make.__name__:18}", *steps, ", ".join(sorted(failed)), flush=True)
    print(dict(counts))


if __name__ == "__main__":
    main()
