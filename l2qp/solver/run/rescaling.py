"""Puts a problem with cones in other units, when a verdict does not count in its present ones or the methods fail.

The units that the data names are tried first, and then those of the best point. Most problems never need either.
"""

import functools
from collections.abc import Callable

import numpy as np

from l2qp.jit import Indices, Vector
from l2qp.linalg.sparse import Csr, same
from l2qp.optimality.balance import SAFE_SPREAD, Balance, balance_at
from l2qp.optimality.lengths import RESOLUTION, longest_length, rounding_length
from l2qp.optimality.measure import EvaluatorInUnits
from l2qp.optimality.stopping import cancellation
from l2qp.problem.cones import head_rows, same_cones
from l2qp.problem.data import Data
from l2qp.problem.rotated import PLAIN, partners_of
from l2qp.reduce.units import Units, as_posed, fitted_units
from l2qp.solver.result import Result, Status
from l2qp.solver.run.clock import Stop
from l2qp.solver.run.record import Run
from l2qp.solver.run.start import Point

MAX_CHANGES = 6  # In one solve. Each can gain about six digits.
MAX_CHASES = 3  # Of those, the ones that follow the point of a method that has failed.
SLIGHT = 30.0  # Units that differ by no more than this factor are as good as each other.


class Rescale(Exception):
    """Ends the methods' work in the present units. They begin again in these, from this point or from nothing."""

    def __init__(self, units: Units, start: Point | None) -> None:
        self.units, self.start = units, start


def _balance(run: Run, partners: Indices, point: Point) -> Balance:
    objective = float(point[0] @ (run.data.c + run.data.Q.dot(point[0]) / 2))
    return balance_at(run.data, partners, *point, objective, run.settings.tolerance)


def needs_other_units(run: Run, status: Status) -> bool:
    """For a run that has ended without the means to change them."""
    if not (run.data.has_cones and run.solved and run.best):
        return run.data.has_cones and status == Status.NUMERICAL_ERROR
    return not _balance(run, partners_of(run.data), (run.best.x, run.best.y)).holds


