"""The named problems and families of the benchmarks."""

import numpy as np
import qpsolvers
import scipy.sparse as sp

import l2qp
from benchmarks.common.tables import data_folder
from l2qp import families

MEMBERS, UNSEEN = 1010, 10


def public(name: str) -> l2qp.QP:
    path = f"qplib/{name}.qplib" if name.startswith("QPLIB") else f"maros_meszaros/{name}.mat"
    return l2qp.read(data_folder() / path, relax_integers=True)


def family(name: str) -> tuple[families.Family, families.Family]:
    """Members to train on, and members that nothing is trained or selected on."""
    if name.startswith("SYN-"):
        members = families.syn(name.removeprefix("SYN-"), count=MEMBERS)
    else:
        members = families.perturbed(public(name), count=MEMBERS)
    return members[UNSEEN:], members[:UNSEEN]


def for_qpsolvers(qp: l2qp.QP, dense: bool = False) -> qpsolvers.Problem:
    def matrix(M: sp.csr_array) -> object:
        return M.toarray() if dense else sp.csc_matrix(M)

    def rows(mask: np.ndarray) -> tuple[object, object]:
        return (matrix(-qp.A[mask]), -qp.b[mask]) if mask.any() else (None, None)

    bounds = (qp.l.copy(), qp.u.copy()) if qp.I_l.any() or qp.I_u.any() else (None, None)
    return qpsolvers.Problem(matrix(qp.Q), qp.c.copy(), *rows(qp.I_y), *rows(~qp.I_y), *bounds)
