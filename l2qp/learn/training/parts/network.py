"""Training PDQP-Net: place the family, descend on the loss, and find how the solver should take up the prediction."""

import dataclasses
import math
import warnings
from collections.abc import Callable

import numpy as np
import torch

from l2qp.distributed import CPU
from l2qp.learn.model import predictor_of
from l2qp.learn.network import PdqpNet, initial_member_weights, initial_weights
from l2qp.learn.pattern import fit_pattern, majority
from l2qp.learn.predictor import Predictor
from l2qp.learn.shapes import network_shapes
from l2qp.learn.training.base import GAIN, Training
from l2qp.learn.training.descent import Descent, endless
from l2qp.learn.training.loss import Stage
from l2qp.learn.training.members import Share, make_groups
from l2qp.learn.training.parts.active_sets import ActiveSetPart, GuessValidation
from l2qp.learn.training.search import Search, search_seconds
from l2qp.learn.training.trials import Scored, Validation, WeightFit, pilot_points
from l2qp.machine.devices import fallback_note
from l2qp.reduce.prepared import Prepared

# Shares of the time limit. Descent gets what the others leave.
PILOTS, PROBES, ONE_VALIDATION = 0.15, 0.05, 0.02
MOST_PILOTS, MOST_PILOTS_WITH_FINISH = 16, 48  # With a finish, they also show which rows and variables are in doubt.
GUESSING_LAYERS = 6  # Beside a hundred changes to the working set, they cost little.
CHECKPOINTS = 6
LAYERS, SPECIALIZED_LAYERS = 4, 2  # A specialised network starts near the answer, where inference must be cheapest.
# Of the descent, for the dense path alone: where few components explain the family, and where they do not.
PATH_SHARE, LEAST_PATH_SHARE = 0.6, 0.2
RESIDUAL_SHARE = 0.4  # Of the rest, for the residuals alone, where no finish needs the active set.
PATH_BATCH_WORK, BATCH_WORK = 3e6, 3e5


