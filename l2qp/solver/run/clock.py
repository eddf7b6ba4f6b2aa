"""The time limit, the time for each phase, and long calls that must not block either."""

import contextvars
import math
import os
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any, TypeVar

from l2qp.jit.kernels import now
from l2qp.solver.result import Status

Value = TypeVar("Value")

POLL_SECONDS = 0.02
LONG_WORK = 5e7  # A library call estimated at more work than this, about 50 ms, must not block the caller.

_abandoned: set[Future[Any]] = set()
if hasattr(os, "register_at_fork"):  # A child has none of the threads.
    os.register_at_fork(after_in_child=_abandoned.clear)


class Stop(Exception):
    """Ends the solve, from whatever depth, with a status."""

    def __init__(self, status: Status) -> None:
        self.status = status


class Clock:
    def __init__(
        self, time_limit: float | None, began: float | None = None, abandon: threading.Event | None = None
    ) -> None:
        """Setting `abandon` from another thread makes the time run out at once."""
        self._abandon = abandon
        self.began = self._mark = now() if began is None else began
        self.deadline = math.inf if time_limit is None else self.began + time_limit
        self.phase, self.is_interrupted = "setup", False  # The latter by a callback.
        self._spent = {"setup": 0.0, "predict": 0.0, "steps": 0.0, "finish": 0.0}

    def elapsed(self) -> float:
        return now() - self.began

    def tick(self) -> None:
        if self.is_interrupted:
            raise Stop(Status.INTERRUPTED)
        if (self.deadline < math.inf and now() >= self.deadline) or (self._abandon and self._abandon.is_set()):
            raise Stop(Status.TIME_LIMIT)

    def enter(self, phase: str) -> None:
        mark = now()
        self._spent[self.phase] += mark - self._mark
        self.phase, self._mark = phase, mark

    def times(self) -> dict[str, float]:
        self.enter(self.phase)
        return {**self._spent, "total": self._mark - self.began}

    def call(self, work: float, function: Callable[[], Value]) -> Value:
        """Call a function that releases the GIL but cannot be interrupted.

        A long one runs on another thread, and is left to run out there if time is up or Ctrl-C is pressed. The next
        long call waits for that, so that such threads do not pile up, and so does the exit of the interpreter.
        """
        self.tick()
        if work < LONG_WORK:
            return function()
        for earlier in _abandoned.copy():
            self._wait_for(earlier)
            _abandoned.discard(earlier)
        outcome: Future[Value] = Future()

        def target() -> None:
            try:
                outcome.set_result(function())
            except BaseException as error:
                outcome.set_exception(error)

        threading.Thread(target=contextvars.copy_context().run, args=(target,), daemon=False).start()
        try:
            self._wait_for(outcome)
        except (Stop, KeyboardInterrupt):
            _abandoned.add(outcome)
            raise
        return outcome.result()

    def _wait_for(self, outcome: Future[Any]) -> None:
        while not wait([outcome], POLL_SECONDS).done:
            self.tick()
