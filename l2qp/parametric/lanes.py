"""A family with its options, and what each thread keeps of it from one batch to the next."""

import dataclasses
import functools
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from l2qp.batch import layered
from l2qp.batch.stacks import MEMBER_PRODUCTS, THREAD_WORK, on_threads
from l2qp.errors import SolveError
from l2qp.gradients.members import Derivatives, Tables
from l2qp.hosts.leaves import Batch, Picks
from l2qp.hosts.parametric import Family, Members
from l2qp.jit import Table
from l2qp.learn.model import Model, metric_of
from l2qp.machine.devices import fallback_note
from l2qp.machine.progress import progress_bar
from l2qp.parametric.batches import Lane, Results, chunk_size, member_of, solve_share, solve_share_by_layers
from l2qp.parametric.tables import AffineProblems
from l2qp.problem.qp import data_of
from l2qp.session import Session
from l2qp.solver.metric.family import Network
from l2qp.solver.result import Status
from l2qp.solver.settings import Settings, refuse_callback

QUIET_SECONDS = 1.0  # A batch that is over by then shows no progress unasked.


class Lanes:
    """Each thread has a fixed share of a batch, so the results do not depend on timing."""

    def __init__(self, family: Family, is_convex: bool, settings: Settings, model: Model | None) -> None:
        self.family, self._is_convex, self.settings, self.model = family, is_convex, settings, model
        self.lock, self.lanes = threading.Lock(), [self.new_lane()]
        self._derivatives: list[Derivatives] = []
        self._maps: AffineProblems | None = None
        self._working_settings, self._device_note = settings, ""  # They change if the GPU fails.

    def __reduce__(self) -> tuple[type, tuple[Family, bool, Settings, Model | None]]:
        """A copy starts afresh."""
        return Lanes, (self.family, self._is_convex, self.settings, self.model)

    def new_lane(self) -> Lane:
        return Lane(Members(self.family, self._is_convex), Session(self.settings, self.model))

    def with_options(self, settings: Settings, model: Model | None) -> "Lanes":
        is_same = model is self.model and settings == self.settings
        return self if is_same else Lanes(self.family, self._is_convex, settings, model)

    def _shares(self, size: int) -> list[range]:
        family = self.family
        work = MEMBER_PRODUCTS * size * (len(family.Q.rows) + len(family.A.rows) + 10 * sum(family.A.shape))
        count = 1 if self.settings.verbose else max(int(min(self.settings.thread_count, size, work // THREAD_WORK)), 1)
        return [range(k * size // count, (k + 1) * size // count) for k in range(count)]

    def solve(self, batch: Batch, variables: list[Picks], progress: bool | None) -> Results:
        refuse_callback(self.settings, "a batch")
        delay = 0 if progress else QUIET_SECONDS
        with self.lock, progress_bar(progress, total=batch.size, unit="QP", delay=delay) as bar:
            try:
                return self._solve(batch, variables, bar.update)
            except RuntimeError as error:
                self._device_note = fallback_note(error, self._working_settings.device)
                self._working_settings = dataclasses.replace(self.settings, device="cpu")
                return self._solve(batch, variables, bar.update)

    def _solve(self, batch: Batch, variables: list[Picks], advance: Callable[[int], Any]) -> Results:
        settings, shares = self.settings, self._shares(batch.size)
        solve: Callable[..., None] = solve_share
        results = Results(batch.size, variables, self.lanes[0].members)
        results.device_note = self._device_note
        if network := self._network_for(batch):
            if not (self._maps and self._maps.system is network.system):
                self._maps = AffineProblems(self.lanes[0].members, network.system)
            solve = functools.partial(solve_share_by_layers, network, self._maps)
            shares = shares if network.system.xp is np else [range(batch.size)]  # PyTorch has its own threads.
        self.lanes += [self.new_lane() for _ in range(len(shares) - len(self.lanes))]
        shared = dataclasses.replace(settings, threads=1, memory_limit=settings.memory_limit / len(shares))
        try:
            for lane in self.lanes[: len(shares)] if len(shares) > 1 else ():
                lane.session.change_settings(shared)
            on_threads(
                len(shares), lambda k, abandon: solve(self.lanes[k], batch, shares[k], results, advance, abandon)
            )
        finally:
            self.lanes[0].session.change_settings(self.settings)
        return results

    def _network_for(self, batch: Batch) -> Network | None:
        if not (batch.size and (metric := metric_of(self.model))):
            return None
        first = data_of(member_of(self.lanes[0], batch.thetas(range(1))[0], 0).qp)
        is_usual = first.m == self.lanes[0].members.rows
        return layered.network_for(metric, self._working_settings, first, batch.size) if is_usual else None

    def solve_for_layer(self, batch: Batch, allow_failure: bool) -> tuple[Table, Table]:
        """x and the multipliers of cvxpy's rows. They are NaN for a member that is not solved, if that is allowed."""
        rows, n = self.family.A.shape
        results = self.solve(batch, [Picks(np.arange(n))], progress=False)
        (x,), multipliers = results.values, results.pick_multipliers(Picks(np.arange(rows)))
        for k in np.flatnonzero(results.status != Status.OPTIMAL):
            if not allow_failure:
                raise SolveError(
                    f"member {k} has no solution to differentiate: its status is {results.status[k]}. "
                    "With allow_failure=True it gets NaN values and zero gradients"
                )
            x[k] = multipliers[k] = np.nan
        return x, multipliers

    def gradients(self, batch: Batch, point: tuple[Table, Table], gradient: tuple[Table, Table]) -> list[np.ndarray]:
        """In each part of the batch, given those in x and the multipliers. A part that is shared gets their sum."""
        found, size = [np.zeros(part.shape) for part in batch.parts], chunk_size(self.family)
        for first in range(0, batch.size, size):
            own, thetas = slice(first, first + size), batch.thetas(range(first, min(first + size, batch.size)))
            x, multipliers, *given = (np.ascontiguousarray(table[own], float) for table in (*point, *gradient))
            tables = Tables._make((thetas, x, multipliers, ~np.isnan(x[:, 0]), *given, np.zeros(thetas.shape)))
            self._fill(tables)
            for total, leaf in zip(found, batch.leaves, strict=True):
                if total.ndim > 1:
                    total[own] = tables.out[:, leaf.first : leaf.end]
                else:
                    total += tables.out[:, leaf.first : leaf.end].sum(0)
        return found

    def _fill(self, tables: Tables) -> None:
        shares = self._shares(len(tables.thetas))
        with self.lock:
            self._derivatives += [Derivatives(self.family) for _ in range(len(shares) - len(self._derivatives))]
            on_threads(len(shares), lambda thread, _: self._derivatives[thread].fill(tables, shares[thread]))
