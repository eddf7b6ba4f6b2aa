"""The working-set method over a stream of problems. It learns as it goes, and decides everything by counted work."""

import contextlib
import threading

import numpy as np

from l2qp.jit import Signs, Table, Table32, Vector, Vector32
from l2qp.linalg.sparse import Csr
from l2qp.optimality.active import active_set
from l2qp.problem.data import Data
from l2qp.problem.projections import clamp
from l2qp.solver.clock import Clock, Stop
from l2qp.solver.result import Result
from l2qp.solver.settings import Settings
from l2qp.solver.working_set import rounds
from l2qp.solver.working_set.descent import Envelope, can_descend, descend, descent_work, envelope_of
from l2qp.solver.working_set.face import SLICE, Face, is_dense, solve_in_kernel
from l2qp.solver.working_set.members import Members, central, sketch_of
from l2qp.solver.working_set.metric import metric_at, with_ties_released
from l2qp.solver.working_set.workspace import (
    FACTORED,
    HAS_IMAGE,
    NEW_Q,
    POINT,
    WORK,
    size_in_bytes,
)

COLD_VARIABLES, COLD_ROWS = 400, 2000  # Up to this size, a problem with a dense Q needs no guess.
COLD_WORK = 4_000_000  # What such a problem may take beyond a few factorisations and a hundred products.
SETTLED_WORK = 1_000_000  # A solve that takes more is no longer small beside the interpreter.
BUDGET = 2.0  # Times the loop's work, as what goes into the table also serves later solves.
MAX_FACES = 4
FACE_WORK = 2e6  # What the interpreter adds to making one.
SEARCH_WORK = 40_000  # Members are remembered while solves pivot for longer than a search among them takes.
NEARER = 0.5  # Of the squared distance to the previous member, for another one to take its place as the guess.
REVIEW, NEARER_FACE = 8, 0.7  # So often the face is compared with a central one, which must be nearer by this factor.
MEMBERS_SHARE = 0.25  # Of the memory limit.
LONGEST_REST = 64  # After each failure the method sits out twice as many solves, up to this many.


Point = tuple[Vector, Vector, Vector]


def is_small(data: Data) -> bool:
    return len(data.c) <= COLD_VARIABLES and len(data.b) <= COLD_ROWS and is_dense(data)


def cold_budget(data: Data) -> float:
    return COLD_WORK + 100 * data.nnz + data.n**3 / 4


