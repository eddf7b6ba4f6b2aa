"""Train the general model that ships in the wheel: `make model`.

It sees generated problems only, from seeds that no test or benchmark uses.
"""

import numpy as np

import l2qp
from l2qp import families
from l2qp.learn.model import GENERAL_MODEL

FIRST_SEED = 1_000_000


def any_problem(rng: np.random.Generator) -> l2qp.QP:
    def size(low: float, high: float) -> int:
        return round(np.exp(rng.uniform(np.log(low), np.log(high))))

    seed, kind = FIRST_SEED + int(rng.integers(2**30)), rng.integers(8)
    if kind == 0:
        return families.mpc(size(3, 16), size(1, 6), size(5, 40), seed=seed)[0]
    if kind == 1:
        return families.portfolio(size(40, 1000), size(2, 20), seed=seed)[0]
    if kind == 2:
        return families.svm(size(50, 800), size(10, 60), seed=seed)[0]
    if kind == 3:
        return families.lasso(size(40, 500), size(15, 100), seed=seed)[0]
    n = size(60, 1000)
    shape = n, size(n / 3, min(4 * n, 1200)), rng.uniform(0.05, 0.35), rng.choice([rng.uniform(0.5, 0.95), 0.8, 0.99])
    return families.syn(shape, seed=seed)[0]


if __name__ == "__main__":
    problems = families.Family(any_problem, 500, FIRST_SEED)
    # PDQP adapts its weight slowly, so it shows best what a prediction is worth.
    model = l2qp.train(problems, steps=5000, learning_rate=5e-3, method="pdqp", polish=False)
    model.save(GENERAL_MODEL)
    print(*model.history, model.report, sep="\n")
