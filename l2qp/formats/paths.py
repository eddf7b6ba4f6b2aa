"""Reading and writing problem files, by their extension."""

import gzip
import io
import os
import zlib
from pathlib import Path
from typing import Any

from l2qp.errors import FormatError, OptionError, ProblemError
from l2qp.formats import matlab, mps, mps_writer, npz, qplib
from l2qp.formats.common import Limit
from l2qp.machine.atomic import replacing
from l2qp.problem.qp import QP
from l2qp.solver.settings import check_choice, check_number

READERS = {".qps": mps.parse, ".mps": mps.parse, ".qplib": qplib.parse, ".mat": matlab.parse, ".npz": npz.parse}
WRITERS = {".qps": mps_writer.render, ".mps": mps_writer.render, ".npz": npz.render}
MAX_BYTES = 2**30
CHUNK = 2**20


def extension(path: Any) -> str:
    """In lower case, and without .gz."""
    if not isinstance(path, str | os.PathLike):
        raise OptionError(f"path must be a string or a path, not {path!r}")
    return os.path.splitext(Path(path).name.lower().removesuffix(".gz"))[1]


def _unpacked(content: bytes, limit: Limit) -> bytes:
    """The size is counted in a first pass that keeps nothing, as the one in the file's trailer may lie."""
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(content)) as stream:
            while stream.read(CHUNK):
                limit.check(stream.tell(), "its unpacked size")
        return gzip.decompress(content)
    except (EOFError, OSError, zlib.error) as error:
        raise FormatError(f"its gzip data is truncated or damaged ({error})") from None


def read(path: str | os.PathLike[str], *, relax_integers: bool = False, max_bytes: float = MAX_BYTES) -> QP:
    """Read a .qps, .mps, .qplib, .mat or .npz file, gzipped or not.

    A row with only an upper side is negated. A row with two sides keeps its place with the lower one, and its upper
    side is appended. A maximisation is stored negated, and solves report its objective in the file's sense.

    Parameters
    ----------
    relax_integers
        Drop integrality, and read the continuous relaxation. Otherwise integer variables are refused.
    max_bytes
        A file whose size, unpacked size or declared dimensions need more than this is refused.
    """
    check_number("max_bytes", max_bytes, finite=False)
    check_choice("relax_integers", relax_integers, (True, False))
    kind, limit = extension(path), Limit(max_bytes)
    try:
        with open(path, "rb") as file:
            if kind not in READERS:
                raise FormatError(f"its extension is not one of {', '.join(READERS)}")
            limit.check(size := os.fstat(file.fileno()).st_size, "its size")
            content = file.read(size)
        if content.startswith(b"\x1f\x8b"):
            content = _unpacked(content, limit)
        if not content:
            raise FormatError("it is empty")
        return READERS[kind](content, limit, relax_integers)
    except OSError as error:
        raise FormatError(f"cannot read {path}: {error.strerror}") from error
    except ProblemError as error:
        raise type(error)(f"cannot read {path}: {error}") from None


def write(qp: QP, path: str | os.PathLike[str]) -> None:
    kind = extension(path)
    if kind not in WRITERS:
        raise FormatError(f"cannot write {path}: its extension is not one of {', '.join(WRITERS)}")
    content = WRITERS[kind](qp)
    try:
        with replacing(path) as file:
            file.write(gzip.compress(content, mtime=0) if os.fspath(path).lower().endswith(".gz") else content)
    except OSError as error:
        raise FormatError(f"cannot write {path}: {error.strerror}") from error
