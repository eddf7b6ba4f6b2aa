"""Compares solves with a model and without one, on the same problems, in each way in which it can be called."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from l2qp.batch.solve import Batch
from l2qp.jit.kernels import now
from l2qp.learn.model import Model, metric_of
from l2qp.learn.report import SETTLED, Report, Tally
from l2qp.problem.qp import QP
from l2qp.session import Session
from l2qp.solver.result import Result, Status
from l2qp.solver.settings import Settings

CALLS, LOOPS, SETTLING = 0.5, 0.6, 0.7  # Each is a share of the time that is left when it begins.
CLEARLY_LONGER = 3  # A solve that is cut short after so many times its rival's time counts as not solved.

Pair = tuple[Result, Result]  # With the model, and without.


def _tally(results: Sequence[Result], seconds: float | None = None) -> Tally:
    """`seconds` is for all of them, if they were solved together."""
    iterations, factorizations, own = np.mean([(r.iterations, r.factorizations, r.times["total"]) for r in results], 0)
    solved = sum(one.status == Status.OPTIMAL for one in results)
    return Tally(float(iterations), float(factorizations), seconds / len(results) if seconds else float(own), solved)


def _until(settings: Settings, deadline: float) -> Settings:
    left = max(deadline - now(), 0.0)
    is_cut = left < (math.inf if settings.time_limit is None else settings.time_limit)
    return replace(settings, time_limit=left) if is_cut else settings


def _share_of(deadline: float, share: float) -> float:
    return now() + share * (deadline - now())


def _pair(sessions: Sequence[Session], qp: QP, settings: Settings, deadline: float, turn: int) -> Pair | None:
    """None if the deadline cuts it short. Whichever goes second finds the data in the cache, so they take turns."""
    results, is_cut = {}, False
    for k in (1, 0) if turn % 2 else (0, 1):
        sessions[k].change_settings(limited := _until(settings, deadline))
        results[k] = sessions[k].solve(qp, now())
        is_cut |= limited is not settings and results[k].status == Status.TIME_LIMIT
    mine, other = results[0], results[1]
    is_clear = mine.status == Status.OPTIMAL and other.times["total"] > CLEARLY_LONGER * mine.times["total"]
    return None if is_cut and not (is_clear and turn == 0) else (mine, other)


def compare(
    model: Model, problems: Iterable[QP], settings: Settings, seconds: float = math.inf, earlier: Sequence[QP] = ()
) -> Report | None:
    """Loops settle on the `earlier` problems, or else on the first half of these. None if there is no time for one."""
    deadline, pairs, seen = now() + seconds, list[Pair](), list[QP]()
    if earlier:  # A model sets itself up in its first solve.
        Session(_until(settings, deadline), model).solve(earlier[0], now())
    end = _share_of(deadline, CALLS)
    for turn, qp in enumerate(problems):
        sessions = Session(settings, model), Session(settings, None)
        if not (pair := _pair(sessions, qp, settings, end if pairs else deadline, turn)):
            break
        pairs.append(pair)
        seen.append(qp)
    if not pairs:
        return None
    mine, other = zip(*pairs, strict=True)
    used = sum(result.start == "model" for result in mine)
    report = Report(len(pairs), _tally(mine), _tally(other), used, model.training_seconds)
    half = 0 if earlier else len(seen) // 2
    end = _share_of(deadline, LOOPS if metric_of(model) else 1.0)
    report = _with_loops(report, model, earlier or seen[:half], seen[half:], settings, end)
    return _with_batches(report, model, seen, settings, deadline) if metric_of(model) and len(seen) > 1 else report


def _with_loops(
    report: Report, model: Model, earlier: Sequence[QP], problems: list[QP], settings: Settings, deadline: float
) -> Report:
    """Without the working-set method, a loop learns nothing after its first solve."""
    sessions, end, count, pairs = (
        (Session(settings, model), Session(settings, None)),
        _share_of(deadline, SETTLING),
        0,
        [],
    )
    for qp in earlier[: 2 * SETTLED if settings.allows_working_set else 1]:
        if not _pair(sessions, qp, settings, end, 1):
            break
        count += 1
    for turn, qp in enumerate(problems if count else (), 1):
        if not (pair := _pair(sessions, qp, settings, deadline, turn)):
            break
        pairs.append(pair)
    if not pairs:
        return report
    mine, other = map(_tally, zip(*pairs, strict=True))
    is_settled = count >= SETTLED or not settings.allows_working_set
    return replace(report, solved_again=other, again_with_model=mine, settled_on=count, is_settled=is_settled)


def _with_batches(report: Report, model: Model, problems: list[QP], settings: Settings, deadline: float) -> Report:
    """The limits hold for each member, so a batch is tried only if separate calls would end in time."""
    tallies = []
    if len(problems) * (report.with_model.seconds + report.without_model.seconds) > deadline - now():
        return report
    for one in (model, None):
        began, results = now(), Batch(problems, settings, one).solve()
        tallies.append(_tally(results, now() - began))
    return replace(report, batch_with_model=tallies[0], batch_without_model=tallies[1])
