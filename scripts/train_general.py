"""Train the general model that ships in the wheel: `make model`.

It sees generated problems only, from seeds that no test or benchmark uses.
"""

import numpy as np
import scipy.sparse as sp

import l2qp
from l2qp import families
from l2qp.learn.model import GENERAL_MODEL

FIRST_SEED = 1_000_000


def spread(rng: np.random.Generator, count: int) -> np.ndarray:
    """Positive numbers with a random scale, alike or differing by orders of magnitude."""
    return 10 ** rng.uniform(-1, 3) * rng.lognormal(0, rng.uniform(0.3, 2), count)


def curvature(rng: np.random.Generator, n: int) -> sp.csr_array:
    """Sparse and semidefinite, on anything from a few of the variables to all."""
    root = sp.random_array((max(2, round(n * 10 ** rng.uniform(-1.5, 0))), n), density=3 / n, rng=rng)
    return sp.csr_array(root.T @ root)


def sparse_program(rng: np.random.Generator, n: int, m: int) -> l2qp.QP:
    """Badly scaled, and from nearly linear to strongly curved. It is built around a solution."""
    A = sp.random_array((m, n), density=min(rng.uniform(2, 8) / min(m, n), 1), rng=rng, format="csr")
    A.data = rng.lognormal(0, rng.uniform(0, 1.5), A.nnz) * np.where(rng.random(A.nnz) < rng.uniform(0.1, 0.5), -1, 1)
    I_y = rng.random(m) < rng.uniform(-0.3, 1.3)
    loose, free = I_y & (rng.random(m) < 0.5), rng.random(n) < rng.uniform(0.2, 0.8)
    x, y = spread(rng, n) * free, spread(rng, m) * np.where(I_y, ~loose, rng.choice([-1, 1], m))
    pull, Q = A.T @ y, curvature(rng, n)
    Q *= 10 ** rng.uniform(-3, 0.5) * np.abs(pull).mean() / x.mean()
    c = pull - Q @ x + ~free * np.abs(pull).mean() * rng.lognormal(0, 1, n)
    b = A @ x - loose * (abs(A) @ x + x.mean()) * rng.lognormal(-1, 1.5, m)
    u = np.where(rng.random(n) < rng.uniform(-1, 1.3), x + x.mean() * rng.lognormal(1, 1, n), np.inf)
    return l2qp.QP(Q, c, A, b, 0, u, I_y=I_y)


def flow(rng: np.random.Generator, nodes: int, arcs: int) -> l2qp.QP:
    """A flow of least cost, with congestion on some arcs."""
    tails = rng.integers(nodes, size=arcs)
    heads, nodes_of = (tails + rng.integers(1, nodes, arcs)) % nodes, sp.eye_array(nodes, format="csc")
    A, load, cost = nodes_of[:, heads] - nodes_of[:, tails], spread(rng, arcs), spread(rng, arcs)
    congestion = (rng.random(arcs) < rng.uniform(0.02, 1)) * cost / load.mean() * 10 ** rng.uniform(-2, 1)
    capacity = 3 * load if rng.random() < 0.5 else np.inf
    return l2qp.QP(sp.diags_array(congestion), cost, A, A @ (load * (rng.random(arcs) < 0.3)), 0, capacity, I_y=False)


def any_problem(rng: np.random.Generator) -> l2qp.QP:
    def size(low: float, high: float) -> int:
        return round(np.exp(rng.uniform(np.log(low), np.log(high))))

    seed, kind = FIRST_SEED + int(rng.integers(2**30)), rng.integers(14)
    if kind == 0:
        return families.mpc(size(3, 16), size(1, 6), size(5, 40), seed=seed)[0]
    if kind == 1:
        return families.portfolio(size(40, 1000), size(2, 20), seed=seed)[0]
    if kind == 2:
        return families.svm(size(50, 800), size(10, 60), seed=seed)[0]
    if kind == 3:
        return families.lasso(size(40, 500), size(15, 100), seed=seed)[0]
    if kind == 4:
        return flow(rng, nodes := size(30, 200), size(2 * nodes, 6 * nodes))
    if kind < 9:
        return sparse_program(rng, n := size(80, 600), size(n / 6, 1.3 * n))
    n = size(60, 1000)
    shape = n, size(n / 3, min(4 * n, 1200)), rng.uniform(0.05, 0.35), rng.choice([rng.uniform(0.5, 0.95), 0.8, 0.99])
    return families.syn(shape, seed=seed)[0]


if __name__ == "__main__":
    problems = families.Family(any_problem, 700, FIRST_SEED)
    # PDQP adapts its weight slowly, so it shows best what a prediction is worth.
    model = l2qp.train(problems, steps=8000, learning_rate=5e-3, method="pdqp", polish=False)
    model.save(GENERAL_MODEL)
    print(*model.history, model.report, sep="\n")
