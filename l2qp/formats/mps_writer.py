"""Writes free-form QPS, with every digit, so that reading it back gives the same problem."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from l2qp.errors import FormatError
from l2qp.problem.qp import QP

INFINITE = 1e30


def render(qp: QP) -> bytes:
    if len(qp.cones):
        raise FormatError("an MPS or QPS file cannot hold this problem's second-order cones; write .npz, or pickle it")
    return "".join(f"{line}\n" for line in _lines(qp)).encode()


def _number(value: float) -> str:
    return repr(float(np.copysign(INFINITE, value) if np.isinf(value) else value) + 0.0)


def _lines(qp: QP) -> Iterator[str]:
    sense, A = -1.0 if qp.maximize else 1.0, sp.csc_array(qp.A)
    yield "NAME QP"
    if qp.maximize:
        yield from ("OBJSENSE", " MAX")
    yield from ("ROWS", " N OBJ")
    yield from (f" {'G' if inequality else 'E'} R{i}" for i, inequality in enumerate(qp.I_y))
    yield "COLUMNS"
    for j, cost in enumerate(qp.c):
        yield f" X{j} OBJ {_number(sense * cost)}"
        yield from (f" X{j} R{A.indices[p]} {_number(A.data[p])}" for p in range(A.indptr[j], A.indptr[j + 1]))
    yield "RHS"
    if qp.constant:
        yield f" RHS OBJ {_number(-sense * qp.constant)}"
    yield from (f" RHS R{i} {_number(side)}" for i, side in enumerate(qp.b) if side)
    yield "BOUNDS"
    for j, (lower, upper) in enumerate(zip(qp.l, qp.u, strict=True)):
        if lower == -np.inf:
            yield f" {'FR' if upper == np.inf else 'MI'} BND X{j}"
        elif lower or upper < 0:
            yield f" LO BND X{j} {_number(lower)}"
        if upper < np.inf:
            yield f" UP BND X{j} {_number(upper)}"
    if qp.Q.nnz:
        yield "QUADOBJ"
        upper_triangle = sp.triu(qp.Q)
        for i, j, value in zip(upper_triangle.row, upper_triangle.col, upper_triangle.data, strict=True):
            yield f" X{i} X{j} {_number(sense * value)}"
    yield "ENDATA"
