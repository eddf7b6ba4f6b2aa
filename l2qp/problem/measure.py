"""The KKT residuals of a point, in the maximum norm, as one compiled pass."""

import numpy as np

from l2qp.jit import Table, Vector, lean_kernel
from l2qp.problem.data import Data
from l2qp.problem.residuals import Residuals, absorbed, bound_value, is_near, violation
from l2qp.problem.sparse import fill, multiply, multiply_symmetric, multiply_transposed
from l2qp.problem.stopping import Tolerance, kkt_excess

Six = tuple[float, float, float, float, float, float]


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


@lean_kernel
def from_products(data: Data, x: Vector, y: Vector, pulls: Table, Ax: Vector, D: Vector, E: Vector) -> Six:
    """The fields of `Residuals`. Given the scales D and E, which may be empty, they are those before scaling."""
    primal = primal_size = dual = dual_size = linear = quadratic = support = poison = 0.0
    for i in range(len(y)):
        b = data.b[i]
        if b > -np.inf:
            scale = E[i] if len(E) else 1.0
            primal = max(primal, scale * abs(violation(Ax[i], b, 1.0 * data.I_y[i])))
            primal_size = max(primal_size, scale * max(abs(b), abs(Ax[i])))
            support += b * y[i]
            poison += 0.0 * Ax[i]
    for j in range(len(x)):
        scale = D[j] if len(D) else 1.0
        I_l, I_u = is_near(data.l[j], x[j], scale), is_near(data.u[j], x[j], scale)
        g = pulls[0, j] + data.c[j] - pulls[1, j]
        r = absorbed(g, 1.0 * I_l, 1.0 * I_u)
        dual = max(dual, scale * abs(g - r))
        dual_size = max(dual_size, scale * max(abs(data.c[j]), max(abs(pulls[0, j]), abs(pulls[1, j]))))
        support += bound_value(r, data.l[j] if I_l else 0.0, data.u[j] if I_u else 0.0)
        linear += data.c[j] * x[j]
        quadratic += 0.5 * x[j] * pulls[0, j]
    # A maximum can lose a NaN; a sum cannot.
    return primal + poison, primal_size, dual, dual_size, quadratic + linear, support - quadratic


@lean_kernel
def fill_bound_multipliers(data: Data, x: Vector, pulls: Table, z: Vector) -> None:
    for j in range(len(x)):
        gradient = pulls[0, j] + data.c[j] - pulls[1, j]
        z[j] = absorbed(gradient, 1.0 * is_near(data.l[j], x[j]), 1.0 * is_near(data.u[j], x[j]))


UNSCALED = np.empty(0)


class Evaluator:
    """Measures points of one problem, and keeps the products of the last one."""

    def __init__(self, data: Data) -> None:
        self.data = data
        self.pulls = np.empty((2, data.n))
        self.Ax = np.empty(data.m)

    def measure(self, x: Vector, y: Vector) -> Residuals:
        fill_products(self.data, x, y, self.pulls, self.Ax)
        return Residuals(*from_products(self.data, x, y, self.pulls, self.Ax, UNSCALED, UNSCALED))

    def kkt_excess(self, x: Vector, y: Vector, eps: tuple[float, float]) -> float:
        """By how many times the last point misses the stopping test. At most 1 passes."""
        return kkt_excess(self.data, x, y, self.pulls, self.Ax, np.empty((3, len(x))), Tolerance(*eps))

    def bound_multipliers(self, x: Vector) -> Vector:
        """z at the last point."""
        z = np.empty(len(x))
        fill_bound_multipliers(self.data, x, self.pulls, z)
        return z

    def gradient(self) -> Vector:
        """Qx + c − Aᵀy at the last point."""
        return self.pulls[0] + self.data.c - self.pulls[1]
