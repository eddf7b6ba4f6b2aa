"""Learning a family's active sets by solving its members, and scoring guesses by the work that follows them."""

import dataclasses
import math
from collections import Counter
from collections.abc import Iterator

import numpy as np

from l2qp.jit import Signs
from l2qp.jit.kernels import now
from l2qp.learn.active_sets import ActiveSets, digest_of
from l2qp.learn.predictor import Predictor
from l2qp.learn.training.base import Training
from l2qp.learn.training.loss import UNKNOWN
from l2qp.learn.training.trials import MAX_ITERATIONS, Scored, trial
from l2qp.problem.projections import guessed_active_set
from l2qp.reduce.prepared import Prepared
from l2qp.solver.plan.pivoting import SMALL_STAKE, WARM_BUDGET, cold_budget, is_small
from l2qp.solver.run.clock import Clock
from l2qp.solver.settings import Settings
from l2qp.solver.working_set.base import Allowance, Base
from l2qp.solver.working_set.engine import Engine
from l2qp.solver.working_set.gradient_guess import gradient_guess_work
from l2qp.solver.working_set.guesses import SEARCH_WORK
from l2qp.solver.working_set.history import central, distances, scales_of, sketch_of
from l2qp.solver.working_set.regularization import regularization_at

LEARNING, VALIDATION = 0.3, 0.04  # Shares of the time limit.
NETWORK_HANDICAP = 1.15  # A prediction is more than its counted work, as it empties the cache.
FOLDED_RIVAL = 0.5  # Of a cold solve's work. That of the working-set method leaves out more than that of the steps.
MAJORITY = 0.8  # Of the members must have one shape.
# Beyond this many more failures than successes, the working-set method does not suit a small family, or a large one.
MAX_FAILURES, MAX_DEAR_FAILURES = 6, 2
MAX_CANDIDATES = 1200  # The Schur complement is square in them, and a stateless solve copies it.
FIRST_BUDGETS = 2  # While the Schur complement grows, a member may take this many times the usual budget.
MAX_CASES = 24
CLEAR_WIN = 0.2  # Of a cold solve's work. No start brings the loop below this.
PREPARING = 4e5  # What presolve and scaling add to a prediction, when the matrices are known.


def is_dear(cold_work: float) -> bool:
    return WARM_BUDGET * cold_work > SMALL_STAKE


class ActiveSetPart:
    """The leader alone solves, and tells the other ranks what it found."""

    def __init__(self, training: Training) -> None:
        self._training = training
        self._found: ActiveSets | None = None
        self.guesses: GuessValidation | None = None
        self.labels: dict[int, np.ndarray] = {}  # The members' active sets, if the network is to guess them.

    def train(self) -> None:
        training, plan, ranks = self._training, self._training.plan, self._training.plan.ranks
        has_cones = any(data.has_cones for part in training.members for data in part)
        if has_cones or not (plan.specialize and plan.settings.allows_working_set):
            return
        is_alone = training.learned is not None  # For folded problems no network follows, and no other rank takes part.
        members, held_out, _ = training.prepare(together=False) if is_alone else training.prepared
        states = np.full((len(members) * ranks.leads, members[0].original.n + members[0].original.m), UNKNOWN, np.int8)
        if ranks.leads:
            self._found, solved = learn_active_sets(members, plan.settings, training.seconds(LEARNING))
            if found := self._found:
                self.guesses = GuessValidation(found, held_out, plan.settings, training.seconds(VALIDATION))
                for k, place in enumerate(solved if found.fits(members[0].original) else ()):
                    states[place] = found.working_set_of(k)
        if is_alone and self.guesses:
            training.note_checkpoint(self.guesses.plain_work, "active sets")
            training.active_sets = self.best(FOLDED_RIVAL)
            training.save()
        elif not is_alone and ranks.agree(
            bool(self.guesses and self.guesses.is_clear_win and (states != UNKNOWN).any())
        ):
            self._share_labels(members, states)

    def _share_labels(self, members: list[Prepared], states: np.ndarray) -> None:
        states = np.frombuffer(self._training.plan.ranks.share(states.tobytes()), np.int8).reshape(len(members), -1)
        for member, state in zip(members, states, strict=True):
            kept = np.concatenate([member.presolve.columns, member.presolve.rows])
            self.labels[id(member)] = state[kept] if len(kept) == len(state) else np.full(kept.sum(), UNKNOWN, np.int8)

    def best(self, network_work: float) -> ActiveSets | None:
        """With the guess that took the least work, or None if the other methods take less from the network's point."""
        if self._found is None or self.guesses is None:
            return None
        guess, work = self.guesses.plain_guess, self.guesses.plain_work
        if self.labels and NETWORK_HANDICAP * network_work < work:
            guess, work = "network", network_work
        rival = math.inf if self.labels else min(network_work, 1.0)
        return dataclasses.replace(self._found, guess=guess) if work < rival else None


