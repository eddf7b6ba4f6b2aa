"""The members of a layer's batch, as NumPy and SciPy arrays: their solutions, and the derivatives of those."""

import threading
from typing import Any, NamedTuple

import numpy as np

from l2qp.batch.solve import Batch
from l2qp.batch.stacks import MEMBER_PRODUCTS, can_stack, in_shares, solve_stack
from l2qp.errors import ProblemError, SolveError
from l2qp.gradients.adjoint import Point, adjoint, new_workspace
from l2qp.gradients.stacks import Adjoints, Points, fill_adjoints, new_adjoints
from l2qp.hosts.stack import DenseStack, canonical_stack
from l2qp.learn.model import Model
from l2qp.linalg.sparse import same_pattern
from l2qp.problem.cones import as_cones
from l2qp.problem.data import Data
from l2qp.problem.qp import checked_data, with_cones, wrap
from l2qp.solver.plan.pivoting import is_small
from l2qp.solver.result import Status
from l2qp.solver.settings import Settings
from l2qp.solver.working_set.stack import is_answered, new_answers


class Parts(NamedTuple):
    """Something for each differentiable argument."""

    Q: Any
    c: Any
    A: Any
    b: Any
    l: Any
    u: Any


RANKS = Parts(Q=2, c=1, A=2, b=1, l=1, u=1)


class Solutions:
    """A part that is `batched` is indexed by the member. Small dense members go to compiled code, on all cores."""

    def __init__(
        self, parts: Parts, batched: Parts, I_y: Any, cones: Any, size: int, settings: Settings, model: Model | None
    ) -> None:
        self._parts, self._batched, self._I_y, self._settings = parts, batched, I_y, settings
        self._cones = cones
        self._checked: dict[int, Data] = {}
        first = self._data(0)  # Its checks hold for the shapes of all.
        is_dense = all(part is None or type(part) is np.ndarray for part in parts)
        self._stack = (
            self._stacked(first, size) if is_dense and is_small(first) and can_stack(settings, model) else None
        )
        answers = solve_stack(self._stack, size, settings) if self._stack else new_answers(size, first.n, first.m)
        self.points = Points(answers.x, answers.y, answers.z)
        if left := np.flatnonzero(~is_answered(answers)).tolist():
            self._solve_in_full(left, model)

    def _data(self, k: int) -> Data:
        if k not in self._checked:
            batched = self._batched
            own = Parts._make(part[k] if varies else part for part, varies in zip(self._parts, batched, strict=True))
            if k:  # A shared matrix is converted and checked once.
                own = own._replace(Q=own.Q if batched.Q else self._data(0).Q, A=own.A if batched.A else self._data(0).A)
            try:
                data = checked_data(**own._asdict(), I_y=self._I_y)
                self._checked[k] = with_cones(data, as_cones(self._cones, data.m))
            except ProblemError as error:
                raise ProblemError(f"member {k}: {error}" if any(batched) else str(error)) from None
        return self._checked[k]

    def _stacked(self, first: Data, size: int) -> DenseStack:
        """The parts become copies, as the caller may write to its tensors before the backward pass."""
        shared = Parts(first.Q.dense(), first.c, first.A.dense(), first.b, first.l, first.u)
        self._parts = Parts._make(
            np.array(part, order="C").reshape(size, *one.shape) if varies else one
            for part, varies, one in zip(self._parts, self._batched, shared, strict=True)
        )
        arrays = (part if varies else part[None] for part, varies in zip(self._parts, self._batched, strict=True))
        return canonical_stack(**Parts._make(arrays)._asdict(), I_y=first.I_y)

    def _solve_in_full(self, members: list[int], model: Model | None) -> None:
        results = Batch([wrap(self._data(k)) for k in members], self._settings, model).solve()
        for k, result in zip(members, results, strict=True):
            if result.status != Status.OPTIMAL:
                raise SolveError(f"member {k} has no solution to differentiate: its status is {result.status}")
            self.points.x[k], self.points.y[k], self.points.z[k] = result.x, result.y, result.z

    def adjoints(self, gradients: Points) -> Adjoints:
        """The gradients in c, b, l and u, given those in x, y and z."""
        (size, n), points, stack = gradients.x.shape, self.points, self._stack
        out = new_adjoints(size, n, points.y.shape[1])

        def work(members: range, abandon: threading.Event | None) -> None:
            if stack:
                fill_adjoints(stack, points, gradients, members, out)
            last = space = None
            for k in members:
                if out.done[k] or (abandon and abandon.is_set()):
                    continue
                data = self._data(k)
                if not (last and space and same_pattern(data.Q, last.Q) and same_pattern(data.A, last.A)):
                    last, space = data, new_workspace(data)
                point, gradient = (Point._make(part[k] for part in parts) for parts in (points, gradients))
                out.c[k], out.b[k], of_bounds = adjoint(data, point, gradient, space)
                out.l[k], out.u[k] = of_bounds * (space.face.held[:n] > 0), of_bounds * (space.face.held[:n] < 0)

        in_shares(size, MEMBER_PRODUCTS * self._data(0).nnz, self._settings, work)
        return out
