"""The members of a layer's batch, as NumPy and SciPy arrays: their solutions, and the derivatives of those."""

import threading
from typing import Any

import numpy as np

from l2qp.batch import derivatives
from l2qp.batch.solve import solve_batch
from l2qp.batch.stacks import can_stack, in_shares, solve_stacked
from l2qp.errors import ProblemError, SolveError
from l2qp.jit import Table
from l2qp.problem.data import Data
from l2qp.problem.qp import checked_data, wrap
from l2qp.problem.stack import Room, Stacked, room_for
from l2qp.session import Session, parse_options
from l2qp.solver.result import Status
from l2qp.solver.working_set import small

RANKS = (2, 1, 2, 1, 1, 1)  # Of Q, c, A, b, l and u.


class Members:
    """A part that is `batched` is indexed by the member. Small dense ones go to compiled code, on all cores."""

    def __init__(self, parts: list[Any], batched: list[bool], I_y: Any, size: int, options: dict[str, Any]) -> None:
        self._parts, self._batched, self._I_y, self._options = parts, batched, I_y, options
        self._checked: dict[int, Data] = {}
        self._settings, model = parse_options(options)
        first = self._data(0)  # Its checks hold for the shapes of all.
        dense = all(part is None or type(part) is np.ndarray for part in parts)
        compiled = dense and can_stack(first, Session(self._settings, model))
        self._stacked = self._stack(first, size) if compiled else None
        if self._stacked:
            answers = solve_stacked(self._stacked, size, self._new_room, self._settings)
        else:
            answers = small.new_answers(size, first.n, first.m)
        self.x, self.y, self._z = answers[:3]
        self._solve(np.flatnonzero(np.isnan(answers.figures[:, small.OBJECTIVE])).tolist())

    def _data(self, k: int) -> Data:
        if k not in self._checked:
            Q, c, A, b, l, u = (part[k] if own else part for part, own in zip(self._parts, self._batched, strict=True))
            if k:  # A shared matrix is converted and checked once.
                Q, A = Q if self._batched[0] else self._data(0).Q, A if self._batched[2] else self._data(0).A
            try:
                self._checked[k] = checked_data(Q, c, A, b, l, u, self._I_y)
            except ProblemError as error:
                raise ProblemError(f"member {k}: {error}" if any(self._batched) else str(error)) from None
        return self._checked[k]

    def _stack(self, first: Data, size: int) -> Stacked:
        """A copy, as the caller may write to its tensors before the backward pass."""
        shared = first.Q.dense(), first.c, first.A.dense(), first.b, first.l, first.u
        return Stacked._make(
            np.array(part, order="C").reshape(size, *one.shape) if own else one[None]
            for part, own, one in zip(self._parts, self._batched, shared, strict=True)
        )

    def _new_room(self, checks_convexity: bool = True) -> Room:
        return room_for(self._data(0).n, self._data(0).I_y, None, checks_convexity)

    def _solve(self, members: list[int]) -> None:
        results = (
            solve_batch([wrap(self._data(k)) for k in members], progress=False, **self._options) if members else []
        )
        for k, result in zip(members, results, strict=True):
            if result.status != Status.OPTIMAL:
                raise SolveError(f"member {k} has no solution to differentiate: its status is {result.status}")
            self.x[k], self.y[k], self._z[k] = result.x, result.y, result.z
        if self._stacked:
            self._parts = [part if own else part[0] for part, own in zip(self._stacked, self._batched, strict=True)]

    def adjoints(self, pulls: Table) -> tuple[Table, ...]:
        """The gradients in c, b, l and u, given those in x."""
        (size, n), points, stacked = pulls.shape, (self.x, self.y, self._z), self._stacked
        out = derivatives.new_adjoints(size, n, self.y.shape[1])

        def work(members: range, abandon: threading.Event) -> None:
            if stacked:
                derivatives.fill_adjoints(stacked, self._new_room(checks_convexity=False), points, pulls, members, out)
            for k in members:
                if not (out.done[k] or abandon.is_set()):
                    found = derivatives.adjoint(self._data(k), self.x[k], self.y[k], self._z[k], pulls[k])
                    out.c[k], out.b[k], out.l[k], out.u[k] = found

        in_shares(size, n * self._data(0).nnz / 4, self._settings, work)
        return out[:4]
