"""The solver for loops: set up once, then update and solve."""

import threading
from typing import Any

import numpy as np

from l2qp.errors import ProblemError, unknown_name
from l2qp.hosts.problems import as_qp
from l2qp.inputs.arrays import as_mask, as_matrix, as_vector
from l2qp.inputs.hessian import as_hessian
from l2qp.jit.kernels import compile_missing, now
from l2qp.problem.cones import as_cones
from l2qp.problem.data import Data
from l2qp.problem.qp import OTHER_FORMS, QP, data_of, with_cones, wrap
from l2qp.session import Session, given_start, parse_options
from l2qp.solver.result import Result


class Solver:
    """Solves one problem again and again as its data changes.

    Scaling, norms and factorisations are kept for as long as they hold. Each solve starts from the better of the
    previous solution and the model's prediction.

    Parameters
    ----------
    problem
        Anything that `as_qp` takes. Updates refer to its canonical form, `solver.qp`.
    **options
        As for `solve`.
    """

    def __init__(self, problem: Any, **options: Any) -> None:
        self._session, self._qp = Session(*parse_options(options)), as_qp(problem)
        self._lock = threading.Lock()

    @property
    def qp(self) -> QP:
        """The problem as it stands."""
        return self._qp

    def __getstate__(self) -> dict[str, Any]:
        return {"_session": self._session, "_qp": self._qp}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _lock=threading.Lock())

    def update(
        self,
        *,
        c: Any = None,
        b: Any = None,
        l: Any = None,
        u: Any = None,
        Q: Any = None,
        A: Any = None,
        I_y: Any = None,
        cones: Any = None,
        **unknown: Any,
    ) -> None:
        """Replace the given parts of `solver.qp`; None leaves a part as it is.

        A matrix may have a new pattern. A may have another number of rows, if b and I_y fit it. The cones
        stay in the last rows. If any part is refused, none is changed.
        """
        if unknown:
            raise unknown_name("argument", next(iter(unknown)), Data._fields, OTHER_FORMS)
        with self._lock:
            qp = self._qp
            old = qp._data
            n, m = len(old.c), len(old.b)
            rows = old.A if A is None else as_matrix(A, "A", n)
            if A is not None and rows.rows != m:  # Then the old sides and kinds must pass the checks too.
                m = rows.rows
                b = old.b if b is None else b
                I_y = I_y if I_y is not None else old.I_y if old.equalities.any() else True
            data = Data(
                old.Q if Q is None else as_hessian(Q, "Q", n, known=old.Q),
                old.c if c is None else as_vector(c, "c", n, "one per variable"),
                rows,
                old.b if b is None else as_vector(b, "b", m, "one per row of A", True),
                old.l if l is None else as_vector(l, "l", n, "one per variable", True),
                old.u if u is None else as_vector(u, "u", n, "one per variable", True),
                old.I_y if I_y is None else as_mask(I_y, "I_y", m, "one per row of A"),
            )
            if cones is not None or old.has_cones:
                data = _with_new_cones(data, old, cones, I_y is not None)
            self._qp = wrap(data, qp._constant, qp._maximize)

    def solve(self, x0: Any = None, y0: Any = None, **unknown: Any) -> Result:
        """Solve the problem as it stands, from x0 and y0 if they are given."""
        if unknown:
            raise unknown_name("argument", next(iter(unknown)), ("x0", "y0"), "Options go to the Solver itself")
        with self._lock:
            compile_missing()
            start = None if x0 is None and y0 is None else given_start(data_of(self._qp), x0, y0)
            return self._session.solve(self._qp, now(), start)


def _with_new_cones(data: Data, old: Data, sizes: Any, has_new_kinds: bool) -> Data:
    cones = as_cones(np.diff(old.cones) if sizes is None else sizes, data.m)
    if cones[-1] < old.cones[-1] and not has_new_kinds:
        raise ProblemError("the new cones take fewer rows, so I_y must say what the others become")
    return with_cones(data, cones)


def session_of(solver: Solver) -> Session:
    return solver._session
