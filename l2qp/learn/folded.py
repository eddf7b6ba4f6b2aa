"""The parts of a model for folded problems, as the arrays of a model file, as a prediction, and in words."""

from typing import Any

import numpy as np

from l2qp.jit.kernels import now
from l2qp.learn.storage import Arrays
from l2qp.problem.qp import QP
from l2qp.solver.learned import Directions, Learned, Weights
from l2qp.solver.run.start import Point
from l2qp.solver.settings import Settings
from l2qp.solver.task import Task

PARTS: dict[str, Any] = {"weights": Weights, "directions": Directions}  # By their names in a file and in `Learned`.
RETIRED = ("wide", "narrow", "spreads")  # Parts of earlier releases. They stay with their model, but are not run.
ROLES, MOST_STEPS = 3, 1_000_000


def to_arrays(learned: Learned) -> tuple[Arrays, dict[str, Any]]:
    parts, retired = {name: part for name in PARTS if (part := getattr(learned, name))}, learned.retired or {}
    arrays = {
        f"folded_{name}_{field}": array for name, part in parts.items() for field, array in part._asdict().items()
    }
    names = [*parts, *sorted({name.split("_")[1] for name in retired})]
    return arrays | retired, {"roles": learned.roles.tolist(), "parts": names}


def from_arrays(arrays: Arrays, config: dict[str, Any]) -> Learned:
    parts = {
        name: PARTS[name]._make(arrays[f"folded_{name}_{field}"] for field in PARTS[name]._fields)
        for name in config["parts"]
        if name not in RETIRED
    }
    if "narrow" in config["parts"]:  # A schedule of weights. Those of its middle stand in for it.
        middle, steps = arrays["folded_narrow_weights"][:, -2], arrays["folded_narrow_knots"][-1:]
        parts.setdefault("weights", Weights(middle, steps))
    for name, part in parts.items():
        if not (all(map(_is_sound, part)) and _fits(part)):
            raise ValueError(f"its {name} have the wrong shape, or are out of range")
    retired = {name: array for name, array in arrays.items() if name.startswith(tuple(f"folded_{r}_" for r in RETIRED))}
    return Learned(np.array(config["roles"], bool).reshape(2 * ROLES), **parts, retired=retired or None)


def _is_sound(array: np.ndarray) -> bool:
    return array.dtype.kind == "f" and array.size > 0 and bool(np.isfinite(array).all())


def _fits(part: Weights | Directions) -> bool:
    if isinstance(part, Weights):
        return (part.logarithms.shape, part.steps.shape) == ((ROLES,), (1,)) and 0 < part.steps[0] <= MOST_STEPS
    has_shape = part.vectors.ndim == 2 and part.eigenvalues.shape == (len(part.vectors) + 1,)
    return has_shape and bool((part.eigenvalues > 0).all())


@np.errstate(all="ignore")
def predict(learned: Learned, qp: QP, device: Any) -> tuple[Point, float] | None:
    """Also the primal weight. With a `device`, PyTorch takes the steps. None if it has no weights for it."""
    from l2qp.solver.iterating import folded

    settings = Settings(device=device or "cpu", backend="torch" if device else "numba")
    task = Task(qp, settings, now())
    point = folded.predict(task.fold_problem(), task.run, learned)
    return point and (point, task.run.weight)


def describe(learned: Learned) -> list[str]:
    return [
        *([f"learned weights for {learned.weights.steps[0]:.0f} steps"] if learned.weights else []),
        *([f"{len(learned.directions.vectors)} stiff directions"] if learned.directions else []),
    ]
