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
from l2qp.inputs.arrays import as_rows, as_vector
from l2qp.problem.cones import as_cones
from l2qp.problem.data import Data
from l2qp.problem.qp import QP, as_cost, data_of, from_arrays, with_cone_rows, wrap

KEYS = ("P", "q", "G", "h", "A", "b", "lb", "ub")
EXTRA_KEYS = ("constant", "maximize")  # Written by l2qp, and ignored by qpsolvers.
# With cones, these stand for G and h, and go on with the cones' rows. So a reader that knows no cones fails.
CONE_KEYS = ("cone_G", "cone_h", "cones")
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
            keys = _keys(has_cones=not present.isdisjoint(CONE_KEYS))
            if missing := [key for key in keys if key not in present]:
                raise FormatError(f"it lacks the array {missing[0]}, so it is not a qpsolvers problem")
            if "G" in present and "G" not in keys:
                raise FormatError("it has both G and cone_G, and only one of them can hold the inequalities")
            for key in (*keys, *present.intersection(EXTRA_KEYS)):
                place = f"the array {key}"
                found[key] = _array(archive, key, limit)
    except FormatError:
        raise
    except DAMAGE as error:
        raise FormatError(f"{place} is truncated or damaged ({error})") from None
    constant, maximize = (as_vector(found.get(key, 0), key, 1, "it is one number")[0] for key in EXTRA_KEYS)
    data = _with_cones(found) if "cones" in found else from_arrays(*(found[key] for key in KEYS))
    return wrap(data, float(constant), bool(maximize))


def _keys(has_cones: bool) -> tuple[str, ...]:
    return (*KEYS[:2], *CONE_KEYS[:2], *KEYS[4:], CONE_KEYS[2]) if has_cones else KEYS


def _with_cones(found: dict[str, Any]) -> Data:
    if found["cones"] is None:
        raise FormatError("the array cones is absent, so the rows of cone_G cannot be told apart")
    n = len(as_cost(found["q"], "q"))
    G, h = as_rows(found["cone_G"], found["cone_h"], ("cone_G", "cone_h"), n)
    cones = as_cones(found["cones"], len(h))
    in_cone, columns = np.arange(len(h)) >= len(h) - cones[-1], np.ones(n, bool)
    linear = {"G": G.select(~in_cone, columns).scipy(), "h": h[~in_cone]}
    data = from_arrays(*((found | linear)[key] for key in KEYS))
    return with_cone_rows(data, G.select(in_cone, columns), h[in_cone], cones)


def render(qp: QP) -> bytes:
    """Dense, as qpsolvers expects. The inequalities come first, and absent rows are empty arrays."""
    if 8 * qp.n * (qp.n + qp.m) > MAX_WRITTEN:
        other = "pickle it" if len(qp.cones) else "write QPS"
        raise FormatError(f"an .npz file is dense, and {qp} would take more than {MAX_WRITTEN} bytes; {other}")
    data = data_of(qp)
    A, rows = -data.A.dense(), ~data.equalities
    arrays = data.Q.dense(), data.c, A[rows], -data.b[rows], A[~rows], -data.b[~rows], data.l, data.u
    file = io.BytesIO()
    named = dict(zip(_keys(data.has_cones), (*arrays, qp.cones), strict=False))
    np.savez_compressed(file, **named, constant=qp.constant, maximize=qp.maximize)  # type: ignore[arg-type]
    return file.getvalue()
