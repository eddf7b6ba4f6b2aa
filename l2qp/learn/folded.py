"""The parts of a model for folded problems, as the arrays of a model file, as a prediction, and in words."""

from typing import Any

import numpy as np

from l2qp.jit.kernels import now
from l2qp.learn.storage import Arrays
from l2qp.problem.qp import QP
from l2qp.solver.learned import Directions, Learned, LearnedSchedule, Spreads, WideLayers
from l2qp.solver.settings import Settings
from l2qp.solver.start import Point
from l2qp.solver.task import Carried, Task

# By their names in a file, in the order of `Learned`.
PARTS: dict[str, Any] = {"wide": WideLayers, "narrow": LearnedSchedule, "spreads": Spreads, "directions": Directions}
ROLES, MOST_LAYERS = 3, 1_000_000


def to_arrays(learned: Learned) -> tuple[Arrays, dict[str, Any]]:
    parts = {name: part for name, part in zip(PARTS, learned[1:], strict=True) if part}
    arrays = {
        f"folded_{name}_{field}": array for name, part in parts.items() for field, array in part._asdict().items()
    }
    return arrays, {"roles": learned.roles.tolist(), "parts": [*parts]}


def from_arrays(arrays: Arrays, config: dict[str, Any]) -> Learned:
    parts = {}
    for name in config["parts"]:
        parts[name] = part = PARTS[name]._make(arrays[f"folded_{name}_{field}"] for field in PARTS[name]._fields)
        if [array.shape for array in part] != _shapes(part) or not all(_is_sound(array) for array in part):
            raise ValueError(f"its {name} part has arrays of the wrong shape, or that are not finite")
    learned = Learned(np.array(config["roles"], bool).reshape(2 * ROLES), *map(parts.get, PARTS))
    if not all((array > 0).all() for array in _positive_arrays(learned)):
        raise ValueError("it has step counts, sizes or eigenvalues that are not positive")
    if learned.schedule and learned.schedule.pace[0].max() > MOST_LAYERS:
        raise ValueError(f"it has more than {MOST_LAYERS} layers")
    return learned


def _is_sound(array: np.ndarray) -> bool:
    return array.dtype.kind == "f" and array.size > 0 and bool(np.isfinite(array).all())


def _shapes(part: Any) -> list[tuple[int, ...]]:
    if isinstance(part, WideLayers):
        layers, channels = part.primal.shape
        return [(ROLES,), *[(layers, channels, channels)] * 2, *[(layers, channels)] * 3, *[(channels,)] * 2]
    if isinstance(part, LearnedSchedule):
        knots = max(part.knots.size, 2)
        return [(knots,), (ROLES, knots), *[(knots,)] * 5, (ROLES,), (ROLES,), (2, part.pace.size // 2), (1,)]
    if isinstance(part, Spreads):
        return [(5,), (int(part.fingerprint[0]),)]
    count, size = part.vectors.shape
    return [(count, size), (count + 1,)]


def _positive_arrays(learned: Learned) -> list[np.ndarray]:
    _, _, schedule, spreads, directions = learned
    arrays = [schedule.knots, schedule.pace[0] - 0.5, schedule.pace[1]] if schedule else []
    return arrays + ([spreads.factors] if spreads else []) + ([directions.eigenvalues] if directions else [])


@np.errstate(all="ignore")
def predict(learned: Learned, qp: QP, device: Any) -> tuple[Point, float] | None:
    """Also the primal weight. With a `device`, PyTorch takes the steps. None if the layers are not for this problem."""
    from l2qp.solver import folded

    settings = Settings(device=device or "cpu", backend="torch" if device else "numba")
    task = Task(qp, settings, now(), Carried())
    point = folded.predict(task.folding, task.run, learned)
    return point and (point, task.run.weight)


def describe(learned: Learned) -> list[str]:
    _, wide, schedule, spreads, directions = learned
    return [
        *([f"{len(wide.primal)} wide layers that are not run"] if wide else []),
        *([f"a learned schedule of {schedule.pace[0, -1]:.0f} steps"] if schedule else []),
        *(["a step size for each variable"] if spreads else []),
        *([f"{len(directions.vectors)} stiff directions"] if directions else []),
    ]
