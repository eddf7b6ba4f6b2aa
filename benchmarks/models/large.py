"""Families of large problems from public data, written in cvxpy. docs/benchmarks/large.md describes them.

Members from `UNSEEN` on are never trained on. Their pictures come from photographs that no earlier member uses.
"""

import functools

import cvxpy as cp
import numpy as np
import qpsolvers
import scipy.sparse as sp

from benchmarks.models import real

UNSEEN, UNSEEN_PHOTOS = 1000, 2
SMOOTHING, TRANSPORT_WEIGHT, SPARSITY = 0.06, 0.01, 0.3


def picture(k: int, side: int, reduction: int = 1, which: int = 0) -> np.ndarray:
    """A random square of a photograph, turned at random, with grey values from 0 to 1."""
    photos, rng, width = [*real.arrays("photos").values()], np.random.default_rng([k, side, which]), side * reduction
    pool = photos[:UNSEEN_PHOTOS] if k >= UNSEEN else photos[UNSEEN_PHOTOS:]
    windows = np.lib.stride_tricks.sliding_window_view(pool[(k + which) % len(pool)], (width, width))
    square = windows[tuple(rng.integers(windows.shape[:2]))].reshape(side, reduction, side, reduction)
    return np.rot90(square.mean(axis=(1, 3)) / 255, rng.integers(4))


def measured(k: int, exact: np.ndarray, noise: float) -> np.ndarray:
    return np.random.default_rng(k).normal(exact, noise)


def differences(X: cp.Expression) -> list[cp.Expression]:
    return [cp.diff(X, axis=axis) for axis in (0, 1)]


def total_variation(X: cp.Expression) -> cp.Expression:
    return sum(cp.sum(cp.abs(part)) for part in differences(X))


def noisy_picture(k: int, side: int = 256) -> np.ndarray:
    return measured(k, picture(k, side), 0.1)


def denoise(k: int, side: int = 256) -> cp.Problem:
    X = cp.Variable((side, side))
    return cp.Problem(cp.Minimize(cp.sum_squares(X - noisy_picture(k, side)) / 2 + SMOOTHING * total_variation(X)))


def deblur(k: int, side: int = 128, width: int = 5) -> cp.Problem:
    average = sum(sp.eye_array(side - width + 1, side, k=shift) for shift in range(width)) / width
    blur, X = sp.kron(average, average, "csr"), cp.Variable((side, side))
    error = blur @ X.flatten("C") - measured(k, blur @ picture(k, side, 2).ravel(), 0.01)
    return cp.Problem(cp.Minimize(cp.sum_squares(error) / 2 + 1e-3 * total_variation(X)), [X >= 0, X <= 1])


@functools.cache
def scanner(side: int, views: int) -> tuple[sp.csr_array, np.ndarray]:
    """Parallel rays, each pixel shared between the two nearest. Also which pixels lie in the field of view."""
    places, angles = np.indices((side, side)).reshape(2, -1) - (side - 1) / 2, np.arange(views) * np.pi / views
    detectors = int(1.42 * side) + 2
    position = np.c_[np.cos(angles), np.sin(angles)] @ places + (detectors - 1) / 2
    nearest = np.floor([position, position + 1]).astype(int)
    rays, pixels = np.broadcast_arrays(nearest + detectors * np.arange(views)[:, None], np.arange(side**2))
    matrix = sp.csr_array(((1 - np.abs(nearest - position)).ravel(), (rays.ravel(), pixels.ravel())))
    matrix.eliminate_zeros()
    return matrix[np.diff(matrix.indptr) > 0], np.linalg.norm(places, axis=0) < 0.45 * side


def tomography(k: int, side: int = 128, views: int = 45) -> cp.Problem:
    (rays, is_seen), X = scanner(side, views), cp.Variable((side, side))
    error = rays @ X.flatten("C") - measured(k, rays @ (is_seen * picture(k, side, 2).ravel()), 0.3)
    return cp.Problem(cp.Minimize(cp.sum_squares(error) + 5 * sum(map(cp.sum_squares, differences(X)))), [X >= 0])


