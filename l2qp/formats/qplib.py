"""QPLIB files. The listed triangle T stands for the Hessian (T + Tᵀ)/2."""

import re

import numpy as np
import scipy.sparse as sp

from l2qp.formats.common import (
    BYTES_PER_ENTRY,
    BYTES_PER_VARIABLE,
    Limit,
    LineError,
    from_entries,
    from_two_sided,
    numbered_lines,
    refuse_integers,
    to_number,
)
from l2qp.problem.qp import QP


class _Lines:
    """Each line holds its values first. What follows them is a comment, but may not be one more number."""

    def __init__(self, content: bytes, limit: Limit) -> None:
        split = ((number, re.split(r"[#!%]", text)[0].split()) for number, text in numbered_lines(content))
        self._lines, self._limit, self.line = ((number, words) for number, words in split if words), limit, 0

    def take(self, what: str) -> list[str]:
        self.line, words = next(self._lines, (self.line, []))
        if not words:
            raise LineError(f"the file ends before {what}, so it is truncated", self.line)
        return words

    def words(self, count: int, what: str) -> list[str]:
        words = self.take(what)
        if len(words) < count or (len(words) > count and words[count][0] in "+-.0123456789"):
            raise LineError(f"expected {count} value{'s' * (count > 1)} for {what}", self.line)
        return words[:count]

    def whole(self, word: str, least: int, most: float, what: str) -> int:
        if not (word.isascii() and word.isdigit() and len(word) < 20 and least <= int(word) <= most):
            raise LineError(f"{word[:40]!r} is not a valid {what}", self.line)
        return int(word)

    def count(self, what: str, bytes_each: int) -> int:
        count = self.whole(self.words(1, f"the number of {what}")[0], 0, np.inf, f"number of {what}")
        self._limit.check(count * bytes_each, f"line {self.line}: its number of {what}")
        return count

    def number(self, what: str, finite: bool = True) -> float:
        return to_number(self.words(1, what)[0], self.line, finite)

    def entries(self, shape: tuple[int, ...], what: str, finite: bool = True) -> dict[tuple[int, ...], float]:
        found = {}
        for _ in range(self.count(f"entries of {what}", BYTES_PER_ENTRY)):
            *indices, value = self.words(len(shape) + 1, f"an entry of {what}")
            place = tuple(
                self.whole(k, 1, size, f"index of {what}") - 1 for k, size in zip(indices, shape, strict=True)
            )
            if place in found:
                raise LineError(f"an entry of {what} is given twice", self.line)
            found[place] = to_number(value, self.line, finite)
        return found

    def matrix(self, shape: tuple[int, int], what: str) -> sp.csr_array:
        return from_entries(self.entries(shape, what), shape)

    def vector(self, size: int, what: str, infinity: float | None = None) -> np.ndarray:
        vector = np.full(size, self.number(f"the default of {what}", infinity is None))
        for (k,), value in self.entries((size,), what, infinity is None).items():
            vector[k] = value
        return vector if infinity is None else np.where(np.abs(vector) >= infinity, np.copysign(np.inf, vector), vector)


def parse(content: bytes, limit: Limit, relax_integers: bool) -> QP:
    lines = _Lines(content, limit)
    lines.take("its name")
    kind = lines.words(1, "its type")[0].upper()
    if not re.fullmatch("[LDCQ][CBMIG][NBLDCQ]", kind):
        raise LineError(f"{kind[:40]!r} is not a QPLIB problem type", lines.line)
    if kind[2] in "DCQ":
        raise LineError(f"the type {kind} has quadratic constraints, and only linear ones are supported", lines.line)
    if kind[1] != "C" and not relax_integers:
        raise refuse_integers(f"the type {kind} has integer variables", lines.line)
    if (sense := lines.words(1, "its sense")[0].lower()) not in ("minimize", "maximize", "minimise", "maximise"):
        raise LineError(f"{sense[:40]!r} is neither minimize nor maximize", lines.line)
    n, has_rows = lines.count("variables", BYTES_PER_VARIABLE), kind[2] == "L"
    m = lines.count("constraints", BYTES_PER_VARIABLE) if has_rows else 0
    triangle = sp.csr_array((n, n)) if kind[0] == "L" else lines.matrix((n, n), "the Hessian")
    cost, constant = lines.vector(n, "the cost"), lines.number("the objective's constant")
    A = lines.matrix((m, n), "the constraint matrix") if has_rows else sp.csr_array((0, n))
    if (infinity := lines.number("the value of infinity", finite=False)) <= 0:
        raise LineError("the value of infinity must be positive", lines.line)
    sides = np.empty(0), np.empty(0)
    if has_rows:
        sides = lines.vector(m, "the left-hand sides", infinity), lines.vector(m, "the right-hand sides", infinity)
    lower, upper = np.zeros(n), np.ones(n)
    if kind[1] != "B":
        lower, upper = lines.vector(n, "the lower bounds", infinity), lines.vector(n, "the upper bounds", infinity)
    if kind[1] in "MG":
        binary = lines.vector(n, "the variable types") == 2
        lower[binary], upper[binary] = np.maximum(lower[binary], 0), np.minimum(upper[binary], 1)
    lines.number("the starting point", finite=False)  # Unused, but its presence shows that the last bound is whole.
    hessian = (triangle + triangle.T) / 2
    return from_two_sided(hessian, cost, A, sides, (lower, upper), constant, sense.startswith("max"))