class Engine:
    """For problems of one shape. `faces[0]` holds the last solution and its working set."""

    def __init__(
        self, data: Data, settings: Settings, metric: Table | None, budget: float, face: Face | None = None
    ) -> None:
        self.settings, self.metric, self.budget = settings, metric, budget
        self.faces = [face or Face.new(data, metric)]
        self.members: Members | None = None
        self.sketch: Vector32 | None = None  # Of the last problem, if it was needed.
        self._data, self.shape = data, (len(data.c), len(data.b))
        self._envelope: tuple[Csr, Envelope] | None = None
        self._learned = self._pivot_work = 0  # The latter since the last review.
        self._usual_pivoting = 0.0
        self._most_bytes = (1 - MEMBERS_SHARE) * settings.memory_limit
        self.rest_left = self._next_rest = 0  # In problems.
        self._limits = settings.limits
        self.is_warm = self.descends = self._needs_metric = False
        self._has_ties = metric is not None and bool(metric[2].any())
        self._ties_wait = self._next_ties_wait = 0

    @property
    def state(self) -> Signs:
        return self.faces[0].space.state

    @property
    def size_in_bytes(self) -> int:
        return self._face_bytes() + (self.members.size_in_bytes if self.members is not None else 0)

    def _face_bytes(self) -> int:
        return sum(size_in_bytes(face.space) for face in self.faces)

    def take_solution(self, data: Data, result: Result, work: float) -> None:
        """Go on from what the loop found for this much work."""
        self.budget = max(BUDGET * work, 0.8 * self.budget)
        if self._needs_metric:
            self.metric, self._needs_metric = metric_at(data, result.x, result.y, definite=False), False
            self.faces, self._has_ties = [Face.new(data, self.metric)], self.metric is not None and self.metric[2].any()
        self.start_from(data, result.x, result.y)

    @np.errstate(all="ignore")
    def start_from(self, data: Data, x: Vector, y: Vector) -> None:
        space, self.is_warm, self.sketch = self.faces[0].space, True, None
        x, y = clamp(data, x, y)
        z = data.Q.dot(x) + data.c - data.A.transposed_dot(y)
        space.state[:], space.counts[HAS_IMAGE] = active_set(data, x, y, z), 0
        space.vectors[POINT, : len(x)], space.vectors[POINT, len(x) :] = x, y

    def remembered_guess(self, data: Data) -> Signs | None:
        """The working set of an earlier member that is clearly nearer than the previous one, if there is any."""
        members, self.sketch = self.members, None
        if members is None or self.descends or self._usual_pivoting <= SEARCH_WORK:
            return None
        self.sketch = sketch_of(data)
        distances = members.distances(self.sketch)
        place = distances.argmin()
        return members.states[place] if distances[place] < NEARER * distances[members.last] else None

    def remember(self, sketches: Table32, states: np.ndarray) -> None:
        """Members from elsewhere, among which it is known to pay to search."""
        self.members, self._usual_pivoting = self._new_members(), 2.0 * SEARCH_WORK
        self.members.begin_with(sketches, states)
        self.members.add(sketch_of(self._data), self.state)

    def _new_members(self) -> Members:
        return Members(len(self.state), MEMBERS_SHARE * self.settings.memory_limit)

    def solve(
        self, data: Data, guess: Signs | None, began: float, abandon: threading.Event | None = None
    ) -> tuple[Point, rounds.Outcome] | None:
        """From the guess, or else from the last working set. None if it falls short within its budget."""
        last, self._data = self._data, data
        opening = rounds.BEGIN if self.is_warm else rounds.BEGIN_WITH_BLOCKS
        may_differ = data.Q is not last.Q or data.A is not last.A or data.I_y is not last.I_y
        if may_differ and self._note_matrices(data, last):
            opening = rounds.BEGIN_WITH_BLOCKS
        if self.descends and opening != rounds.BEGIN:
            self.descends = can_descend(data)
        if guess is not None:
            self._choose_face(data, guess, began)
        elif self.descends:
            before, opening = self._descend(data), rounds.BEGIN
        (n, m), (eps_abs, eps_rel, most_changes), budget = self.shape, self._limits, self.budget
        point = x, y, z = np.empty(n), np.empty(m), np.empty(n)
        pause = SLICE if budget > SLICE else int(budget)
        outcome = solve_in_kernel(data, self.faces[0].space, eps_abs, eps_rel, most_changes, opening, pause, x, y, z)
        if outcome[0] != rounds.SOLVED:
            outcome = self._go_on(outcome, data, Clock(self.settings.time_limit, began, abandon), point)
            if outcome[0] != rounds.SOLVED:
                self._recover(outcome[0], data)
                return None
        self._next_rest, self.is_warm = 0, True
        _, _, work, pivot_work = outcome[3]
        if self._has_ties:
            self._release_ties(data, z, began)
        if self.descends:
            self.descends = guess is not None or self._has_moved_far(before, data)
            return point, outcome
        # What this solve would have taken without a search. If it had a guess, that is taken to have paid.
        unguided = pivot_work + work // 8 if guess is None else max(pivot_work, 2 * SEARCH_WORK)
        self._usual_pivoting += (unguided - self._usual_pivoting) / REVIEW
        if self._usual_pivoting > SEARCH_WORK:
            self.descends = not len(data.b) and pivot_work > FACE_WORK and pivot_work > descent_work(data)
            self._learn(data, pivot_work, began)
        return point, outcome

    @property
    def is_settled(self) -> bool:
        """Whether `solve_again` is all that a next problem needs, as no guess or other face would pay."""
        is_simple = len(self.faces) == 1 and not (self.descends or self._has_ties or self.rest_left)
        return self.is_warm and is_simple and self._usual_pivoting <= SEARCH_WORK and self.budget >= SETTLED_WORK

    def solve_again(self, data: Data) -> tuple[Point, rounds.Outcome] | None:
        """With the rows of the last problem, in one call. After None, `solve` goes on where this stopped."""
        space, opening, (n, m) = self.faces[0].space, rounds.BEGIN, self.shape
        if data.Q is not self._data.Q:
            space.counts[NEW_Q], opening = 1, rounds.BEGIN_WITH_BLOCKS
        self._data, x, y, z = data, np.empty(n), np.empty(m), np.empty(n)
        outcome = solve_in_kernel(data, space, *self._limits, opening, SETTLED_WORK, x, y, z)
        return None if outcome[0] else ((x, y, z), outcome)

    def _descend(self, data: Data) -> Signs:
        """So few changes are then left that a new face costs less than a table would. Returns the last working set."""
        space, before = self.faces[0].space, self.state.copy()
        if self._envelope is None or self._envelope[0] is not data.Q:
            self._envelope = data.Q, envelope_of(data.Q)
        descend(self._envelope[1], data.c, data.l, data.u, space.state, space.vectors[POINT])
        space.counts[FACTORED], space.counts[HAS_IMAGE] = -1, 0
        return before

    def _has_moved_far(self, before: Signs, data: Data) -> bool:
        """Whether pivoting from the last working set would have cost a good part of the descent."""
        free = data.n - np.count_nonzero(self.state)
        return bool(np.count_nonzero(before != self.state) * free * data.n > descent_work(data) / 4)

    def _recover(self, status: int, data: Data) -> None:
        """A failure leaves the working set and the point anywhere, so go back to the face."""
        space = self.faces[0].space
        space.state[:], space.vectors[POINT], space.counts[HAS_IMAGE] = space.held * (space.state | 1), 0.0, 0
        self._needs_metric |= status == rounds.SINGULAR
        self.descends = status == rounds.PAUSED and descent_work(data) < self.budget / 2
        if status == rounds.FAILED:  # The table may be to blame.
            space.counts[FACTORED] = -1

    def rest(self) -> None:
        """After a problem that the loop solved and this method did not, so that such failures cost a bounded share."""
        self.rest_left, self._next_rest = self._next_rest, min(2 * self._next_rest or 1, LONGEST_REST)

    def _go_on(self, outcome: rounds.Outcome, data: Data, clock: Clock, point: Point) -> rounds.Outcome:
        face, most_bytes = self.faces[0], self._most_bytes
        try:
            while face.space.counts[WORK] < self.budget and face.supply(
                outcome[0], data, clock, self.budget, most_bytes
            ):
                clock.tick()
                pause = int(min(self.budget, face.space.counts[WORK] + SLICE))
                outcome = solve_in_kernel(data, face.space, *self._limits, rounds.RESUME, pause, *point)
        except Stop:
            pass
        while len(self.faces) > 1 and self._face_bytes() > most_bytes:
            self.faces.pop()
        return outcome

    def _note_matrices(self, data: Data, last: Data) -> bool:
        new_rows = data.A is not last.A or not (data.I_y is last.I_y or np.array_equal(data.I_y, last.I_y))
        if new_rows or data.Q is not last.Q:
            del self.faces[1:]
            self.faces[0].note_new_matrices(new_rows)
        return new_rows or data.Q is not last.Q

    def _choose_face(self, data: Data, guess: Signs, began: float) -> None:
        """The nearest, or a new one if that costs less than to follow the guess from there."""
        active = guess != 0
        if len(self.faces) > 1:
            self._turn_to(min(self.faces, key=lambda face: np.count_nonzero(face.space.held != active)))
        face = self.faces[0]
        face.space.state[:] = guess
        if face.cost and rounds.departure_work(face.space) > FACE_WORK + face.cost:
            self._make_face(data, guess, began)

    def _make_face(self, data: Data, held: Signs, began: float) -> None:
        """The working set stays as it is."""
        new, state = Face.new(data, self.metric, held), self.state
        with contextlib.suppress(Stop):
            if new.factor_ahead(data, Clock(self.settings.time_limit, began), self.budget, self._most_bytes):
                self._turn_to(new)
                new.space.state[:] = state

    def _release_ties(self, data: Data, z: Vector, began: float) -> None:
        """For the next solve. If their bounds keep coming back, it is tried ever more rarely."""
        assert self.metric is not None
        if (released := with_ties_released(data, self.metric, self.state, z)) is None:
            self._ties_wait = self._next_ties_wait = 0
        elif self._ties_wait:
            self._ties_wait -= 1
        else:
            self._ties_wait = self._next_ties_wait = 2 * self._next_ties_wait + 1
            self._choose_face(data, released, began)

    def _turn_to(self, face: Face) -> None:
        last = self.faces[0]
        if face is not last:
            self.faces = [face, *(other for other in self.faces if other is not face)][:MAX_FACES]
            face.space.vectors[POINT], face.space.counts[HAS_IMAGE] = last.space.vectors[POINT], 0

    def _learn(self, data: Data, pivot_work: int, began: float) -> None:
        if self.members is None:
            self.members = self._new_members()
        self.members.add(sketch_of(data) if self.sketch is None else self.sketch, self.state)
        self._pivot_work, self._learned = self._pivot_work + pivot_work, self._learned + 1
        if self._learned % REVIEW == 0 and self._pivot_work > FACE_WORK:
            self._review_face(data, self.members.latest(min(2 * REVIEW, self._learned)), began)
            self._pivot_work = 0

    def _review_face(self, data: Data, recent: np.ndarray, began: float) -> None:
        """Factor the most central of the recent working sets, once not having it has cost as much as this face did."""
        face, active = self.faces[0], recent != 0
        center = recent[central(active)]
        now, then = (np.count_nonzero(active != held) for held in (face.space.held, center != 0))
        face.regret += self._pivot_work * (1 - then / now) if NEARER_FACE * now > then else 0.0
        in_doubt = np.count_nonzero(active.any(0) != active.all(0))
        if face.regret > FACE_WORK + face.cost + in_doubt * rounds.column_work(face.space):
            face.regret = 0.0
            self._make_face(data, center, began)
