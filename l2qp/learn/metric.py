"""A learned metric as the arrays of a model file, and as a prediction."""

from typing import Any

import numpy as np

from l2qp.learn.storage import Arrays
from l2qp.linalg.sparse import Csr
from l2qp.problem.data import Data
from l2qp.problem.projections import clamp
from l2qp.solver.metric.family import LearnedMetric
from l2qp.solver.metric.problems import Problems, keys_of
from l2qp.solver.metric.start import StartNetwork
from l2qp.solver.metric.system import Metric
from l2qp.solver.run.start import Point

NUMBERS = {"usual_layers": float, "factor_entries": int, "beats_finish": bool}


def to_arrays(learned: LearnedMetric) -> tuple[Arrays, dict[str, Any]]:
    Q, A, cones, weights, is_sided = learned.metric
    arrays = {
        f"{name}_{part}": getattr(matrix, part) for name, matrix in (("Q", Q), ("A", A)) for part in Csr._fields[:3]
    }
    arrays |= {"cones": cones, "weights": weights, "is_sided": is_sided} | learned.start._asdict()
    arrays["out"] = arrays["out"].astype(np.float32)
    return {f"metric_{name}": array for name, array in arrays.items()}, {
        name: getattr(learned, name) for name in NUMBERS
    }


def from_arrays(arrays: Arrays, config: dict[str, Any]) -> LearnedMetric:
    """Kernels trust the indices, so all of them are checked."""

    def take(name: str, kind: type, *shape: int | None) -> np.ndarray:
        array = arrays[f"metric_{name}"]
        has_shape = array.ndim == len(shape) and all(
            want in (None, size) for want, size in zip(shape, array.shape, strict=True)
        )
        _require(array.dtype == kind and has_shape and np.isfinite(array).all(), name)
        return array

    def matrix(name: str, rows: int | None = None) -> Csr:
        indptr, indices = take(f"{name}_indptr", np.int32, rows and rows + 1), take(f"{name}_indices", np.int32, None)
        _require(len(indptr) and indptr[0] == 0 and indptr[-1] == len(indices) and (np.diff(indptr) >= 0).all(), name)
        found = Csr(indptr, indices, take(f"{name}_values", np.float64, len(indices)), n)
        _require(((indices >= 0) & (indices < n)).all() and (np.diff(keys_of(found)) > 0).all(), name)
        return found

    n = len(take("Q_indptr", np.int32, None)) - 1
    Q, A, cones = matrix("Q", n), matrix("A"), take("cones", np.int32, None)
    size = n + A.rows
    metric = Metric(Q, A, cones, take("weights", np.float64, size), take("is_sided", np.bool_, size))
    _require(len(cones) and cones[0] == 0 and (np.diff(cones) > 0).all() and cones[-1] <= A.rows, "cones")
    varying, centers = take("varying", np.int64, None), take("centers", np.float64, None, None)
    features = sum(centers.shape)
    start = StartNetwork(
        mean=take("mean", np.float64, size),
        varying=varying,
        data_mean=take("data_mean", np.float64, len(varying)),
        components=take("components", np.float64, len(varying), centers.shape[1]),
        centers=centers,
        feature_mean=take("feature_mean", np.float64, features),
        out=take("out", np.float32, features, size).astype(float),
    )
    _require(((varying >= 0) & (varying < size + 2 * n + cones[-1])).all(), "varying")
    _require((metric.weights > 0).all() and 0 < config["usual_layers"] < np.inf, "weights")
    return LearnedMetric(metric, start, *(kind(config[name]) for name, kind in NUMBERS.items()))


def _require(holds: Any, name: str) -> None:
    if not holds:
        raise ValueError(f"the {name} of its metric have the wrong shape, or are out of range")


@np.errstate(all="ignore")
def predict(learned: LearnedMetric, members: list[Data], device: Any) -> list[Point]:
    """The start of the layers. With a `device`, PyTorch works it out there."""
    system, start = learned.on(device)
    z = (problems := Problems.of(system, members)).project(t := start.predict(problems))
    x, y = map(system.on_host, (z[:, system.m :], (system.weights * (z - t))[:, : system.m]))
    return [clamp(*member) for member in zip(members, x, y, strict=True)]