class NetworkPart:
    """Where the members' active sets have paid, the network is trained to guess them, and is validated on that."""

    def __init__(self, training: Training, active_sets: ActiveSetPart) -> None:
        self._training, self.plan, self._active_sets = training, training.plan, active_sets
        self._members, self._labels = training.prepared, active_sets.labels
        self._scored: list[Scored] = []
        self._searched = 0  # How many of those, from the first, have had their search.
        self._continues = False  # Whether the first predictor is a given one, whose weight head is already fitted.

    def train(self) -> None:
        training = self._training
        training.predictor, members, path_share = self._first_predictor(self._members.training)
        self.best = training.predictor = predictor_of(training.shared(training.model()))
        training.has_model = True
        if self.plan.ranks.leads:
            self._begin_validation(self.best, members)
        self._descend_where_possible(members, self._stages(path_share))

    def _begin_validation(self, first: Predictor, members: list[Prepared]) -> None:
        plan, training, guesses = self.plan, self._training, self._active_sets.guesses
        training.begin_saving()
        self._weight_fit = WeightFit(members, first, plan.settings, training.seconds(PROBES))
        self._validation: Validation | GuessValidation = (
            guesses
            if guesses and self._labels
            else Validation(self._members.validation, plan.settings, training.seconds(ONE_VALIDATION))
        )
        training.solve_seconds = max(training.solve_seconds, self._validation.longest_solve)
        # Runs that are cut short cannot judge between two weights, so then the probes' is taken.
        as_given = self._continues and self._validation.sees_the_end
        self._checkpoint(first if as_given else self._weight_fit.fitted(first))
        # A given model has had its search, so new checkpoints need theirs to compete with it.
        self._searched = int(as_given and plan.steps != 0)
        if first.pattern and self._validation.polish and not self._continues:  # So that checkpoints meet their finish.
            (search := self._search(self._scored[0])).choose_first_method()
            self._keep(search.best)

    def _search(self, scored: Scored) -> Search:
        return Search(scored, self._validation, self._training.left_before_report)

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

    def _first_predictor(self, members: list[Prepared]) -> tuple[Predictor, list[Prepared], float]:
        """The predictor to start from, the members that it fits, and the share of the descent for its dense path."""
        plan = self.plan
        given = predictor_of(plan.model) if plan.model else None
        if given and given.pattern and plan.specialize:
            fitting = [member for member in members if given.pattern.fits(member.scaled)]
            if 2 * len(fitting) > len(members):
                self._keep_held_out(given)
                self._continues = True
                given = dataclasses.replace(given, pays=True, unrolled=given.unrolled or plan.layers is not None)
                return given, fitting, 0.0 if given.unrolled else PATH_SHARE
        alike = majority(members) if plan.specialize else []
        layers = plan.layers or (GUESSING_LAYERS if self._labels else SPECIALIZED_LAYERS if alike else LAYERS)
        weights = given.weights if given else initial_weights(layers, self._training.rng)
        weights = {name: weights[name].astype(np.float32) for name in network_shapes(len(weights["beta"]))}
        if not alike:
            self._continues = given is not None and given.pattern is None
            return given if given and self._continues else Predictor(weights), members, 0.0
        count = MOST_PILOTS_WITH_FINISH if plan.settings.polish and not self._labels else MOST_PILOTS
        pilots = pilot_points(alike, count, self._training.seconds(PILOTS) if plan.ranks.leads else 0.0)
        pattern, explained = fit_pattern(alike, pilots)
        own = initial_member_weights(pattern.n, pattern.m, len(pattern.data_basis), self._training.rng)
        weights |= {name: own[name].astype(np.float32) for name in own}
        predictor = Predictor(weights, pattern, eager=True, unrolled=plan.layers is not None)
        self._keep_held_out(predictor)
        return predictor, alike, PATH_SHARE if explained else LEAST_PATH_SHARE

    def _keep_held_out(self, predictor: Predictor) -> None:
        """Validate only on members that the predictor's pattern fits."""
        assert predictor.pattern is not None
        fitting = [member for member in self._members.validation if predictor.pattern.fits(member.scaled)]
        fallback = next(member for member in self._members.training if predictor.pattern.fits(member.scaled))
        self._members = self._members._replace(validation=fitting or [fallback])

    def _stages(self, path_share: float) -> dict[Stage, float]:
        """Each with the share of the descent at which it ends."""
        ends = {Stage.PATH: path_share} if path_share else {}
        if self.plan.settings.polish:
            return ends | {Stage.WHOLE: 1.0}
        return ends | {Stage.WHOLE: 1 - RESIDUAL_SHARE * (1 - path_share), Stage.RESIDUALS: 1.0}

    def _progress(self) -> Callable[[], float]:
        """The share of the descent that is done, from now on."""
        plan, began = self.plan, self._training.elapsed()
        span = self._training.left_before_report() - (search_seconds(self._validation) if plan.ranks.leads else 0)
        span = max(span, 0.5 * self._training.left_before_report())

        def progress() -> float:
            by_time = (self._training.elapsed() - began) / span if span > 0 else 1.0
            return plan.ranks.agree(
                by_time if plan.steps is None or by_time >= 1 else self._training.step / max(plan.steps, 1)
            )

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
                    [Share(group, pattern, device, plan.ranks, self._labels) for group in groups], self._training.rng
                )
            descent = Descent(network, shares, stage, plan.learning_rate, plan.ranks)
            first = min(progress(), last)
            for mark in np.linspace(first, last, 1 + CHECKPOINTS // len(stages))[1:]:
                losses = []
                while (done := progress()) < mark and plan.steps != 0:
                    losses.append(descent.step((done - first) / (last - first)))
                    self._training.count_step(done)
                weights = network.weights()
                if losses and plan.ranks.leads and all(np.isfinite(array).all() for array in weights.values()):
                    unrolled = stage != Stage.PATH or plan.layers is not None
                    candidate = dataclasses.replace(self.best, weights=weights, unrolled=unrolled)
                    loss = float(np.mean(losses[len(losses) // 2 :]))
                    self._checkpoint(self._weight_fit.fitted(candidate), loss, stage.name.lower())
            if descent.skipped:
                message = (
                    f"l2qp.train: {descent.skipped} gradient steps were left out, as their gradient was not finite"
                )
                warnings.warn(f"{message}; a lower learning_rate may help", RuntimeWarning, stacklevel=6)
            # How the finish should open depends on the stage. Without a finish, one search at the end will do.
            if (fresh := self._scored[self._searched :]) and (plan.settings.polish or last == 1):
                del self._scored[self._searched :]
                self._keep(self._search(self._validation.choose(fresh)).run())
                self._searched += 1

    def _checkpoint(self, predictor: Predictor, loss: float = math.nan, stage: str = "") -> None:
        self._keep(self._validation.score(predictor, self._training.left_before_report()), loss, stage)

    def _keep(self, scored: Scored, loss: float = math.nan, stage: str = "") -> None:
        training = self._training
        self._scored.append(scored)
        training.note_checkpoint(scored.work, stage, loss)
        self.best, work, _ = self._validation.choose(self._scored)
        training.active_sets = self._active_sets.best(work)
        # Solves that were all cut short say nothing against it, and nor does the work of guessing.
        pays = GAIN * work < 1 or not self._validation.sees_the_end
        training.predictor = self.best if pays else dataclasses.replace(self.best, pays=False)
        training.save()
        training.show(f"step {training.step}, solver work {work:.2f} of a cold start's")
