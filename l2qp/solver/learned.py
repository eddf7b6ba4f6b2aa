"""What training has learned for folded problems. It is plain arrays, so a model loads none of their kernels."""

from typing import Any, NamedTuple

import numpy as np

from l2qp.jit import Mask, Vector

NO_ROLES = np.zeros(6, bool)


class Weights(NamedTuple):
    """Primal weights that are held constant. If the steps have not ended by then, the adaptive rules take over."""

    logarithms: Vector  # For each role of rows, relative to the first guess.
    steps: Vector  # One number: for how many they are held.


class Directions(NamedTuple):
    """Those of the largest curvatures, which limit the step in all others. There is one more eigenvalue than them."""

    vectors: Any
    eigenvalues: Vector


class Learned(NamedTuple):
    """Each part is there only if it paid. The weights serve any size, and the directions need the same matrices."""

    roles: Mask = NO_ROLES  # Which the rows have, and which the variables.
    weights: Weights | None = None
    directions: Directions | None = None
    retired: dict[str, np.ndarray] | None = None  # Arrays of earlier releases, by their names in a file.
