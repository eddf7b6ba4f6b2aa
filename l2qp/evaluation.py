"""Compares solves with a model, without one, and by a plain re-solve, on the same problems."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from l2qp.jit.kernels import now
from l2qp.learn.model import Model
from l2qp.learn.report import Report, Tally
from l2qp.problem.qp import QP
from l2qp.session import Session
from l2qp.solver.result import Result, Status
from l2qp.solver.settings import Settings


def _tally(results: list[Result], first_timed: int = 0) -> Tally:
    timed = results[first_timed:]
    means = np.mean([(one.iterations, one.factorizations, one.times["total"]) for one in timed], 0).tolist()
    return Tally._make([*means, sum(one.status == Status.OPTIMAL for one in results)])


def compare(
    model: Model, problems: Iterable[QP], settings: Settings, seconds: float = math.inf, earlier: QP | None = None
) -> Report | None:
    """A problem that the `seconds` cut short does not count. `earlier` goes first, for the re-solves to start from."""
    deadline, again = now() + seconds, Session(settings, None)
    with_model, without_model, solved_again = list[Result](), list[Result](), list[Result]()

    def solve(session: Session, qp: QP) -> Result | None:
        left = max(deadline - now(), 0.0)
        is_cut = left < (math.inf if settings.time_limit is None else settings.time_limit)
        session.change_settings(replace(settings, time_limit=left) if is_cut else settings)
        result = session.solve(qp, now())
        return None if is_cut and result.status == Status.TIME_LIMIT else result

    if earlier:
        solve(Session(settings, model), earlier)  # A model sets itself up in its first solve.
        solve(again, earlier)
    first_warm = 0 if earlier else 1
    for count, qp in enumerate(problems):
        # Whichever goes second finds the data in the cache, so they take turns.
        pair = {one: solve(Session(settings, one), qp) for one in ((model, None) if count % 2 else (None, model))}
        if not ((mine := pair[model]) and (other := pair[None])):
            break
        with_model.append(mine)
        without_model.append(other)
        if result := solve(again, qp):
            solved_again.append(result)
    if not with_model:
        return None
    used = sum(result.start == "model" for result in with_model)
    tallies = _tally(with_model), _tally(without_model)
    warm = _tally(solved_again, first_warm) if len(solved_again) > first_warm else None
    return Report(len(with_model), *tallies, used, model.training_seconds, warm)
