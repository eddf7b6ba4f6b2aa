"""What the readers share: the size limit, text and numbers, and the way to the canonical form."""

import codecs
import math
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from l2qp.errors import FormatError
from l2qp.inputs.arrays import as_vector
from l2qp.problem.qp import QP

BYTES_PER_VARIABLE, BYTES_PER_ENTRY = 64, 24  # What reading takes for each variable or row, and for each nonzero.
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)([ed][+-]?\d+)?|inf(inity)?)", re.IGNORECASE | re.ASCII)
_MARKS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32"}
_MARKS |= {codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}


class Limit(NamedTuple):
    max_bytes: float

    def check(self, size: float, what: str) -> None:
        if size > self.max_bytes:
            raise FormatError(f"{what} needs {size:.0f} bytes or more, above the limit max_bytes={self.max_bytes:.0f}")


class LineError(FormatError):
    def __init__(self, message: str, line: int = 0) -> None:
        super().__init__(f"line {line}: {message}" if line else message)
        self.line = line


def decoded(content: bytes) -> str:
    """Only names and comments can be other than ASCII."""
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), "utf-8-sig")
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8-sig":
            raise FormatError(f"its {encoding} text is truncated or damaged at byte {error.start}") from None
        text = content.removeprefix(codecs.BOM_UTF8).decode("latin-1")  # Any code page keeps names apart.
    if "\0" in text:
        raise FormatError("it holds zero bytes: it is not text, or it is UTF-16 without a byte-order mark")
    return text.rstrip("\x1a")


def numbered_lines(content: bytes) -> Iterator[tuple[int, str]]:
    """The lines that are not blank, whatever ends them."""
    for number, line in enumerate(re.split(r"\r*\n|\r", decoded(content)), 1):
        if line := line.rstrip():
            yield number, line


def is_number(word: str) -> bool:
    return _NUMBER.fullmatch(word) is not None


def to_number(word: str, line: int, finite: bool = True) -> float:
    if not is_number(word):
        raise LineError(f"{word[:40]!r} is not a number", line)
    value = float(word.replace("D", "e").replace("d", "e"))
    if finite and math.isinf(value):
        raise LineError(f"{word[:40]!r} is not finite, and only bounds and right-hand sides may be infinite", line)
    return value


def refuse_integers(what: str, line: int) -> LineError:
    advice = "l2qp solves continuous problems only; pass relax_integers=True (--relax-integers) for the relaxation"
    return LineError(f"{what}: {advice}", line)


def from_entries(entries: Mapping[Any, float], shape: tuple[int, int]) -> sp.csr_array:
    """The matrix with these values at their (row, column)."""
    places = np.array(list(entries), np.int64).reshape(-1, 2)
    return sp.csr_array((np.fromiter(entries.values(), float), (places[:, 0], places[:, 1])), shape=shape)


def from_two_sided(
    Q: Any, c: Any, A: Any, sides: tuple[Any, Any], bounds: tuple[Any, Any], constant: float, maximize: bool = False
) -> QP:
    """The canonical form of lower ≤ Ax ≤ upper. Rows with no finite side are dropped."""
    A = sp.csr_array(A)
    lower, upper = (as_vector(side, "a side of the rows", A.shape[0], "one per row", limit=True) for side in sides)
    has_lower, has_upper, equal = lower > -np.inf, upper < np.inf, lower == upper
    first, second = np.flatnonzero(has_lower | has_upper), np.flatnonzero(has_lower & has_upper & ~equal)
    rows = np.concatenate([first, second])
    signs = np.concatenate([np.where(has_lower[first], 1.0, -1.0), -np.ones(len(second))])
    A = A[rows].astype(float)
    A.data *= np.repeat(signs, np.diff(A.indptr))
    b = np.where(signs > 0, lower[rows], -upper[rows])
    return QP(Q, c, A, b, *bounds, ~equal[rows], constant=constant, maximize=maximize)
