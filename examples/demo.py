"""Train on a small family of portfolios, then solve unseen ones through cvxpy with and without the model."""

from collections.abc import Iterator

import cvxpy as cp
import numpy as np

import l2qp

ASSETS, FACTORS = 1500, 30

rng = np.random.default_rng(0)
loadings, own_risk = rng.normal(size=(FACTORS, ASSETS)), rng.uniform(1, 5, ASSETS)
view = rng.normal(size=ASSETS)
weights, returns = cp.Variable(ASSETS), cp.Parameter(ASSETS)
risk = cp.sum_squares(loadings @ weights) + own_risk @ cp.square(weights)
problem = cp.Problem(cp.Maximize(returns @ weights - risk), [weights >= 0, cp.sum(weights) == 1])


def markets(count: int) -> Iterator[cp.Problem]:
    for _ in range(count):
        returns.value = rng.normal(view, 0.2)
        yield problem


print("Loading the solver; the first run after an install compiles it, which takes about a minute.", flush=True)
solver = l2qp.PDQPNET
print(f"Training on portfolios of {ASSETS} assets, without their solutions.", flush=True)
model = l2qp.train(markets(100), time_limit=15)

print(f"\n{'':8}{'without the model':>22}{'with the model':>22}")
print(f"{'market':8}{'steps':>11}{'ms':>11}{'steps':>11}{'ms':>11}{'objective':>12}")
for k, _ in enumerate(markets(6), 1):
    row = f"{k:<8}"
    for choice in (None, model):
        problem.solve(solver=solver, model=choice, warm_start=False)
        result = problem.solver_stats.extra_stats
        row += f"{result.iterations:11d}{1e3 * result.times['total']:11.1f}"
    print(f"{row}{problem.value:12.6f}  {problem.status}")
