"""The lazy sequence that every generator returns."""

from collections.abc import Callable, Sequence
from typing import overload

import numpy as np
import scipy.sparse as sp

from l2qp.problem.qp import QP
from l2qp.solver.settings import check_count


class Family(Sequence[QP]):
    """`count` problems, each built by `make` from a random generator of its own. Nothing is kept in memory."""

    def __init__(self, make: Callable[[np.random.Generator], QP], count: int = 100, seed: int = 0) -> None:
        self._make, self._seed = make, check_count("seed", seed, 0)
        self._members = range(check_count("count", count, 0))

    def __len__(self) -> int:
        return len(self._members)

    @overload
    def __getitem__(self, index: int) -> QP: ...

    @overload
    def __getitem__(self, index: slice) -> "Family": ...

    def __getitem__(self, index: int | slice) -> "QP | Family":
        if isinstance(index, slice):
            part = Family(self._make, 0, self._seed)
            part._members = self._members[index]
            return part
        return self._make(np.random.default_rng([self._seed, 1, self._members[index]]))

    def __repr__(self) -> str:
        return f"<Family of {len(self)} problems>"


def shared_generator(seed: int) -> np.random.Generator:
    """The source of what all members have in common."""
    return np.random.default_rng([check_count("seed", seed, 0), 0])


def random_pattern(rng: np.random.Generator, rows: int, columns: int, density: float) -> sp.csr_array:
    """Ones, each present with probability `density`. Drawing the gaps between them takes linear time and memory."""
    size, expected = rows * columns, rows * columns * density
    places = np.cumsum(rng.geometric(density, int(expected + 8 * expected**0.5) + 16)) - 1
    places = places[: np.searchsorted(places, size)]
    indptr = np.searchsorted(places, columns * np.arange(rows + 1))
    arrays = np.ones(len(places)), (places % columns).astype(np.int32), indptr.astype(np.int32)
    return sp.csr_array(arrays, shape=(rows, columns))


def with_values(pattern: sp.csr_array, values: np.ndarray) -> sp.csr_array:
    return sp.csr_array((values, pattern.indices, pattern.indptr), shape=pattern.shape)
