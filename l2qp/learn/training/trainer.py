"""Training for problems that are solved in their scaled form: read, place the family, descend, and tune."""

import dataclasses
import math
import os
import warnings
from collections.abc import Callable, Iterable

import numpy as np
import torch

from l2qp.distributed import CPU, MAX
from l2qp.errors import ProblemError
from l2qp.learn.active_sets import ActiveSets
from l2qp.learn.model import Model, predictor_of
from l2qp.learn.network import PdqpNet, initial_member_weights, initial_weights
from l2qp.learn.pattern import fit_pattern, majority
from l2qp.learn.predictor import Predictor
from l2qp.learn.report import Checkpoint
from l2qp.learn.shapes import network_shapes
from l2qp.learn.training.active_sets import GuessValidation, learn_active_sets
from l2qp.learn.training.base import READING, Training
from l2qp.learn.training.descent import Descent, endless
from l2qp.learn.training.loss import UNKNOWN, Stage
from l2qp.learn.training.members import Share, Split, make_groups, read_members, split
from l2qp.learn.training.plan import Plan
from l2qp.learn.training.search import Search, search_seconds
from l2qp.learn.training.trials import Scored, Validation, WeightFit, pilot_points
from l2qp.machine.devices import fallback_note
from l2qp.problem.data import Data
from l2qp.problem.qp import QP
from l2qp.reduce.prepared import Prepared

# Shares of the time limit. Descent gets what the others leave.
ACTIVE_SETS, PILOTS, PROBES, ONE_VALIDATION = 0.3, 0.15, 0.05, 0.02
GUESSING_LAYERS = 6  # Beside a hundred changes to the working set, they cost little.
CHECKPOINTS = 6
GAIN = 1.15  # A prediction is more than its counted work, as it empties the cache.
LAYERS, SPECIALIZED_LAYERS = 4, 2  # A specialised network starts near the answer, where inference must be cheapest.
# Of the descent, for the dense path alone: where few components explain the family, and where they do not.
PATH_SHARE, LEAST_PATH_SHARE = 0.6, 0.2
RESIDUAL_SHARE = 0.4  # Of the rest, for the residuals alone, where no finish needs the active set.
PATH_BATCH_WORK, BATCH_WORK = 3e6, 3e5