class Rescaling:
    """`units` is None for the problem as it was posed. It goes on from those of the `last` solve, if they apply."""

    units: Units | None = None
    _matrices: tuple[Csr, Csr] | None = None
    _known: Vector | None = None  # The sizes that points have given to the cones, as `fitted_units` takes them.
    _usual_objective = 0.0  # Its size, by the data.
    _changes = _chases = _due = 0
    _has_asked_data = _is_last_resort = False

    def __init__(self, posed: Data, last: "Rescaling | None") -> None:
        if last and not (
            (last.posed.n, last.posed.m) == (posed.n, posed.m) and same_cones(last.posed.cones, posed.cones)
        ):
            last = None
        has_same_rows = last is not None and same(last.posed.A, posed.A)
        self.posed: Data = posed
        self.partners: Indices = last.partners if last and has_same_rows else partners_of(posed)
        if last and (has_same_rows or np.array_equal(last.partners, self.partners)):
            self.units = last.units
            self._matrices = last._matrices if has_same_rows and same(last.posed.Q, posed.Q) else None

    def data(self) -> Data:
        assert self.units
        self._matrices = self._matrices or self.units.matrices(self.posed)
        return self.units.apply(self.posed, *self._matrices)

    def evaluator(self, data: Data) -> EvaluatorInUnits:
        assert self.units
        return EvaluatorInUnits(data, self.posed, self.units.D, self.units.E, self.units.objective)

    def drop_matrices(self) -> None:
        self._matrices = None

    def adopt(self, units: Units) -> None:
        self.units, self._matrices, self._changes = units, None, self._changes + 1

    def as_posed(self, result: Result) -> Result:
        """A copy, as the session keeps the result in its units for the next start."""
        if (units := self.units) is None:
            return result
        posed = Result(**vars(result))
        (posed.x, posed.y), posed.z = units.unfold(result.x, result.y), result.z * units.D * units.objective
        if (proof := result.certificate) is not None:
            proof = proof / units.D if result.status == Status.UNBOUNDED else units.unfold(result.x, proof)[1]
            posed.certificate = proof / (np.abs(proof).max(initial=0.0) or 1.0)
        return posed

    def before_steps(self, run: Run) -> None:
        """A plain cone shows by its entries alone that its head is in other units than its tail."""
        if self.units is None and (is_plain := self.partners == PLAIN).any():
            spreads = _balance(run, self.partners, (np.zeros(run.data.n), np.zeros(run.data.m))).sizes.spread
            if 2 * np.count_nonzero(spreads[is_plain] > SAFE_SPREAD) > np.count_nonzero(is_plain):
                self._ask_data(run)

    def while_slow(self, run: Run, point: Callable[[], Point]) -> None:
        """A method has not ended after as many steps as most problems take."""
        if not self._has_asked_data and run.iterations >= self._due:
            self._due, sizes = 2 * run.iterations, _balance(run, self.partners, point()).sizes
            if 2 * sizes.worth[sizes.spread > SAFE_SPREAD].sum() > sizes.worth.sum():
                self._ask_data(run)

    def after_failure(self, run: Run, last: Point | None = None) -> None:
        """`last` is where a method ended. A point whose residuals pass says more, and is a start too."""
        near = (run.best.x, run.best.y) if run.best and run.best.excess.residual <= 1 else None
        self._ask_data(run, near)
        if (point := near or last) and np.isfinite(np.concatenate(point)).all() and not self.has_run_away:
            self._chases += 1
            self._follow(run, point, _balance(run, self.partners, point), near)
            self._chases -= 1  # The units have stayed.

    @property
    def has_run_away(self) -> bool:
        """As the points do where the objective has no least value, and yet no ray."""
        return self._chases == MAX_CHASES

    def review(self, run: Run, status: Status) -> Status:
        """The status that stands at the end of a run, unless other units are worth a try."""
        try:
            if self._is_last_resort and status == Status.NUMERICAL_ERROR:
                run.settle(resolution=run.settings.eps_abs)
            if run.solved and status not in (Status.INFEASIBLE, Status.UNBOUNDED):
                run.solved = False
                run.solved = self._counts(run)
                status = Status.NUMERICAL_ERROR if status == Status.OPTIMAL and not run.solved else status
            elif status == Status.NUMERICAL_ERROR:
                self.after_failure(run)
            if status in (Status.INFEASIBLE, Status.NUMERICAL_ERROR) and not run.solved:
                self._stop_magnifying(status)
        except Stop as stop:
            return stop.status
        return status

    def _counts(self, run: Run) -> bool:
        """Whether the verdict on the best point does."""
        assert run.best
        point, eps, is_forgiven = (run.best.x, run.best.y), run.settings.tolerance, run.best.excess.kkt > 1
        if is_forgiven and longest_length(run.data) < eps.absolute:  # Then all of x was.
            self._ask_data(run)
        if (balance := _balance(run, self.partners, point)).holds:
            return True
        (u, v, worths, _, is_broken), square = balance.sizes, eps.absolute**2
        is_whole, worth = not is_broken.any(), run.unit * float(worths.sum())
        if self._is_last_resort:  # An error of eps_abs in x is forgiven.
            is_slight = worth <= RESOLUTION * rounding_length(run.data, eps.absolute)
            return is_slight and bool((np.minimum(u, v) <= square * np.maximum(u, v))[is_broken].all())
        self._ask_data(run, point)
        # The cones are worth nothing at an exact fit, and at rest.
        if not (is_whole and worth <= max(cancellation(eps) * self._usual_objective, square * is_forgiven)):
            self._follow(run, point, balance, point)
        return is_whole and self._changes < MAX_CHANGES

    def _stop_magnifying(self, status: Status) -> None:
        """What has been magnified may be all rounding, as in a controller at rest. It is judged as such at last."""
        if self.units and not self._is_last_resort and self.units.D.max() > 1:
            self._changes, self._is_last_resort = MAX_CHANGES, True
            self._propose(self.units.magnifying_at_most(1.0) if status == Status.INFEASIBLE else self._as_posed, None)

    @functools.cached_property
    def _as_posed(self) -> Units:
        return as_posed(self.posed, self.partners)

    def _propose(self, units: Units, start: Point | None) -> None:
        change = units.over(self.units or self._as_posed)
        if change.largest_factor() > SLIGHT:
            raise Rescale(units, start and change.fold(*start))

    def _ask_data(self, run: Run, start: Point | None = None) -> None:
        if not self._has_asked_data and self._changes < MAX_CHANGES:
            units, self._has_asked_data = fitted_units(self.posed, self._as_posed, None, run.tick), True
            self._usual_objective = units.objective
            self._propose(units, start)

    def _follow(self, run: Run, point: Point, balance: Balance, start: Point | None) -> None:
        """The sizes of the cones that matter there. Those from earlier points are kept for the others."""
        if self._changes >= MAX_CHANGES:
            return
        old, is_rotated, matters = self.units or self._as_posed, self.partners != PLAIN, balance.matters
        heads, boosts = head_rows(self.posed.cones, self.posed.m), np.ones(len(matters))
        boosts[is_rotated] = old.boosts
        u, v = balance.sizes.u / boosts * old.E[heads], balance.sizes.v * boosts * old.E[heads]
        known = self._known = np.zeros(self.posed.m) if self._known is None else self._known
        known[heads[matters]], known[self.partners[matters & is_rotated]] = u[matters], v[matters & is_rotated]
        units = fitted_units(self.posed, self._as_posed, known, run.tick)
        size = np.abs(point[0] / old.D * units.D).max()  # Beyond 1, the test would ask for more digits.
        self._propose(units.magnifying_at_most(units.D.min() / size) if size > 1 else units, start)
