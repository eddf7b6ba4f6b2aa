"""The products of a point with the problem's matrices, from which every residual follows."""

from typing import NamedTuple

import numpy as np

from l2qp.jit import Vector, helper, lean_kernel
from l2qp.linalg.sparse import fill, multiply, multiply_symmetric, multiply_transposed
from l2qp.problem.data import Data


class Products(NamedTuple):
    Qx: Vector
    Aty: Vector
    Ax: Vector


def new_products(n: int, m: int) -> Products:
    return Products(Qx=np.empty(n), Aty=np.empty(n), Ax=np.empty(m))


@lean_kernel
def fill_products(data: Data, x: Vector, y: Vector, out: Products) -> None:
    multiply_transposed(data.A, y, out.Aty)
    multiply_symmetric(data.Q, x, out.Qx)
    for j in range(len(x)):
        if x[j] != 0:
            multiply(data.A, x, out.Ax)
            return
    fill(out.Ax, 0.0)  # Every solve measures the cold start, which is usually zero.


@helper
def gradient_at(data: Data, products: Products, j: int) -> float:
    """Entry j of Qx + c − Aᵀy, the gradient of the Lagrangian."""
    return products.Qx[j] + data.c[j] - products.Aty[j]
