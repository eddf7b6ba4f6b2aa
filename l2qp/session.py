"""A run of solves with the same options. Whatever still holds from one problem is reused for the next."""

import threading
from time import perf_counter
from typing import Any

import numpy as np

from l2qp.learn.model import TOO_SMALL, Model, is_general, predicted_starts, resolve
from l2qp.problem.arrays import as_vector
from l2qp.problem.data import Data
from l2qp.problem.prepared import Prepared, sharing
from l2qp.problem.qp import QP, data_of
from l2qp.problem.residuals import Residuals
from l2qp.problem.sparse import Csr
from l2qp.solver import loop
from l2qp.solver.clock import Clock
from l2qp.solver.log import Log
from l2qp.solver.result import Check, Result, Status
from l2qp.solver.run import Run
from l2qp.solver.settings import Settings, parse_settings
from l2qp.solver.start import Point, Start
from l2qp.solver.working_set.condensed import Condensed, worth_condensing
from l2qp.solver.working_set.dual import GAVE_UP
from l2qp.solver.working_set.small import Small, is_small

TINY = 20  # Variables and rows. Up to this size, not even the caller's own model comes before a working-set method.
CONDENSE_AFTER = 3  # Solves with the same matrices that make it likely that many more will follow.
CONDENSING_SECONDS = 2.0  # A shorter time limit could not be kept while the table is built.
MAX_SHORTFALLS = 3  # In a row, on problems that the loop then solved. After that a working-set method is given up.


def parse_options(options: dict[str, Any]) -> tuple[Settings, Model | None]:
    rest = {name: value for name, value in options.items() if name != "model"}
    return parse_settings(rest, ["model"]), resolve(options.get("model", "default"))


def given_start(data: Data, x0: Any, y0: Any) -> Point | None:
    if x0 is None and y0 is None:
        return None
    return (
        np.zeros(data.n) if x0 is None else as_vector(x0, "x0", data.n, "one per variable"),
        np.zeros(data.m) if y0 is None else as_vector(y0, "y0", data.m, "one per row"),
    )


class Session:
    def __init__(self, settings: Settings, model: Model | None) -> None:
        self.settings, self.model = settings, model
        self.previous: Result | None = None
        self.abandon: threading.Event | None = None
        self._data: Data | None = None
        self._prepared: Prepared | None = None
        self._working_set: Small | Condensed | None = None
        self._full_solves = 0  # With the present matrices.
        self._shortfalls = 0
        compiled = settings.backend != "torch" and settings.device in ("auto", "cpu")
        self._direct = compiled and settings.polish and settings.method == "auto"
        self._own_model = model is not None and not is_general(model)

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy starts afresh, as factorisations hold addresses."""
        return Session, (self.settings, self.model)

    @property
    def hessian(self) -> Csr | None:
        """The last Q, which need not be checked again."""
        return self._data.Q if self._data else None

    def solve(self, qp: QP, began: float, start: Point | None = None, warm: bool = True) -> Result:
        """`began` is when the call began. With `warm`, the last result is a candidate start."""
        data, last = data_of(qp), self._data
        if last and (data.Q is not last.Q or data.A is not last.A):
            data = sharing(data, last)
            if data.Q is not last.Q or data.A is not last.A:
                self._full_solves = self._shortfalls = 0
        self._data, previous = data, self.previous if warm else None
        if previous and (previous.certificate is not None or (len(previous.x), len(previous.y)) != (data.n, data.m)):
            previous = None
        result = self._solve_directly(qp, data, began, start, previous) if self._direct else None
        self.previous = result or self._solve_in_full(qp, data, began, start, previous)
        if result:
            self._shortfalls = 0
        elif (direct := self._working_set) and direct.usable and direct.fits(data):
            self._shortfalls += self.previous.status == Status.OPTIMAL
            direct.usable = self._shortfalls < MAX_SHORTFALLS
        return self.previous

    def offers(self, prepared: Prepared, run: Run, start: Point | None, previous: Result | None) -> list[Start]:
        if start:
            return [Start("user", *prepared.to_scaled(*start), near=True, eager=True)]
        starts = predicted_starts(self.model, prepared, run) if self.model else []
        if previous:
            point = prepared.to_scaled(previous.x, previous.y)
            starts.append(Start("previous", *point, previous.primal_weight, near=True, eager=True))
        return starts

    def _solve_in_full(self, qp: QP, data: Data, began: float, start: Point | None, previous: Result | None) -> Result:
        run = Run(data, self.settings, Clock(self.settings.time_limit, began, self.abandon), qp.constant, qp.maximize)
        self._full_solves += 1
        earlier, self._prepared, made = self._prepared, None, []

        def prepare(run: Run) -> Prepared:
            made.append(loop.prepare(run, earlier))
            return made[0]

        status = loop.solve(run, lambda prepared: self.offers(prepared, run, start, previous), prepare)
        if status != Status.TIME_LIMIT:  # Then, as after Ctrl-C, a factorisation may still be running.
            self._prepared = made[0] if made else earlier
        return run.result(status)

    def _new_direct(self, data: Data) -> Small | Condensed | None:
        if self._own_model and data.n + data.m > TINY:
            return None
        if is_small(data) and not (self._working_set and self._working_set.fits(data)):
            return Small(data)
        limit, last, prepared = self.settings.time_limit, self.previous, self._prepared
        if self._full_solves == CONDENSE_AFTER and (limit is None or limit >= CONDENSING_SECONDS) and last and prepared:
            return Condensed(data) if worth_condensing(prepared, last) else None
        return None

    def _solve_directly(
        self, qp: QP, data: Data, began: float, start: Point | None, previous: Result | None
    ) -> Result | None:
        """By a working-set method, without the loop. None if there is none for this problem, or it falls short."""
        settings, direct = self.settings, self._working_set
        if factored := not (direct and direct.usable and direct.fits(data)):
            direct = self._new_direct(data)
            self._working_set = direct or self._working_set
        if direct is None:
            return None
        ready = perf_counter()
        if not direct.usable or (settings.time_limit is not None and ready - began >= settings.time_limit):
            return None
        if start:
            direct.start_from(data, *start)
        elif previous is None:
            direct.start_cold(data)
        elif previous is not direct.source:
            direct.start_from(data, previous.x, previous.y)
        changes, numbers, excess, x, y, z = direct.solve(data, settings.max_iter, settings.tolerance)
        residuals = Residuals(*numbers)
        if changes == GAVE_UP or residuals.excess(*settings.tolerance) > 1 or excess > 1:
            return None
        objective = (-1.0 if qp.maximize else 1.0) * (residuals.primal_objective + qp.constant)
        relative, total = residuals.relative(), perf_counter() - began
        result = direct.source = Result(
            Status.OPTIMAL,
            x,
            y,
            z,
            objective,
            changes,
            int(factored),
            *relative,
            "user" if start else "previous" if previous else "cold",
            TOO_SMALL if self.model and not start else "",
            settings.primal_weight or 1.0,
            None,
            {"setup": ready - began, "predict": 0.0, "steps": 0.0, "finish": total - (ready - began), "total": total},
            [Check(changes, total, "finish", objective, *relative)],
        )
        if settings.verbose:
            Log().whole(data, settings, result)
        return result