class ScaledTraining(Training):
    def __init__(self, plan: Plan, began: float) -> None:
        super().__init__(plan, began)
        self.best: Predictor | None = None
        self.members: Split[Prepared] = Split([], [], [])
        self._scored: list[Scored] = []
        self._least_work = math.inf
        self._searched = 0  # How many of those, from the first, have had their search.
        self._active_sets: ActiveSets | None = None
        self._guesses: GuessValidation | None = None
        self._labels: dict[int, np.ndarray] = {}  # The members' active sets, if the network is trained to guess them.
        self._continues = False  # Whether the first predictor is a given one, whose weight head is already fitted.

    @property
    def held_out(self) -> list[Data]:
        return [member.original for member in self.members.test]

    def model(self) -> Model:
        assert self.best is not None
        return Model(self.best, tuple(self.history), self._seconds_in_all(), active_sets=self._best_active_sets())

    def _run(self, problems: Iterable[QP]) -> None:
        plan, ranks = self.plan, self.plan.ranks
        members = read_members(problems, lambda: bool(ranks.agree(self.elapsed() > self._seconds(READING))))
        if len(set(ranks.combine([len(members), -len(members)], MAX) * [1, -1])) > 1:
            raise ProblemError("the ranks were given different numbers of problems; each must be given them all")
        self.members = split(members, plan.validation, self.rng)
        self._bar.set_postfix_str("solving them")
        self._learn_active_sets()
        self.best, members, path_share = self._first_predictor(self.members.training)
        self.best, self.has_model = predictor_of(self.shared(self.model())), True
        if ranks.leads:
            self._begin_validation(self.best, members)
        self._descend_where_possible(members, self._stages(path_share))

    def _begin_validation(self, first: Predictor, members: list[Prepared]) -> None:
        plan = self.plan
        if plan.path is not None and not os.path.exists(plan.path):  # An older model stays until one is validated.
            self._save()
        self._weight_fit = WeightFit(members, first, plan.settings, self._seconds(PROBES))
        self._validation: Validation | GuessValidation = (
            self._guesses
            if self._guesses and self._labels
            else Validation(self.members.validation, plan.settings, self._seconds(ONE_VALIDATION))
        )
        self._solve_seconds = self._validation.longest_solve
        # Runs that are cut short cannot judge between two weights, so then the probes' is taken.
        as_given = self._continues and self._validation.sees_the_end
        self._checkpoint(first if as_given else self._weight_fit.fitted(first))
        # A given model has had its search, so new checkpoints need theirs to compete with it.
        self._searched = int(as_given and plan.steps != 0)

    def _descend_where_possible(self, members: list[Prepared], stages: dict[Stage, float]) -> None:
        """If the GPU of device="auto" fails, a lone process goes on from its best checkpoint on the CPU."""
        ranks = self.plan.ranks
        if ranks.device_note:
            warnings.warn(f"l2qp.train: {ranks.device_note}", RuntimeWarning, stacklevel=4)
        try:
            return self._descend(members, stages, ranks.device)
        except RuntimeError as error:
            may_fall_back = ranks.size == 1 and ranks.device != CPU
            ranks.device_note = fallback_note(error, self.plan.device if may_fall_back else ranks.device)
            ranks.device = CPU
        self._descend_where_possible(members, stages)

    def _learn_active_sets(self) -> None:
        """The leader alone solves, and tells the others what it found."""
        plan, ranks, members = self.plan, self.plan.ranks, self.members.training
        if not (plan.specialize and plan.settings.allows_working_set):
            return
        states = np.full((len(members) * ranks.leads, members[0].original.n + members[0].original.m), UNKNOWN, np.int8)
        if ranks.leads:
            self._active_sets, solved = learn_active_sets(members, plan.settings, self._seconds(ACTIVE_SETS))
            if active_sets := self._active_sets:
                self._guesses = GuessValidation(
                    active_sets, self.members.validation, plan.settings, 2 * self._seconds(ONE_VALIDATION)
                )
                for k, place in enumerate(solved if active_sets.fits(members[0].original) else ()):
                    states[place] = active_sets.working_set_of(k)
        if not ranks.agree(self._guesses is not None and self._guesses.is_clear_win and (states != UNKNOWN).any()):
            return
        for member, state in zip(
            members, np.frombuffer(ranks.share(states.tobytes()), np.int8).reshape(len(members), -1), strict=True
        ):
            kept = np.concatenate([member.presolve.columns, member.presolve.rows])
            self._labels[id(member)] = state[kept] if len(kept) == len(state) else np.full(kept.sum(), UNKNOWN, np.int8)

    def _best_active_sets(self) -> ActiveSets | None:
        """With the guess that took the least work, or None if the loop takes less from the network's point."""
        if self._active_sets is None or self._guesses is None:
            return None
        guess, work, network = self._guesses.plain_guess, self._guesses.plain_work, self._least_work
        if self._labels and GAIN * network < work:
            guess, work = "network", network
        rival = math.inf if self._labels else min(network, 1.0)  # Without labels, the network was scored by the loop.
        return dataclasses.replace(self._active_sets, guess=guess) if work < rival else None

    def _first_predictor(self, members: list[Prepared]) -> tuple[Predictor, list[Prepared], float]:
        """The predictor to start from, the members that it fits, and the share of the descent for its dense path."""
        plan = self.plan
        given = predictor_of(plan.model) if plan.model else None
        if given and given.pattern and plan.specialize:
            fitting = [member for member in members if given.pattern.fits(member.scaled)]
            if 2 * len(fitting) > len(members):
                self._keep_held_out(given)
                self._continues = True
                given = dataclasses.replace(given, unrolled=given.unrolled or plan.layers is not None)
                return given, fitting, 0.0 if given.unrolled else PATH_SHARE
        alike = majority(members) if plan.specialize else []
        layers = plan.layers or (GUESSING_LAYERS if self._labels else SPECIALIZED_LAYERS if alike else LAYERS)
        weights = given.weights if given else initial_weights(layers, self.rng)
        weights = {name: weights[name].astype(np.float32) for name in network_shapes(len(weights["beta"]))}
        if not alike:
            self._continues = given is not None and given.pattern is None
            return given if given and self._continues else Predictor(weights), members, 0.0
        pattern, explained = fit_pattern(alike, pilot_points(alike, self._seconds(PILOTS) if plan.ranks.leads else 0.0))
        own = initial_member_weights(pattern.n, pattern.m, len(pattern.data_basis), self.rng)
        weights |= {name: own[name].astype(np.float32) for name in own}
        predictor = Predictor(weights, pattern, eager=True, unrolled=plan.layers is not None)
        self._keep_held_out(predictor)
        return predictor, alike, PATH_SHARE if explained else LEAST_PATH_SHARE

    def _keep_held_out(self, predictor: Predictor) -> None:
        """Validate only on members that the predictor's pattern fits."""
        assert predictor.pattern is not None
        fitting = [member for member in self.members.validation if predictor.pattern.fits(member.scaled)]
        fallback = next(member for member in self.members.training if predictor.pattern.fits(member.scaled))
        self.members = self.members._replace(validation=fitting or [fallback])

    def _stages(self, path_share: float) -> dict[Stage, float]:
        """Each with the share of the descent at which it ends."""
        ends = {Stage.PATH: path_share} if path_share else {}
        if self.plan.settings.polish:
            return ends | {Stage.WHOLE: 1.0}
        return ends | {Stage.WHOLE: 1 - RESIDUAL_SHARE * (1 - path_share), Stage.RESIDUALS: 1.0}

    def _progress(self) -> Callable[[], float]:
        """The share of the descent that is done, from now on."""
        plan, began = self.plan, self.elapsed()
        span = self._left_before_report() - (search_seconds(self._validation) if plan.ranks.leads else 0)
        span = max(span, 0.5 * self._left_before_report())

        def progress() -> float:
            by_time = (self.elapsed() - began) / span if span > 0 else 1.0
            return plan.ranks.agree(by_time if plan.steps is None or by_time >= 1 else self.step / max(plan.steps, 1))

        return progress

    def _descend(self, members: list[Prepared], stages: dict[Stage, float], device: torch.device) -> None:
        assert self.best is not None
        plan, pattern, progress = self.plan, self.best.pattern, self._progress()
        network = PdqpNet(self.best.weights, pattern.spread if pattern else None, device=device)
        for stage, last in stages.items():
            if stage != Stage.RESIDUALS:  # Which goes on with the batches of the stage before it.
                work = PATH_BATCH_WORK if stage == Stage.PATH or self._labels else BATCH_WORK
                groups = make_groups(members, work, plan.batch_size, plan.ranks.size)
                shares = endless(
                    [Share(group, pattern, device, plan.ranks, self._labels) for group in groups], self.rng
                )
            descent = Descent(network, shares, stage, plan.learning_rate, plan.ranks)
            first = min(progress(), last)
            for mark in np.linspace(first, last, 1 + CHECKPOINTS // len(stages))[1:]:
                losses = []
                while (done := progress()) < mark and plan.steps != 0:
                    losses.append(descent.step((done - first) / (last - first)))
                    self.step += 1
                    self._bar.update(min(done, 1.0) - self._bar.n)
                weights = network.weights()
                if losses and plan.ranks.leads and all(np.isfinite(array).all() for array in weights.values()):
                    unrolled = stage != Stage.PATH or plan.layers is not None
                    candidate = dataclasses.replace(self.best, weights=weights, unrolled=unrolled)
                    loss = float(np.mean(losses[len(losses) // 2 :]))
                    self._checkpoint(self._weight_fit.fitted(candidate), loss, stage.name.lower())
            # How the finish should open depends on the stage. Without a finish, one search at the end will do.
            if (fresh := self._scored[self._searched :]) and (plan.settings.polish or last == 1):
                del self._scored[self._searched :]
                search = Search(self._validation.choose(fresh), self._validation, self._left_before_report)
                self._keep(search.run())
                self._searched += 1

    def _checkpoint(self, predictor: Predictor, loss: float = math.nan, stage: str = "") -> None:
        self._keep(self._validation.score(predictor, self._left_before_report()), loss, stage)

    def _keep(self, scored: Scored, loss: float = math.nan, stage: str = "") -> None:
        self._scored.append(scored)
        self.history.append(Checkpoint(self.step, self.elapsed(), loss, scored.work, stage))
        self.best, work, _ = self._validation.choose(self._scored)
        self._least_work = work
        self._save()
        self._bar.set_postfix_str(f"step {self.step}, solver work {work:.2f} of a cold start's")
