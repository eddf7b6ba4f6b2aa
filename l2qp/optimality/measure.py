"""The KKT residuals of a point, in the maximum norm, and the verdict of the stopping test on it."""

from typing import NamedTuple

import numpy as np

from l2qp.jit import Vector, helper, lean_kernel, unchecked
from l2qp.optimality.lengths import is_adrift
from l2qp.optimality.products import Products, fill_products, gradient_at, new_products
from l2qp.optimality.residuals import Residuals, absorbed, bound_value, excess, is_near, relative, violation
from l2qp.optimality.stopping import Terms, Tolerance, kkt_excess, new_terms, violation_excess
from l2qp.problem.cones import first_cone_row, rows_of, tail_distance
from l2qp.problem.data import Data

EXACT = 1e-11  # An answer that passes the stopping test at this tolerance, and the next two, needs no refinement.
EXACT_ABSOLUTE, EXACT_RELATIVE = 1e-10, 4e-15  # For the three residuals.
NEARLY_EXACT = 2.0  # The inexactness of a point that misses only those two, which rounding often rules out.
UNSCALED = np.empty(0)


class Measured(NamedTuple):
    """What a result and its history report of a point. The residuals are relative."""

    objective: float
    primal_residual: float
    dual_residual: float
    gap: float


class Verdict(NamedTuple):
    """Each number is a multiple of what is allowed, and is infinite unless the one before it is at most 1."""

    measured: Measured
    residual_excess: float
    kkt_excess: float  # The point is optimal if this is 1.
    is_adrift: bool
    inexactness: float  # How far the point is from being exact to rounding.


@helper
def _add(total: tuple[float, float], term: float) -> tuple[float, float]:
    """A sum, and what rounding has taken from it. The objectives of a large problem would else differ by that alone."""
    old, lost = total
    new = old + term
    taken = new - old
    return new, lost + ((old - (new - taken)) + (term - taken))


@lean_kernel
def residuals_of(data: Data, x: Vector, y: Vector, products: Products, D: Vector, E: Vector) -> Residuals:
    """Given the scales D and E, which may be empty, they are those of the problem before scaling."""
    primal = primal_size = dual = dual_size = poison = 0.0
    objective = lower_bound = 0.0, 0.0
    linear_rows = first_cone_row(data.cones, len(y))
    for k in range(len(data.cones) - 1):
        head, end = rows_of(data.cones, len(y), k)
        miss = tail_distance(products.Ax, data.b, head, end) - (products.Ax[head] - data.b[head])
        primal = max(primal, (E[head] if len(E) else 1.0) * miss)
    for i in range(len(y)):
        b, Ax = data.b[i], products.Ax[i]
        if b > -np.inf:
            scale = E[i] if len(E) else 1.0
            if i < linear_rows:
                primal = max(primal, scale * abs(violation(Ax, b, 1.0 * data.I_y[i])))
            primal_size = max(primal_size, scale * max(abs(b), abs(Ax)))
            lower_bound = _add(lower_bound, b * y[i])
            poison += 0.0 * Ax  # A maximum can lose a NaN; a sum cannot.
    for j in range(len(x)):
        scale = D[j] if len(D) else 1.0
        I_l, I_u = is_near(data.l[j], x[j], scale), is_near(data.u[j], x[j], scale)
        g = gradient_at(data, products, j)
        r = absorbed(g, 1.0 * I_l, 1.0 * I_u)
        dual = max(dual, scale * abs(g - r))
        dual_size = max(dual_size, scale * max(abs(data.c[j]), max(abs(products.Qx[j]), abs(products.Aty[j]))))
        support = bound_value(r, data.l[j] if I_l else 0.0, data.u[j] if I_u else 0.0)
        quadratic = 0.5 * x[j] * products.Qx[j]
        objective = _add(objective, data.c[j] * x[j] + quadratic)
        lower_bound = _add(lower_bound, support - quadratic)
    return Residuals(
        primal=primal + poison,
        primal_size=primal_size,
        dual=dual,
        dual_size=dual_size,
        primal_objective=objective[0] + objective[1],
        dual_objective=lower_bound[0] + lower_bound[1],
    )


@helper
def measured_from(residuals: Residuals) -> Measured:
    primal, dual, gap = relative(residuals)
    return Measured(objective=residuals.primal_objective, primal_residual=primal, dual_residual=dual, gap=gap)