def learn_active_sets(
    members: list[Prepared], settings: Settings, seconds: float
) -> tuple[ActiveSets | None, list[int]]:
    """Also returns the places of the members whose working sets are kept, in their order."""
    shape, count = Counter((member.original.n, member.original.m) for member in members).most_common(1)[0]
    if count < max(2, MAJORITY * len(members)):
        return None, []
    deadline, settings = now() + seconds, dataclasses.replace(settings, time_limit=None, verbose=False)
    engine, states, points, failures, budget = None, [], [], 0, 0.0
    solved: list[int] = []
    for place in _tour(members, shape):
        member = members[place]
        data = member.original
        if now() > deadline or failures > (MAX_DEAR_FAILURES if is_dear(budget) else MAX_FAILURES) + len(solved):
            break
        if engine and engine.solve(data, engine.propose(data), now()):
            if engine.outcome.is_infeasible:
                continue
            solved.append(place)
            states.append(engine.working_set.copy())
            points.append(engine.bases.current.space.point.astype(np.float32))
            continue
        failures += 1
        run, _ = trial(member, dataclasses.replace(settings, max_iter=MAX_ITERATIONS), None, deadline - now())
        if run.solved and run.best:
            budget = max(run.whole_work, 0.8 * budget, cold_budget(data.n, data.nnz) if is_small(data) else 0.0)
            engine = engine or Engine(
                data, settings, Base.new(data, regularization_at(data, run.best.x, run.best.y)), 0.0
            )
            engine.take_solution(data, run.best.x, run.best.y, FIRST_BUDGETS * WARM_BUDGET * budget)
    if engine is None or len(solved) < max(failures, 2):
        return None, []
    return _summary([members[k] for k in solved], np.array(states), points, engine, budget), solved


def _tour(members: list[Prepared], shape: tuple[int, int]) -> Iterator[int]:
    """The members of this shape, from the most central one, each followed by the nearest of the rest.

    The work of a solve follows its distance from the last one, so many more are solved in the time.
    """
    places = [k for k, member in enumerate(members) if (member.original.n, member.original.m) == shape]
    sketches = np.stack([sketch_of(members[k].original) for k in places], 1)
    scales, here, left = scales_of(sketches), sketches.mean(1), list(range(len(places)))
    while left:
        k = left.pop(int(distances(sketches, len(places), here, scales)[left].argmin()))
        here = sketches[:, k].copy()
        yield places[k]


def _summary(members: list[Prepared], states: np.ndarray, points: list, engine: Engine, budget: float) -> ActiveSets:
    center, data = central(states != 0), members[0].original
    differences = np.count_nonzero((states != 0) != (states[center] != 0), axis=0)
    doubtful = np.flatnonzero((states != states[center]).any(0))
    doubtful = doubtful[np.argsort(-differences[doubtful], kind="stable")].astype(np.int32)
    active_sets = ActiveSets(
        usual=states[center].copy(),
        point=points[center].astype(float),
        metric=np.array(engine.bases.regularization or np.empty((0, data.n))),
        doubtful=doubtful,
        states=np.ascontiguousarray(states[:, doubtful]),
        sketches=np.stack([sketch_of(member.original) for member in members], 1),
        table=np.empty((0, 0)),
        digest=None,
        budget=budget,
        guess="usual",
    )
    base = active_sets.new_base(data)
    fixed = all(member.original.Q is data.Q and member.original.A is data.A for member in members)
    if not (fixed and base.factor_ahead(data, Allowance(Clock(None)))):
        return active_sets
    count = min(len(doubtful), MAX_CANDIDATES)
    base.add_candidates(data, doubtful[:count])
    return dataclasses.replace(
        active_sets, table=base.space.schur.matrix[:count, :count].copy(), digest=digest_of(data)
    )


class GuessValidation:
    """Scores a guess by the working-set method's counted work on held-out members, relative to a cold solve.

    It stands in for `Validation` while the network is trained for its guesses, with nothing for a search to vary.
    """

    polish = sees_the_end = False
    longest_solve = 0.0

    def __init__(self, active_sets: ActiveSets, members: list[Prepared], settings: Settings, seconds: float) -> None:
        self._active_sets, self._settings = active_sets, dataclasses.replace(settings, time_limit=None)
        self._cases: list[Prepared] = []
        began = now()
        kinds = ["usual", "nearest"] + ["descent"] * (gradient_guess_work(members[0].original) < math.inf)
        works = [[math.inf] * len(kinds)]
        for member in [member for member in members if active_sets.fits(member.original)][:MAX_CASES]:
            if not self._cases or now() < began + seconds:
                self._cases.append(member)
                works.append([self._work(member, kind) for kind in kinds])
        self.seconds = (now() - began) / len(kinds)
        self.plain_work, self.plain_guess = min(zip(np.mean(works[1:] or works, 0), kinds, strict=True))

    @property
    def is_clear_win(self) -> bool:
        """Whether the network should be trained for this method. With small fixed matrices, any guess pays."""
        is_cheap = self._active_sets.digest is not None and not is_dear(self._active_sets.budget)
        return self.plain_work < (WARM_BUDGET if is_cheap else CLEAR_WIN)

    def _work(self, member: Prepared, kind: str, guess: Signs | None = None) -> float:
        """A member that the method gives up costs its budget, and then the loop's."""
        data = member.original
        engine = self._active_sets.engine(data, self._settings, now(), lambda _: None)
        engine.guesses.by_gradient = kind == "descent" and gradient_guess_work(data) < math.inf
        answer = engine.solve(data, self._active_sets.nearest_working_set(data) if kind == "nearest" else guess, now())
        if answer is None:
            return 1 + WARM_BUDGET
        work = engine.outcome.work
        return (
            work + {"nearest": SEARCH_WORK, "descent": gradient_guess_work(data)}.get(kind, 0)
        ) / self._active_sets.budget

    def choose(self, candidates: list[Scored]) -> Scored:
        return min(candidates, key=lambda scored: scored.work)

    def score(self, predictor: Predictor, seconds: float, rival: float = math.inf) -> Scored:
        deadline, works = now() + seconds, []
        for member in self._cases:
            if now() > deadline or not (predictor.pattern and predictor.pattern.fits(member.scaled)):
                return Scored(predictor)
            with np.errstate(all="ignore"):
                guess = guessed_active_set(member.original, *member.to_original(*predictor.start(member).point))
            works.append(
                self._work(member, "network", guess)
                + (predictor.work(member.scaled) + PREPARING) / self._active_sets.budget
            )
        return Scored(predictor, float(np.mean(works)), 0.0)
