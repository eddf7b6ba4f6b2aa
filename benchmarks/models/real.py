"""Streams of problems built from public data. docs/benchmarks/learning.md describes them and credits the data."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

import l2qp
from benchmarks.common.tables import data_folder
from l2qp.problem.qp import data_of, wrap

DAYS = 500  # Of returns in one estimate.


class Stream(NamedTuple):
    member: Callable[[int], l2qp.QP]
    count: int
    dense: bool  # Whether a user would hold its matrices as dense arrays.


@functools.cache
def arrays(name: str) -> dict[str, np.ndarray]:
    return dict(np.load(data_folder() / "families" / f"{name}.npz"))


@functools.cache
def grid(buses: int) -> l2qp.QP:
    """A DC power flow without its load. The variables are the generators' outputs, then the angles."""
    case, bus = arrays(f"grid{buses}"), sp.eye_array(buses, format="csr")
    across = bus[case["src"]] - bus[case["dst"]]
    susceptances = case["x"] / np.hypot(case["r"], case["x"]) ** 2
    flows = sp.diags_array(susceptances) @ across
    by_angle = np.sort([susceptances * case["angmin"], susceptances * case["angmax"]], 0)
    limits = np.r_[-np.minimum(by_angle[1], case["rate"]), np.maximum(by_angle[0], -case["rate"])]
    A = sp.block_array(
        [[None, -flows], [None, flows], [bus[case["gen_bus"]].T, -across.T @ flows], [None, bus[case["ref"]]]]
    )
    b, open_ = np.r_[limits, np.zeros(buses + len(case["ref"]))], np.full(buses, np.inf)
    Q, c = sp.diags_array(np.pad(2 * case["c2"], (0, buses))), np.pad(case["c1"], (0, buses))
    return l2qp.QP(Q, c, A, b, np.r_[case["pmin"], -open_], np.r_[case["pmax"], open_], np.arange(len(b)) < len(limits))


def loaded(buses: int, shares: np.ndarray) -> l2qp.QP:
    case, data = arrays(f"grid{buses}"), data_of(grid(buses))
    b, first = data.b.copy(), 2 * len(case["src"])
    b[first : first + buses] = shares * case["load"] + case["shunt"]
    return wrap(data._replace(b=b))


def sampled(buses: int, k: int) -> l2qp.QP:
    rng = np.random.default_rng([buses, k])
    return loaded(buses, rng.uniform(0.8, 1.1) * rng.uniform(0.9, 1.1, buses))


def hourly(buses: int, k: int) -> l2qp.QP:
    levels = [np.interp(year[k], [year.min(), year.max()], [0.8, 1.1]) for year in arrays("rts_load")["mw"].T]
    _, areas = np.unique(arrays(f"grid{buses}")["area"], return_inverse=True)
    return loaded(buses, np.take(levels, areas % 3) * np.random.default_rng([buses, k, 1]).uniform(0.98, 1.02, buses))


def markowitz(assets: int, k: int) -> l2qp.QP:
    days = arrays("sp500")["returns"][k : k + DAYS, :assets].astype(float)
    risk = np.cov(days.T) * (0.9 + 0.1 * np.eye(assets))
    return l2qp.QP(2520 * risk, -252 * days.mean(0), np.ones(assets), 1, 0, 0.05, I_y=False)


@functools.cache
def blur() -> tuple[np.ndarray, l2qp.QP]:
    taps = np.triu(np.tril(np.ones((28, 28)), 4), -4) / 8
    return taps, l2qp.QP(10 * np.kron(taps @ taps, taps @ taps), np.zeros(784), l=0, u=1)


def deblur(k: int) -> l2qp.QP:
    taps, base = blur()
    picture = taps @ arrays("mnist")["images"][k] @ taps / 255 + np.random.default_rng([784, k]).normal(
        0, 1e-3, (28, 28)
    )
    return wrap(data_of(base)._replace(c=0.01 - 10 * (taps @ picture @ taps).ravel()))


def control(name: str, k: int) -> l2qp.QP:
    run = arrays(name)
    l, u = (np.where(np.abs(run[key][k]) > 1e14, run[key][k] * 1e9, run[key][k]) for key in ("lb", "ub"))
    if "A" not in run:
        return l2qp.QP((run["H"] + run["H"].T) / 2, run["g"][k], l=l, u=u)
    A, b = np.vstack([-run["A"], run["A"]]), np.r_[-run["ubA"][k], run["lbA"][k]]
    return l2qp.QP((run["H"] + run["H"].T) / 2, run["g"][k], A[b > -1e14], b[b > -1e14], l, u)


def kinematics(name: str, k: int) -> l2qp.QP:
    run = arrays(name)
    return l2qp.QP(run["P"][k], run["q"][k], -run["G"][k], -run["h"][k])


def tracking(k: int, horizon: int = 40, step: float = 0.1) -> l2qp.QP:
    """A generated problem: a car, linearised along a winding path, with limits on its offset and on its inputs.

    The states are the errors in position, heading and speed. The inputs are the errors in curvature and acceleration.
    """
    times, rng = step * (k + np.arange(horizon)), np.random.default_rng(k // 10)
    speeds, headings = 5 + 2 * np.sin(0.31 * times), 0.3 + np.sin(0.23 * times)
    moves = np.tile(np.eye(4), (horizon, 1, 1))
    moves[:, :2, 2] = step * speeds[:, None] * np.c_[-np.sin(headings), np.cos(headings)]
    moves[:, :2, 3] = step * np.c_[np.cos(headings), np.sin(headings)]
    pushes = sp.block_diag([sp.csr_array(step * np.array([[0, 0], [0, 0], [speed, 0], [0, 1]])) for speed in speeds])
    chain = sp.eye_array(4 * horizon) - sp.block_diag([*map(sp.csr_array, moves)]) @ sp.eye_array(4 * horizon, k=-4)
    first = np.pad(moves[0] @ (0.9 ** (k % 10) * rng.uniform(-1, 1, 4) * [0.5, 0.5, 0.05, 0.5]), (0, 4 * horizon - 4))
    limits = np.r_[np.tile([1.5, 1.5, 0.3, 2], horizon), np.tile([0.05, 0.5], horizon)]
    Q = sp.diags_array(np.r_[np.tile([1, 1, 0.5, 0.1], horizon), np.tile([1, 0.1], horizon)])
    return l2qp.QP(Q, np.zeros(6 * horizon), sp.hstack([chain, -pushes]), first, -limits, limits, False)


LARGE = {
    "opf500": Stream(functools.partial(sampled, 500), 1000, False),
    "opf2000": Stream(functools.partial(sampled, 2000), 1000, False),
    "opf2000_hourly": Stream(functools.partial(hourly, 2000), 8784, False),
    "opf10000_hourly": Stream(functools.partial(hourly, 10000), 8784, False),
    "markowitz100": Stream(functools.partial(markowitz, 100), 2018, True),
    "markowitz431": Stream(functools.partial(markowitz, 431), 2018, True),
    "mnist_deblur": Stream(deblur, 5000, True),
}
TRACKING = Stream(tracking, 300, False)
SMALL = {
    name: Stream(functools.partial(kinematics if name.startswith("ik") else control, name), count, True)
    for name, count in {
        "chain80": 101,
        "chain80w": 101,
        "crane": 921,
        "diesel": 600,
        "ik_draco3": 150,
        "ik_dual_ur3": 150,
    }.items()
}
