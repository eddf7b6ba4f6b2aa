"""Earlier problems of a stream: a short sketch of each one's vectors, and the working set that solved it."""

import numpy as np

from l2qp.jit import Signs, Table32, Vector, Vector32, helper, lean_kernel
from l2qp.problem.data import Data

PARTS = (0, 96, 192, 208, 224)  # Where the sketches of c, b, l and u begin and end.
WIDTH = PARTS[-1]
MAX_PROBLEMS = 2000


@helper
def _add_up(v: Vector, out: Vector32) -> None:
    run = -(-len(v) // len(out))
    for k in range(len(out)):
        total = 0.0
        for j in range(k * run, min(k * run + run, len(v))):
            total += v[j] if abs(v[j]) < 1e15 else 0.0
        out[k] = total


@lean_kernel
def _fill_sketch(c: Vector, b: Vector, l: Vector, u: Vector, out: Vector32) -> None:
    for part, v in enumerate((c, b, l, u)):
        _add_up(v, out[PARTS[part] : PARTS[part + 1]])


def sketch_of(data: Data) -> Vector32:
    """Sums over runs of entries. They keep what moves many entries together, and average out the rest."""
    sketch = np.empty(WIDTH, np.float32)
    _fill_sketch(data.c, data.b, data.l, data.u, sketch)
    return sketch


@lean_kernel
def _fill_distances(sketches: Table32, sketch: Vector32, scales: Vector32, out: Vector32) -> None:
    for k in range(len(sketch)):
        if scales[k]:
            values, center, scale = sketches[k], sketch[k], scales[k]
            for member in range(len(out)):
                out[member] += ((values[member] - center) * scale) ** 2


def distances(sketches: Table32, count: int, sketch: Vector32, scales: Vector32) -> Vector32:
    """Squared, to the first so many columns of `sketches`."""
    out = np.zeros(count, np.float32)
    _fill_distances(sketches, sketch, scales, out)
    return out


def scales_of(sketches: Table32) -> Vector32:
    """Each of the four vectors counts alike, whatever its units. What never varies is skipped."""
    variances = sketches.var(1, dtype=float) * (sketches.min(1) < sketches.max(1))
    spreads = np.repeat(np.sqrt(np.add.reduceat(variances, PARTS[:-1])), np.diff(PARTS))
    return np.divide(1, spreads, out=np.zeros(WIDTH), where=variances > 1e-60).astype(np.float32)


def central(active: np.ndarray) -> int:
    """Which of these active sets differs least from the others. Their majority may contradict itself."""
    varying = active[:, active.any(0) != active.all(0)]
    return int(np.abs(varying - varying.mean(0)).sum(1).argmin())


class History:
    """The latest problems, so that a stream that drifts or jumps is followed."""

    def __init__(self, size: int, most_bytes: float) -> None:
        capacity = int(min(MAX_PROBLEMS, max(most_bytes / (size + 4 * WIDTH), 1)))
        self._sketches, self.working_sets = np.empty((WIDTH, capacity), np.float32), np.empty((capacity, size), np.int8)
        self.count, self.scales = 0, np.zeros(WIDTH, np.float32)

    def __len__(self) -> int:
        return min(self.count, len(self.working_sets))

    def distances(self, sketch: Vector32) -> Vector32:
        return distances(self._sketches, len(self), sketch, self.scales)

    @property
    def size_in_bytes(self) -> int:
        return self._sketches.nbytes + self.working_sets.nbytes

    @property
    def last(self) -> int:
        return (self.count - 1) % len(self.working_sets)

    def latest(self, count: int) -> np.ndarray:
        return self.working_sets[(self.last - np.arange(min(count, len(self)))) % len(self.working_sets)]

    def begin_with(self, sketches: Table32, working_sets: np.ndarray) -> None:
        self.count = count = min(len(working_sets), len(self.working_sets))
        self._sketches[:, :count], self.working_sets[:count] = sketches[:, -count:], working_sets[-count:]
        self.scales = scales_of(sketches)

    def add(self, sketch: Vector32, working_set: Signs) -> None:
        place = self.count % len(self.working_sets)
        self._sketches[:, place], self.working_sets[place] = sketch, working_set
        self.count += 1
        if self.count & (self.count - 1) == 0 or not place:  # At each doubling, and each time round.
            self.scales = scales_of(self._sketches[:, : len(self)])