@lean_kernel
def fill_bound_multipliers(data: Data, x: Vector, products: Products, z: Vector) -> None:
    for j in range(len(x)):
        I_l, I_u = is_near(data.l[j], x[j]), is_near(data.u[j], x[j])
        z[j] = absorbed(gradient_at(data, products, j), 1.0 * I_l, 1.0 * I_u)


@unchecked
@lean_kernel
def _judge(
    data: Data, x: Vector, y: Vector, z: Vector, products: Products, terms: Terms, eps: Tolerance, strict: bool
) -> Verdict:
    kkt = inexactness = np.inf
    fill_products(data, x, y, products)
    fill_bound_multipliers(data, x, products, z)
    residuals = residuals_of(data, x, y, products, x[:0], x[:0])
    residual = max(excess(residuals, eps.absolute, eps.relative), 1.0)
    if residual == 1:
        kkt = max(kkt_excess(data, x, y, products, terms, eps), 1.0) if strict else 1.0
    if kkt == 1:
        inexactness = kkt_excess(data, x, y, products, terms, Tolerance(0.0, EXACT, eps.row_precision, 0.0))
        inexactness = max(inexactness, min(excess(residuals, EXACT_ABSOLUTE, EXACT_RELATIVE), NEARLY_EXACT))
    adrift = is_adrift(data, x, y, products)
    return Verdict(
        measured_from(residuals), residual_excess=residual, kkt_excess=kkt, is_adrift=adrift, inexactness=inexactness
    )


class Evaluator:
    """Measures points of one problem, and keeps the products of the last one."""

    def __init__(self, data: Data) -> None:
        self.data = data
        self.products = new_products(len(data.c), len(data.b))

    def _new_terms(self) -> Terms:
        return new_terms(self.data.n, self.data.m * self.data.has_cones)

    def measure(self, x: Vector, y: Vector) -> Residuals:
        fill_products(self.data, x, y, self.products)
        return residuals_of(self.data, x, y, self.products, UNSCALED, UNSCALED)

    def judge(self, x: Vector, y: Vector, z: Vector, eps: Tolerance, strict: bool) -> Verdict:
        """Also writes z. Unless `strict`, the three residuals alone decide."""
        return _judge(self.data, x, y, z, self.products, self._new_terms(), eps, strict)

    def passes_at(self, x: Vector, y: Vector, eps: Tolerance) -> bool:
        """Whether the point that was last measured passes the stopping test at another tolerance."""
        return kkt_excess(self.data, x, y, self.products, self._new_terms(), eps) <= 1

    def gradient(self) -> Vector:
        """Qx + c − Aᵀy at the last point."""
        return self.products.Qx + self.data.c - self.products.Aty


class EvaluatorInUnits(Evaluator):
    """For the `posed` problem with x times D, and with its rows over E and its objective over a `unit`.

    The rows and the residuals must pass as posed too. But where the variables are in very unlike units, rounding in the
    terms of one can exceed all of the dual residual's size. So that one must pass as posed only if it is absolute.
    """

    def __init__(self, data: Data, posed: Data, D: Vector, E: Vector, unit: float) -> None:
        super().__init__(data)
        self._posed, self._D, self._E, self._unit = posed, D, E, unit

    def _violation(self, x: Vector, eps: Tolerance) -> float:
        (Qx, Aty, Ax), D, E = self.products, self._D, self._E
        products = Products(Qx * D * self._unit, Aty * D * self._unit, Ax * E)
        return violation_excess(self._posed, x / D, np.zeros(len(E)), products, eps)

    def judge(self, x: Vector, y: Vector, z: Vector, eps: Tolerance, strict: bool) -> Verdict:
        own = super().judge(x, y, z, eps, strict)
        primal, primal_size, *others = residuals_of(self.data, x, y, self.products, self._D, self._E)
        posed = Residuals(primal, primal_size, *(self._unit * value for value in others))
        if eps.relative:
            posed = posed._replace(dual=own.measured.dual_residual, dual_size=0.0)
        residual = max(own.residual_excess, posed.excess(eps.absolute, eps.relative))
        kkt = max(own.kkt_excess, self._violation(x, eps)) if residual == 1 else np.inf
        measured = Measured(own.measured.objective, *posed.relative())
        return Verdict(measured, residual, kkt, own.is_adrift, own.inexactness if kkt == 1 else np.inf)

    def passes_at(self, x: Vector, y: Vector, eps: Tolerance) -> bool:
        return super().passes_at(x, y, eps) and self._violation(x, eps) <= 1
