"""What training has learned for folded problems. It is plain arrays, so a model loads none of their kernels."""

from typing import Any, NamedTuple

import numpy as np

from l2qp.jit import Mask, Table, Vector

NO_ROLES = np.zeros(6, bool)


class WideLayers(NamedTuple):
    """Models of 0.4.0 may have these. They never saved work, so they are kept with the model, but not run."""

    weights: Vector  # The logarithm of each role's primal weight, relative to the first guess.
    x_mix: Any  # A row for each channel. The last axis counts the channels that it reads.
    v_mix: Any
    primal: Any
    dual: Any
    extrapolation: Any
    x_readout: Any  # A weight for each channel.
    v_readout: Any


class LearnedSchedule(NamedTuple):
    """The solver's own steps. Their parameters are given at a few knots, and are linear in log(step) between them."""

    knots: Vector
    weights: Table  # For each role of rows, the logarithm of its primal weight, relative to the first guess.
    size: Vector  # A factor for both step sizes.
    extrapolation: Vector
    reflection: Vector
    anchoring: Vector  # The logarithm of the pull towards the anchor, relative to Halpern's.
    period: Vector  # The logarithm of the number of steps between restarts.
    variable_sizes: Vector  # For each role of variables, the logarithm of a factor for their step sizes.
    closing: Vector  # For each role of rows, what the logarithm of its weight gains in the closing steps.
    pace: Table  # Step counts, and the merits of the slowest member there, relative to a cold start's.
    goal: Vector  # One number: the `first_goal` of the method.


class Spreads(NamedTuple):
    """How far each variable usually is from its solution halfway through a solve. Its step size follows that.

    Only models of 0.4.0 have it. Their schedule was trained with it, so it is still used.
    """

    fingerprint: Vector  # Of the matrices.
    factors: Vector


class Directions(NamedTuple):
    """Those of the largest curvatures, which limit the step in all others. There is one more eigenvalue than them."""

    vectors: Any
    eigenvalues: Vector


class Learned(NamedTuple):
    """Each part is there only if it paid. The first two serve any size, and the others need the same matrices."""

    roles: Mask = NO_ROLES  # Which the rows have, and which the variables.
    wide: WideLayers | None = None
    schedule: LearnedSchedule | None = None
    spreads: Spreads | None = None
    directions: Directions | None = None
