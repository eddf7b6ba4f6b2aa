"""The .npz files of `qpsolvers.Problem.save`. They store an absent array as a pickled None; nothing is unpickled."""

import io
import math
import pickletools
import tokenize
import zipfile
import zlib
from typing import Any

import numpy as np

from l2qp.errors import FormatError
from l2qp.formats.common import Limit
from l2qp.inputs.arrays import as_vector
from l2qp.problem.qp import QP, data_of, from_arrays, wrap

KEYS = ("P", "q", "G", "h", "A", "b", "lb", "ub")
EXTRA_KEYS = ("constant", "maximize")  # Written by l2qp, and ignored by qpsolvers.
MAX_WRITTEN = 2**30
NONE_ENDING = ["EMPTY_LIST", "NONE", "APPEND", "TUPLE", "BUILD", "STOP"]
MAX_NONE_BYTES = 400
DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, ValueError, OSError, RuntimeError, SyntaxError, tokenize.TokenError)


def _is_pickled_none(payload: bytes) -> bool:
    """By the pickle's list of instructions, which are read and not run."""
    names = [op.name for op, _, _ in pickletools.genops(payload) if op.name not in ("MEMOIZE", "BINPUT")]
    return names[-len(NONE_ENDING) :] == NONE_ENDING


def _array(archive: zipfile.ZipFile, key: str, limit: Limit) -> np.ndarray | None:
    with archive.open(f"{key}.npy") as file:
        first = np.lib.format.read_magic(file) == (1, 0)
        read_header = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
        shape, _, dtype = read_header(file)
        if dtype.hasobject:
            if shape == () and len(payload := file.read(MAX_NONE_BYTES)) < MAX_NONE_BYTES and _is_pickled_none(payload):
                return None
            raise FormatError(f"{key} is a pickled object, which is never loaded; save it as a dense array")
        limit.check(math.prod(shape) * max(dtype.itemsize, 8), f"the shape {shape} of {key}")
        file.seek(0)
        return np.lib.format.read_array(file, allow_pickle=False)


def parse(content: bytes, limit: Limit, relax_integers: bool) -> QP:
    found: dict[str, Any] = {}
    place = "its zip directory"
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            limit.check(sum(member.file_size for member in archive.infolist()), "its unpacked size")
            present = {name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")}
            if missing := [key for key in KEYS if key not in present]:
                raise FormatError(f"it lacks the array {missing[0]}, so it is not a qpsolvers problem")
            for key in (*KEYS, *present.intersection(EXTRA_KEYS)):
                place = f"the array {key}"
                found[key] = _array(archive, key, limit)
    except FormatError:
        raise
    except DAMAGE as error:
        raise FormatError(f"{place} is truncated or damaged ({error})") from None
    constant, maximize = (as_vector(found.get(key, 0), key, 1, "it is one number")[0] for key in EXTRA_KEYS)
    return wrap(from_arrays(*(found[key] for key in KEYS)), float(constant), bool(maximize))


def render(qp: QP) -> bytes:
    """Dense, as qpsolvers expects. The inequalities come first, and absent rows are empty arrays."""
    if 8 * qp.n * (qp.n + qp.m) > MAX_WRITTEN:
        raise FormatError(f"an .npz file is dense, and {qp} would take more than {MAX_WRITTEN} bytes; write QPS")
    data = data_of(qp)
    A, rows = -data.A.dense(), data.I_y
    arrays = data.Q.dense(), data.c, A[rows], -data.b[rows], A[~rows], -data.b[~rows], data.l, data.u
    file = io.BytesIO()
    np.savez_compressed(file, **dict(zip(KEYS + EXTRA_KEYS, (*arrays, qp.constant, qp.maximize), strict=True)))  # type: ignore[arg-type]
    return file.getvalue()
