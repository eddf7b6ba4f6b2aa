"""Which working set a solve starts from: the last one, an earlier problem's, a model's, or that of gradient steps."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from l2qp.jit import Signs, Table32, Vector32
from l2qp.problem.data import Data
from l2qp.solver.working_set.bases import BASE_WORK
from l2qp.solver.working_set.gradient_guess import Envelope, envelope_of, gradient_guess_work, take_gradient_steps
from l2qp.solver.working_set.history import History, sketch_of
from l2qp.solver.working_set.kernel.workspace import Outcome, Workspace

SEARCH_WORK = 60_000  # Of a search of the history, which is therefore kept only while solves pivot for longer.
NEARER = 0.5  # Of the squared distance to the last problem, for an earlier one to give the guess instead.
AVERAGED_SOLVES = 8  # For the usual pivoting work.


class Prior(NamedTuple):
    """What a trained model knows of the stream."""

    predict: Callable[[Data], Signs | None]  # None leaves the working set as it is.
    problems: Callable[[], tuple[Table32, np.ndarray] | None]  # Their sketches and working sets, if worth a search.
    beats_nearest: bool  # Whether the prediction is a better guess than the nearest problem's working set.


class Guesses:
    def __init__(self, size: int, most_bytes: float, prior: Prior | None = None, by_gradient: bool = False) -> None:
        self._size, self._most_bytes, self._prior = size, most_bytes, prior
        self.by_gradient = by_gradient
        self.history: History | None = None
        self.is_from_model = False  # Of the last guess.
        self.is_idle = prior is None and not by_gradient  # Whether there is no need to ask for one.
        self._solves, self._usual_pivoting = 0, 0.0
        self._sketch: Vector32 | None = None  # Of the present problem, if it was needed.
        self._envelope: Envelope | None = None
        self._before_gradient: Signs | None = None

    def propose(self, data: Data, last: Data, working_set: Signs) -> Signs | None:
        """None leaves it to the last working set, or to `guess_by_gradient`."""
        prior = self._prior
        self._solves += 1
        self.is_from_model = prior is not None and (self._solves == 1 or self.by_gradient)
        if prior and self._solves == 2:  # Not at the first, so that a single solve does not pay for it.
            self._begin_history(prior, last, working_set)
        if self.by_gradient:
            return None
        if prior and self._solves == 1:
            return prior.predict(data)
        if self._usual_pivoting <= SEARCH_WORK or (nearest := self._nearest(data)) is None:
            return None
        self.is_from_model = prior is not None
        return prior.predict(data) if prior and prior.beats_nearest else nearest

    def _begin_history(self, prior: Prior, last: Data, working_set: Signs) -> None:
        if problems := prior.problems():
            self.history, self._usual_pivoting = History(self._size, self._most_bytes), 2.0 * SEARCH_WORK
            self.history.begin_with(*problems)
            self.history.add(sketch_of(last), working_set)

    def _nearest(self, data: Data) -> Signs | None:
        """The working set of an earlier problem that is clearly nearer than the last one, if there is any."""
        if (history := self.history) is None:
            return None
        self._sketch = sketch_of(data)
        distances = history.distances(self._sketch)
        place = distances.argmin()
        return history.working_sets[place] if distances[place] < NEARER * distances[history.last] else None

    def guess_by_gradient(self, data: Data, space: Workspace) -> None:
        """So few changes are left after this that new factors cost less than a Schur complement would."""
        self._before_gradient = space.working_set.copy()
        self._envelope = self._envelope or envelope_of(data.Q)
        take_gradient_steps(self._envelope, data.c, data.l, data.u, space.working_set, space.point)
        space.state.is_factored = space.state.has_image = False

    def note_new_matrices(self, data: Data) -> None:
        self._envelope = None
        self.by_gradient = self.by_gradient and gradient_guess_work(data) < np.inf

    def note_failure(self, data: Data, work_for_gradient: float) -> None:
        self._sketch = self._before_gradient = None
        self.by_gradient, self.is_idle = gradient_guess_work(data) < work_for_gradient, False

    def learn(self, data: Data, working_set: Signs, outcome: Outcome, had_guess: bool) -> bool:
        """From a solve that succeeded. Returns whether it went into the history."""
        if self.by_gradient:
            self.by_gradient = had_guess or self._has_moved_far(data, working_set)
            return False
        # What this solve would have taken without a search. If it had a guess, that is taken to have paid.
        pivot_work, sketch, self._sketch = outcome.pivot_work, self._sketch, None
        unguided = max(pivot_work, 2 * SEARCH_WORK) if had_guess else pivot_work + outcome.work // 8
        self._usual_pivoting += (unguided - self._usual_pivoting) / AVERAGED_SOLVES
        is_cheap = self._usual_pivoting <= SEARCH_WORK
        self.is_idle = is_cheap and (self._prior is None or self._solves >= 2)
        if is_cheap:
            return False
        self.by_gradient = not data.m and pivot_work > BASE_WORK and pivot_work > gradient_guess_work(data)
        if self.history is None:
            self.history = History(self._size, self._most_bytes)
        self.history.add(sketch_of(data) if sketch is None else sketch, working_set)
        return True

    def _has_moved_far(self, data: Data, working_set: Signs) -> bool:
        """Whether pivoting from the last working set would have cost a good part of the gradient steps."""
        free = data.n - np.count_nonzero(working_set)
        changes = np.count_nonzero(self._before_gradient != working_set)
        return bool(changes * free * data.n > gradient_guess_work(data) / 4)
