"""Maros–Mészáros .mat files: min ½xᵀPx + qᵀx + r with l ≤ Ax ≤ u, where the last n rows of A may be the identity."""

import io
import math
import struct
import zlib

import numpy as np
import scipy.io
import scipy.sparse as sp

from l2qp.errors import FormatError
from l2qp.formats.common import BYTES_PER_VARIABLE, Limit, from_two_sided
from l2qp.inputs.arrays import as_matrix, as_vector
from l2qp.problem.qp import QP, as_cost

KEYS = ("P", "q", "r", "A", "l", "u")
SEDUMI = (
    "it holds a cone program in SeDuMi's form (A or At, b, c and K), and l2qp reads only P, q, r, A, l and u. "
    "Load it with scipy.io.loadmat, and give its second-order cones to l2qp.QP(..., cones=...)"
)
HEADER, COMPRESSED, CHUNK = 128, 15, 2**20


def _check_elements(content: bytes, limit: Limit) -> None:
    """Walk the top level of the file, and unpack without keeping anything, before the library takes memory."""
    order = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}.get(content[HEADER - 4 : HEADER])
    if order is None:
        raise FormatError("its header is not that of a MATLAB file of version 5 to 7; save it with -v7")
    place, total = HEADER, 0
    while place < len(content):
        kind, size = struct.unpack(f"{order}II", content[place : place + 8].ljust(8, b"\xff"))
        packed = content[place + 8 : place + 8 + size]
        if len(packed) < size:
            raise FormatError(f"it is truncated: the variable at byte {place} is cut short")
        unpacker = zlib.decompressobj()
        while kind == COMPRESSED and not unpacker.eof:
            try:
                piece = unpacker.decompress(packed, CHUNK)
            except zlib.error:
                piece = b""
            if not piece and not unpacker.eof:
                raise FormatError(f"the variable at byte {place} is damaged")
            total, packed = total + len(piece), unpacker.unconsumed_tail
            limit.check(total, "its unpacked size")
        place += 8 + size


def parse(content: bytes, limit: Limit, relax_integers: bool) -> QP:
    _check_elements(content, limit)
    try:
        listed = scipy.io.whosmat(io.BytesIO(content))
        if {"K", "b", "c"} <= (names := {name for name, _, _ in listed}) and not names >= {*KEYS}:
            raise FormatError(SEDUMI)
        for name, shape, kind in listed:
            if name in KEYS:
                dense = 0 if kind == "sparse" and name in ("P", "A") else 8 * math.prod(shape)
                limit.check(max(dense, BYTES_PER_VARIABLE * max(shape)), f"the shape {shape} of {name}")
        found = scipy.io.loadmat(io.BytesIO(content), variable_names=KEYS)
    except FormatError:
        raise
    except Exception as error:  # The library has no exception of its own for bad data.
        raise FormatError(f"it is a damaged MATLAB file ({error})") from None
    if missing := [key for key in KEYS if key not in found]:
        raise FormatError(f"it lacks the variable {missing[0]}; it is truncated, or does not hold {', '.join(KEYS)}")
    cost = as_cost(found["q"], "q")
    n = len(cost)
    A = as_matrix(found["A"], "A", n).scipy()
    m = A.shape[0]
    lower, upper = (as_vector(found[key], key, m, "one per row of A", limit=True) for key in "lu")
    bounds = np.full(n, -np.inf), np.full(n, np.inf)
    if m >= n and (A[m - n :] - sp.eye_array(n)).count_nonzero() == 0:
        m -= n
        bounds = lower[m:], upper[m:]
    constant = as_vector(found["r"], "r", 1, "it is one number")[0]
    return from_two_sided(found["P"], cost, A[:m], (lower[:m], upper[:m]), bounds, constant)
