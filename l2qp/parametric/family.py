"""The public class."""

import dataclasses
import functools
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np

from l2qp import api
from l2qp.batch.stacks import MEMBER_PRODUCTS, THREAD_WORK, on_threads
from l2qp.errors import ProblemError
from l2qp.hosts.conversion import Converted
from l2qp.hosts.leaves import Batch, Picks
from l2qp.hosts.parametric import Members
from l2qp.jit import Vector
from l2qp.jit.kernels import load_all, now
from l2qp.learn.model import Model
from l2qp.machine.progress import progress_bar
from l2qp.parametric.answer import Answer
from l2qp.parametric.batches import NO_SOLUTION, Lane, Results, chunk_size, solve_share
from l2qp.parametric.compiling import compile_problem
from l2qp.problem.qp import QP
from l2qp.session import Session, parse_options
from l2qp.solver.result import Result
from l2qp.solver.settings import NAMES, check_choice, refuse_callback, refuse_relaxing

QUIET_SECONDS = 1.0  # A batch that is over by then shows no progress unasked.


class Parametric:
    """A cvxpy problem that is compiled once, and then solved for values of its Parameters without cvxpy.

    It learns from one solve to the next, as a `Solver` does. It never reads or writes `.value`.

    Parameters
    ----------
    problem
        A cvxpy problem that follows the rules of DPP.
    parameters
        All of its Parameters, in the order in which values will be given. By default, `problem.parameters()`.
    variables
        Those whose values are wanted. By default, `problem.variables()`.
    **options
        As for `solve`.
    """

    def __init__(self, problem: Any, parameters: Any = None, variables: Any = None, **options: Any) -> None:
        self._settings, self._model = parse_options(options)
        refuse_relaxing(self._settings, "cvxpy adds rows of its own, so write the slack variables into the model")
        self._compilation = compile_problem(problem, parameters, variables)
        self._begin()

    def _begin(self) -> None:
        self._lock, self._lanes = threading.Lock(), [self._new_lane()]

    def _new_lane(self) -> Lane:
        family, is_convex, *_ = self._compilation
        return Lane(Members(family, is_convex), Session(self._settings, self._model))

    def __getstate__(self) -> dict[str, Any]:
        """A copy starts afresh."""
        return {name: value for name, value in vars(self).items() if name not in ("_lock", "_lanes")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._begin()

    def __repr__(self) -> str:
        names = ", ".join(leaf.name for leaf in self._compilation.parameters.leaves)
        return f"<Parametric in ({names}), with {self._compilation.family.A.shape[1]} canonical variables>"

    def solve(self, *values: Any, progress: bool | None = None) -> Answer:
        """For one value of each Parameter.

        Values with one more axis in front make a batch, whose members share the others. `progress` shows a bar for
        that. By default, a long batch does so on a terminal.
        """
        load_all()  # No later solve should stop to compile.
        began, compilation = now(), self._compilation
        if isinstance(taken := compilation.parameters.take(values), Batch):
            check_choice("progress", progress, (True, False, None))
            results = self._solve_batch(taken, progress)
            return Answer(
                results.status, results.objective, results.values, results, compilation.duals, results.pick_multipliers
            )
        with self._lock:
            members, session = self._lanes[0]
            member = session.member_of(members, taken)
            result = session.solve(member.qp, began)
        x = result.x if result.certificate is None else np.full(len(result.x), np.nan)
        found, pick = (
            tuple([picks.take(x) for picks in compilation.variables]),
            functools.partial(_pick_multipliers, member, result),
        )
        return Answer(result.status, result.objective, found, result, compilation.duals, pick)

    def _solve_batch(self, batch: Batch, progress: bool | None) -> Results:
        settings, family, size = self._settings, self._compilation.family, batch.size
        refuse_callback(settings, "a batch")
        work = MEMBER_PRODUCTS * size * (len(family.Q.rows) + len(family.A.rows) + 10 * sum(family.A.shape))
        count = 1 if settings.verbose else max(int(min(settings.thread_count, size, work // THREAD_WORK)), 1)
        with self._lock, progress_bar(progress, total=size, unit="QP", delay=0 if progress else QUIET_SECONDS) as bar:
            self._lanes += [self._new_lane() for _ in range(count - len(self._lanes))]
            is_long = size > chunk_size(self._lanes[0].members)
            results, lanes = Results(size, self._compilation.variables, family.maximize, is_long), self._lanes[:count]

            def solve(thread: int, abandon: threading.Event) -> None:
                """Each thread has a fixed share, so the results do not depend on timing."""
                share = range(thread * size // count, (thread + 1) * size // count)
                solve_share(lanes[thread], batch, share, results, bar.update, abandon)

            if count == 1:
                solve(0, threading.Event())
                return results
            shared = dataclasses.replace(settings, threads=1, memory_limit=settings.memory_limit / count)
            try:
                for lane in lanes:
                    lane.session.change_settings(shared)
                on_threads(count, solve)
            finally:
                lanes[0].session.change_settings(settings)
        return results

    def train(self, *values: Any, **arguments: Any) -> Model:
        """A model for the members of this batch. It serves a `Parametric` and `problem.solve` alike, as `model=`.

        The arguments are those of `l2qp.train`. The options of this object are the default ones for its solves.
        """
        if not isinstance(batch := self._compilation.parameters.take(values), Batch):
            raise ProblemError("training needs a batch: give some value one more axis in front, for the members")
        own = {name: getattr(self._settings, name) for name in NAMES if name not in NOT_FOR_TRAINING}
        return api.train(self._problems(batch), **own | arguments)

    def _problems(self, batch: Batch) -> Iterator[QP]:
        """They share one pattern."""
        members = self._new_lane().members
        for theta in _thetas(batch):
            members.include(theta)
        for k, theta in enumerate(_thetas(batch)):
            try:
                yield members.at(theta).qp
            except ProblemError as error:
                raise ProblemError(f"member {k}: {error}") from None


NOT_FOR_TRAINING = ("time_limit", "device", "verbose", "callback", "method")


def _thetas(batch: Batch) -> Iterator[Vector]:
    return (batch.thetas(range(k, k + 1))[0] for k in range(batch.size))


def _pick_multipliers(member: Converted, result: Result, picks: Picks) -> Any:
    return picks.take(member.multipliers(result.y, result.z) * (np.nan if result.status in NO_SOLUTION else 1.0))
