"""Economic dispatch on a generated power grid."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.sparse.linalg import splu
from scipy.spatial import Delaunay

from l2qp.families.family import Family, shared_generator
from l2qp.problem.qp import QP, data_of, wrap
from l2qp.solver.settings import check_count

LINES_PER_BUS, BUSES_PER_GENERATOR = 1.4, 5  # About as in transmission grids.
CHUNK = 256  # Lines whose rating is worked out together.
LEVELS, NOISE = (0.7, 1.1), 0.1  # Of the total load, and of each bus's about that.


def _lines(places: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Pairs of neighbouring buses: the shortest tree that joins them all, and further lines at random."""
    triangles = Delaunay(places).simplices
    pairs = np.unique(np.sort(np.stack([triangles, np.roll(triangles, 1, 1)], 2).reshape(-1, 2)), axis=0)
    lengths = np.linalg.norm(places[pairs[:, 0]] - places[pairs[:, 1]], axis=1)
    tree = minimum_spanning_tree(sp.csr_array((lengths, pairs.T), shape=(len(places),) * 2))
    spanning = np.asarray(sp.csr_matrix(tree + tree.T)[pairs[:, 0], pairs[:, 1]]).ravel() > 0
    others = rng.permutation(np.flatnonzero(~spanning))[: int((LINES_PER_BUS - 1) * len(places))]
    return np.concatenate([pairs[spanning], pairs[others]])


def dispatch(buses: int = 500, *, count: int = 100, seed: int = 0) -> Family:
    """Meet the load of every bus at the least cost, within the limits of generators and lines (a DC power flow).

    The variables are the generators' outputs, then the voltage angles. The load varies, as a whole and bus by bus.
    """
    buses, rng = check_count("buses", buses, 2 * BUSES_PER_GENERATOR), shared_generator(seed)
    ends, generators = _lines(rng.random((buses, 2)), rng), buses // BUSES_PER_GENERATOR
    identity = sp.eye_array(buses, format="csr")
    incidence, sites = identity[ends[:, 0]] - identity[ends[:, 1]], identity[rng.permutation(buses)[:generators]].T
    flow = sp.diags_array(rng.uniform(5, 50, len(ends))) @ incidence
    laplacian, load, shares = (
        (incidence.T @ flow).tocsc(),
        rng.uniform(0.2, 1, buses),
        rng.dirichlet(np.full(generators, 3.0)),
    )
    # The lines can carry any load if the generators share it in proportion, so every member is feasible.
    factors, rating = splu(laplacian[1:, 1:]), rng.uniform(0.5, 3, len(ends))
    for first in range(0, len(ends), CHUNK):
        lines = slice(first, first + CHUNK)
        effects = np.pad(factors.solve(flow[lines, 1:].T.toarray()), ((1, 0), (0, 0)))  # Of power put in at each bus.
        by_load = ((sites @ shares) @ effects - effects) * load[:, None]
        rating[lines] += LEVELS[1] * (np.abs(by_load.sum(0)) + NOISE * np.abs(by_load).sum(0))
    none = sp.csr_array((len(ends), generators))
    A = sp.block_array([[sites, -laplacian], [none, flow], [none, -flow]], format="csr")
    angles = np.r_[0.0, np.full(buses - 1, np.inf)]
    curvature = rng.uniform(0.1, 1, generators) * (rng.random(generators) < 0.6)
    Q, c = sp.diags_array(np.r_[curvature, np.zeros(buses)]), np.r_[rng.uniform(10, 40, generators), np.zeros(buses)]
    lower, upper = np.r_[np.zeros(generators), -angles], np.r_[1.5 * load.sum() * shares, angles]
    base = data_of(QP(Q, c, A, np.r_[load, -rating, -rating], lower, upper, np.arange(A.shape[0]) >= buses))

    def make(rng: np.random.Generator) -> QP:
        demand = load * rng.uniform(*LEVELS) * rng.uniform(1 - NOISE, 1 + NOISE, buses)
        return wrap(base._replace(b=np.concatenate([demand, base.b[buses:]])))

    return Family(make, count, seed)