def transport_data(k: int, side: int = 24) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The supplies, the demands, and the squared distances between pixels."""
    squares = np.subtract.outer(*[np.arange(side) / side] * 2) ** 2
    distances = (squares[:, None, :, None] + squares[None, :, None, :]).reshape(side**2, -1)
    supply, demand = (picture(k, side, 8, which).ravel() + 0.01 for which in (0, 1))
    return supply / supply.mean(), demand / demand.mean(), distances


def transport(k: int) -> cp.Problem:
    supply, demand, distances = transport_data(k)
    moved = cp.Variable(distances.shape, nonneg=True)
    cost = cp.sum(cp.multiply(distances, moved)) + TRANSPORT_WEIGHT * cp.sum_squares(moved)
    return cp.Problem(cp.Minimize(cost), [moved.sum(axis=1) == supply, moved.sum(axis=0) == demand])


def heating(k: int, side: int = 32) -> cp.Problem:
    rod = (side + 1) ** 2 * (2 * sp.eye_array(side) - sp.eye_array(side, k=1) - sp.eye_array(side, k=-1))
    conduction = functools.reduce(sp.kronsum, [rod] * 3).tocsr()
    target = np.linspace(picture(k, side, 8, 1), picture(k, side, 8), side).ravel()
    temperature, power = cp.Variable(target.size), cp.Variable(target.size)
    cost = cp.sum_squares(temperature - target) + 1e-5 * cp.sum_squares(power)
    return cp.Problem(cp.Minimize(cost), [conduction @ temperature == power, power >= -60, power <= 60])


def dispatch_day(k: int, hours: int = 24) -> cp.Problem:
    hour, count = real.grid(2000), len(real.arrays("grid2000")["c1"])
    sides = np.transpose([real.hourly(2000, (k * hours + h) % 8784).b for h in range(hours)])
    x, limits = cp.Variable((hour.n, hours)), hour.I_y
    output, least, most = x[:count], hour.l[:count, None], hour.u[:count, None]
    cost = cp.sum(hour.Q.diagonal()[:count] / 2 @ cp.square(output) + hour.c[:count] @ output)
    network = [hour.A[~limits] @ x == sides[~limits], hour.A[limits] @ x >= sides[limits]]
    ramps = cp.abs(cp.diff(output, axis=1)) <= 0.15 * most
    return cp.Problem(cp.Minimize(cost), [*network, output >= least, output <= most, ramps])


def cvar(k: int, days: int = 2000) -> cp.Problem:
    returns = real.arrays("sp500")["returns"].astype(float)
    forecast, count = returns[5 * k % 2000 :][:500].mean(axis=0), returns.shape[1]
    weights, threshold = cp.Variable(count), cp.Variable()
    tail = threshold + cp.sum(cp.pos(-returns[:days] @ weights - threshold)) / (0.05 * days)
    cost = tail - 5 * forecast @ weights + 0.05 * cp.sum_squares(weights - 1 / count)
    return cp.Problem(cp.Minimize(cost), [weights.sum() == 1, weights >= 0, weights <= 0.05])


def lasso_data(k: int, count: int = 3000) -> tuple[sp.csr_array, np.ndarray]:
    """Some digits as columns, and another one."""
    images = real.arrays("mnist")["images"]
    return sp.csr_array(images[:count].reshape(count, -1).T / 255), images[count + k].ravel() / 255


def lasso(k: int) -> cp.Problem:
    digits, wanted = lasso_data(k)
    x = cp.Variable(digits.shape[1])
    return cp.Problem(cp.Minimize(cp.sum_squares(digits @ x - wanted) / 2 + SPARSITY * cp.norm1(x)))


FAMILIES = {f.__name__: f for f in (denoise, deblur, tomography, transport, heating, dispatch_day, cvar, lasso)}


def as_arrays(problem: cp.Problem) -> qpsolvers.Problem:
    """What cvxpy hands to every QP solver."""
    data = problem.get_problem_data(cp.OSQP)[0]
    rows = [(sp.csc_matrix(data[M]), data[v]) if len(data[v]) else (None, None) for M, v in ("FG", "Ab")]
    return qpsolvers.Problem(sp.csc_matrix(data["P"]), data["q"], *rows[0], *rows[1])
