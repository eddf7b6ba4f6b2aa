"""OSQP's solver object, around a `Solver`."""

import dataclasses
import functools
import math
from types import SimpleNamespace
from typing import Any, NoReturn

import numpy as np
import scipy.sparse as sp

from l2qp.errors import NotConvexError, OptionError, ProblemError, unknown_name
from l2qp.hosts.problems import Host
from l2qp.inputs.arrays import as_vector
from l2qp.inputs.hessian import as_hessian
from l2qp.jit import Vector
from l2qp.jit.kernels import now
from l2qp.linalg.sparse import Csr
from l2qp.problem.qp import QP, data_of
from l2qp.resolver import Solver, session_of
from l2qp.session import Session, parse_options
from l2qp.solver.result import Status
from l2qp_osqp import results, settings
from l2qp_osqp.constants import OSQPException, SolverError, SolverStatus, constant, refusal, version
from l2qp_osqp.infeasible import DOUBT, Point, SecondLook, Tolerance, contradiction
from l2qp_osqp.problem import Parts, Problem, canonical_multipliers, canonical_penalty, set_up, softened, updated

UPDATES = ("q", "l", "u", "Px", "Px_idx", "Ax", "Ax_idx")
CAPABILITIES = {"OSQP_CAPABILITY_DIRECT_SOLVER": 0x01, "OSQP_CAPABILITY_UPDATE_MATRICES": 0x08}


def _given_tolerance(old: Tolerance, changes: dict[str, Any]) -> Tolerance:
    return old._replace(**{name: changes[name] for name in Tolerance._fields if name in changes})


def _check_hessian(parts: Parts, sigma: float, known: Csr | None = None) -> bool:
    """Returns whether P is convex. As in OSQP, it is an error only if P + σI is not; else `solve` reports it."""
    P = parts["Q"]
    try:
        parts["Q"] = as_hessian(P, "P", P.shape[0], known=known)
    except NotConvexError:
        as_hessian(P + sigma * sp.eye_array(P.shape[0]), "P", P.shape[0])
        parts["Q"] = None
    return parts["Q"] is not None


