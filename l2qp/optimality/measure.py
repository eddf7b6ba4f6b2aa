"""The KKT residuals of a point, in the maximum norm, as one compiled pass."""

import numpy as np

from l2qp.jit import Table, Vector, helper, lean_kernel, unchecked
from l2qp.linalg.sparse import fill, multiply, multiply_symmetric, multiply_transposed
from l2qp.optimality.residuals import Residuals, absorbed, bound_value, excess, is_near, relative, violation
from l2qp.optimality.stopping import Tolerance, kkt_excess
from l2qp.problem.data import Data

Six = tuple[float, float, float, float, float, float]
Measured = tuple[float, float, float, float]  # The objective, and the three relative residuals.
# Multiples of the tolerance in the residuals and in the stopping test, and how far from exact a point that passes is.
Verdict = tuple[float, float, float, Measured]

EXACT, EXACT_RESIDUALS = 1e-11, (1e-10, 4e-15)
NEARLY_EXACT = 2.0  # The inexactness of a point that misses only the second, which rounding often rules out.


@lean_kernel
def fill_products(data: Data, x: Vector, y: Vector, pulls: Table, Ax: Vector) -> None:
    """Write Ax, and into the rows of `pulls` Qx and Aᵀy."""
    multiply_transposed(data.A, y, pulls[1])
    multiply_symmetric(data.Q, x, pulls[0])
    for j in range(len(x)):
        if x[j] != 0:
            multiply(data.A, x, Ax)
            return
    fill(Ax, 0.0)  # Every solve measures the cold start, which is usually zero.


@helper
def _add(total: tuple[float, float], term: float) -> tuple[float, float]:
    """A sum, and what rounding has taken from it. The objectives of a large problem would else differ by that alone."""
    new = total[0] + term
    taken = new - total[0]
    return new, total[1] + ((total[0] - (new - taken)) + (term - taken))


@lean_kernel
def from_products(data: Data, x: Vector, y: Vector, pulls: Table, Ax: Vector, D: Vector, E: Vector) -> Six:
    """The fields of `Residuals`. Given the scales D and E, which may be empty, they are those before scaling."""
    primal = primal_size = dual = dual_size = poison = 0.0
    objective = lower_bound = 0.0, 0.0
    for i in range(len(y)):
        b = data.b[i]
        if b > -np.inf:
            scale = E[i] if len(E) else 1.0
            primal = max(primal, scale * abs(violation(Ax[i], b, 1.0 * data.I_y[i])))
            primal_size = max(primal_size, scale * max(abs(b), abs(Ax[i])))
            lower_bound = _add(lower_bound, b * y[i])
            poison += 0.0 * Ax[i]
    for j in range(len(x)):
        scale = D[j] if len(D) else 1.0
        I_l, I_u = is_near(data.l[j], x[j], scale), is_near(data.u[j], x[j], scale)
        g = pulls[0, j] + data.c[j] - pulls[1, j]
        r = absorbed(g, 1.0 * I_l, 1.0 * I_u)
        dual = max(dual, scale * abs(g - r))
        dual_size = max(dual_size, scale * max(abs(data.c[j]), max(abs(pulls[0, j]), abs(pulls[1, j]))))
        support, quadratic = (
            bound_value(r, data.l[j] if I_l else 0.0, data.u[j] if I_u else 0.0),
            0.5 * x[j] * pulls[0, j],
        )
        objective, lower_bound = _add(objective, data.c[j] * x[j] + quadratic), _add(lower_bound, support - quadratic)
    # A maximum can lose a NaN; a sum cannot.
    return primal + poison, primal_size, dual, dual_size, objective[0] + objective[1], lower_bound[0] + lower_bound[1]


@lean_kernel
def fill_bound_multipliers(data: Data, x: Vector, pulls: Table, z: Vector) -> None:
    for j in range(len(x)):
        gradient = pulls[0, j] + data.c[j] - pulls[1, j]
        z[j] = absorbed(gradient, 1.0 * is_near(data.l[j], x[j]), 1.0 * is_near(data.u[j], x[j]))


@unchecked
@lean_kernel
def _judge(
    data: Data, x: Vector, y: Vector, z: Vector, room: Table, Ax: Vector, eps_abs: float, eps_rel: float, strict: bool
) -> Verdict:
    pulls, spare, kkt, inexactness = room[:2], room[2:], np.inf, np.inf
    fill_products(data, x, y, pulls, Ax)
    fill_bound_multipliers(data, x, pulls, z)
    numbers = from_products(data, x, y, pulls, Ax, x[:0], x[:0])
    residual = max(excess(numbers, eps_abs, eps_rel), 1.0)
    if residual == 1:
        kkt = max(kkt_excess(data, x, y, pulls, Ax, spare, Tolerance(eps_abs, eps_rel)), 1.0) if strict else 1.0
    if kkt == 1:
        inexactness = kkt_excess(data, x, y, pulls, Ax, spare, Tolerance(0.0, EXACT))
        inexactness = max(inexactness, min(excess(numbers, EXACT_RESIDUALS[0], EXACT_RESIDUALS[1]), NEARLY_EXACT))
    primal, dual, gap = relative(numbers)
    return residual, kkt, inexactness, (numbers[4], primal, dual, gap)


UNSCALED = np.empty(0)


class Evaluator:
    """Measures points of one problem, and keeps the products of the last one."""

    def __init__(self, data: Data) -> None:
        self.data = data
        self.pulls = np.empty((2, len(data.c)))
        self.Ax = np.empty(len(data.b))

    def measure(self, x: Vector, y: Vector) -> Residuals:
        fill_products(self.data, x, y, self.pulls, self.Ax)
        return Residuals(*from_products(self.data, x, y, self.pulls, self.Ax, UNSCALED, UNSCALED))

    def judge(self, x: Vector, y: Vector, z: Vector, eps: tuple[float, float], strict: bool) -> Verdict:
        """Also writes z. Unless `strict`, the three residuals alone decide."""
        return _judge(self.data, x, y, z, np.empty((5, len(x))), self.Ax, *eps, strict)

    def gradient(self) -> Vector:
        """Qx + c − Aᵀy at the last point."""
        return self.pulls[0] + self.data.c - self.pulls[1]
