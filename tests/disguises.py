"""The same problem in other forms. Each function returns it with the map from its x back to the original's."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

import l2qp

Disguise = tuple[l2qp.QP, Callable[[np.ndarray], np.ndarray]]


def in_units(qp, objective=1.0, variables=1.0, rows=1.0):
    D, E = variables * np.ones(qp.n), rows * np.ones(qp.m)
    inverse = sp.diags_array(1 / D)
    Q, A = objective * (inverse @ qp.Q @ inverse), sp.diags_array(E, shape=(qp.m, qp.m)) @ qp.A @ inverse
    return l2qp.QP((Q + Q.T) / 2, objective * qp.c / D, A, E * qp.b, qp.l * D, qp.u * D, qp.I_y), lambda x: x / D


def moved(qp, shift):
    return l2qp.QP(
        qp.Q, qp.c - qp.Q @ shift, qp.A, qp.b + qp.A @ shift, qp.l + shift, qp.u + shift, qp.I_y
    ), lambda x: x - shift


def with_rows(qp, rows, sides, I_y=True):
    A, kinds = sp.vstack([qp.A, sp.csr_array(rows)]), np.r_[qp.I_y, np.broadcast_to(I_y, len(sides))]
    return l2qp.QP(qp.Q, qp.c, A, np.r_[qp.b, sides], qp.l, qp.u, kinds), lambda x: x


def in_box(qp, radius):
    return l2qp.QP(qp.Q, qp.c, qp.A, qp.b, np.maximum(qp.l, -radius), np.minimum(qp.u, radius), qp.I_y), lambda x: x


def with_penalty(qp, cost, column=None):
    """One more variable, too dear to use. By default it is a slack on the first row."""
    column = 1.0 * (np.arange(qp.m) == 0) if column is None else column
    Q, A = sp.block_diag([qp.Q, sp.csr_array((1, 1))]), sp.hstack([qp.A, sp.csr_array(column[:, None])])
    return l2qp.QP(Q, np.r_[qp.c, cost], A, qp.b, np.r_[qp.l, 0], np.r_[qp.u, np.inf], qp.I_y), lambda x: x[:-1]