class OSQP(Host):
    """Minimises ½xᵀPx + qᵀx with l ≤ Ax ≤ u, and learns from one solve to the next as `l2qp.Solver` does."""

    _problem: Problem
    _solver: Solver
    _tolerance = Tolerance()
    constant, version = staticmethod(constant), staticmethod(version)
    capabilities = sum(CAPABILITIES.values())

    def __init__(self, *, algebra: str = "builtin") -> None:
        self.algebra, self._settings = algebra, settings.ALL
        self.m: int | None = None
        self.n: int | None = None

    @property
    def settings(self) -> SimpleNamespace:
        return settings.View(self._settings, self.update_settings)

    @settings.setter
    def settings(self, new: SimpleNamespace) -> None:
        self.update_settings(
            **{name: value for name, value in vars(new).items() if value is not self._settings.get(name)}
        )

    @property
    def solver_type(self) -> str:
        return self._settings["solver_type"]

    @property
    def cg_preconditioner(self) -> str | None:
        return self._settings["cg_preconditioner"]

    def has_capability(self, capability: str) -> bool:
        return capability in CAPABILITIES

    def setup(self, P: Any = None, q: Any = None, A: Any = None, l: Any = None, u: Any = None, **given: Any) -> None:
        """Only the upper triangle of P is read."""
        began, (new_settings, options) = now(), settings.changed(settings.ALL, given)
        try:
            problem, parts = set_up(P, q, A, l, u)
            if new_settings["soft"]:
                problem, rows = softened(problem, new_settings["soft"])
                parts |= rows
            is_convex = _check_hessian(parts, new_settings["sigma"])
            self._solver = Solver(QP(**parts), **options, soft=canonical_penalty(problem))
        except (ProblemError, OptionError) as error:
            raise refusal(error) from None
        self._problem, self._settings, self._options, self._is_convex = problem, new_settings, options, is_convex
        (self.m, self.n), self._tolerance = problem.A.shape, _given_tolerance(Tolerance(), given)
        self._point: list[Vector] = [np.zeros(self.n), np.zeros(self.m)]  # The last or the next.
        self._has_start = False
        self._setup_time = self._first_time = now() - began
        self._update_time = 0.0

    def _check_is_set_up(self) -> None:
        if self.n is None:
            raise OSQPException(SolverError.OSQP_WORKSPACE_NOT_INIT_ERROR, "there is no problem yet: call setup first")

    def _as_qp(self) -> QP:
        if self.n is None or not self._is_convex:
            raise ProblemError("the OSQP object holds no convex problem: call its setup with one")
        return self._solver.qp

    def _forget(self) -> None:
        self._solver = Solver(self._solver.qp, **self._options, soft=canonical_penalty(self._problem))

    def _pass_on_options(self) -> None:
        options, model = parse_options(self._options | {"soft": canonical_penalty(self._problem)})
        if model is (session := session_of(self._solver)).model:
            session.change_settings(options)
        else:
            self._forget()

    def update(
        self,
        q: Any = None,
        l: Any = None,
        u: Any = None,
        Px: Any = None,
        Px_idx: Any = None,
        Ax: Any = None,
        Ax_idx: Any = None,
        **unknown: Any,
    ) -> None:
        """Px and Ax are the stored entries in CSC order, or those at the indices. A refused update changes nothing."""
        began = now()
        self._check_is_set_up()
        for name, value in unknown.items():
            if value is not None:  # OSQP ignores these too, and so would go on with the old P after `update(P=new)`.
                raise unknown_name("argument", name, UPDATES)
        try:
            problem, parts = updated(self._problem, q, l, u, Px, Px_idx, Ax, Ax_idx)
            is_convex = self._is_convex
            if "Q" in parts:
                is_convex = _check_hessian(parts, self._settings["sigma"], data_of(self._solver.qp).Q)
            self._solver.update(**parts)
        except ProblemError as error:
            raise refusal(error) from None
        has_new_rows, self._problem, self._is_convex = problem.rows is not self._problem.rows, problem, is_convex
        if has_new_rows and problem.penalty:
            self._pass_on_options()
        self._update_time += now() - began

    def update_settings(self, **changes: Any) -> None:
        """What has been learned is kept, unless the model changes."""
        self._check_is_set_up()
        new, options = settings.changed(settings.ALL | self._settings, changes)
        if has_new_penalty := new["soft"] != self._settings.get("soft"):
            try:
                self._problem, parts = softened(self._problem, new["soft"])
            except OptionError as error:
                raise refusal(error) from None
            self._solver.update(**parts)
        has_new_options, self._settings, self._options = options != self._options, new, options
        self._tolerance = _given_tolerance(self._tolerance, changes)
        if has_new_options or has_new_penalty:
            self._pass_on_options()

    def warm_start(self, x: Any = None, y: Any = None) -> None:
        """Of the next solve. What is not given stays as the last solve left it, and all zeros ask for a cold start."""
        self._check_is_set_up()
        x, y = (None if results.is_blank(vector) else vector for vector in (x, y))  # As a loop may pass on.
        try:
            self._point = [
                self._point[0] if x is None else as_vector(x, "x", self.n, "one per variable"),
                self._point[1] if y is None else as_vector(y, "y", self.m, "one per row of A"),
            ]
        except ProblemError as error:
            raise refusal(error) from None
        self._has_start |= x is not None or y is not None

    def solve(self, raise_error: bool | None = None) -> SimpleNamespace:
        """With `raise_error`, any status but "solved" is an `OSQPException`."""
        self._check_is_set_up()
        found = self._solve() if self._is_convex else results.blank(self._problem)
        info = found.info
        info.setup_time, info.update_time = self._setup_time, self._update_time
        info.run_time = info.solve_time + self._update_time + self._first_time
        self._update_time = self._first_time = 0.0
        if info.status_val == SolverStatus.OSQP_SOLVED:
            info.status_polish = int(bool(self._settings["polishing"]))
        elif raise_error:
            raise OSQPException(SolverStatus(info.status_val), f"the problem was not solved: {info.status}")
        return found

    def _solve(self) -> SimpleNamespace:
        (x, y), problem = self._point, self._problem
        if self._has_start and (x.any() or y.any()):
            result = self._solver.solve(x, canonical_multipliers(problem, y))
        else:
            if self._has_start or not self._settings["warm_starting"]:
                self._forget()
            result = self._solver.solve()
        found, self._has_start = results.translated(result, data_of(self._solver.qp), problem), False
        if result.status == Status.INFEASIBLE:
            self._look_again(found)
        if not math.isnan(found.x[0]):
            self._point = [found.x.copy(), found.y.copy()]
        return found

    @functools.cached_property
    def _second_look(self) -> SecondLook:
        return SecondLook()

    def _look_again(self, found: SimpleNamespace) -> None:
        """At an infeasible problem, unless its certificate shows that this is of no use."""
        began, problem, qp = now() - found.info.solve_time, self._problem, self._solver.qp
        options, wants_nearest = session_of(self._solver).settings, self._settings.get("nearest")
        excess, point = contradiction(problem, found.prim_inf_cert, self._tolerance), None
        if wants_nearest or excess <= 1:
            point = self._second_look.nearest(problem, data_of(qp), options, self._tolerance, began)
        if self._settings["polishing"] and excess <= DOUBT and not (point and point.is_solution):
            rough = dataclasses.replace(options, **{name: self._settings[name] for name in Tolerance._fields})
            if rough != options and (result := Session(rough, None).solve(qp, began)).status == Status.OPTIMAL:
                point = Point(result, qp, problem, is_solution=True)
        if point and (point.is_solution or wants_nearest):
            results.take_point(found, point)
        found.info.solve_time = now() - began

    def codegen(self, *arguments: Any, **options: Any) -> NoReturn:
        cause = "l2qp cannot generate code, as it runs in Python only. Use OSQP itself for code generation"
        raise OSQPException(SolverError.OSQP_FUNC_NOT_IMPLEMENTED, cause)

    def adjoint_derivative_compute(self, *arguments: Any, **options: Any) -> NoReturn:
        raise OSQPException(SolverError.OSQP_FUNC_NOT_IMPLEMENTED, "for derivatives, use l2qp.QPLayer")

    adjoint_derivative_get_mat = adjoint_derivative_get_vec = adjoint_derivative_compute
