"""Reads the plain lines of an MPS file in runs, by whole arrays. Any other line goes to the reader of single lines.

Its errors say nothing of their cause, as the file is then read again.
"""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from l2qp.formats.common import LineError
from l2qp.formats.mps_lines import PLAIN, QUADRATIC, WITH_ARGUMENT, Entries, LineReader
from l2qp.problem.qp import QP

SHORTEST_RUN = 8  # Fewer lines are read faster one by one.
PIECE = 2**20  # Characters that are split into words at once, as a word takes 60 bytes.
KEYWORDS = frozenset(PLAIN + WITH_ARGUMENT)
# For each type: its words on a line, and the lower and the upper bound that it sets. NaN stands for its number.
BOUNDS = {"LO": (4, np.nan, None), "UP": (4, None, np.nan), "FX": (4, np.nan, np.nan)}
BOUNDS |= {"FR": (3, -np.inf, np.inf), "MI": (3, -np.inf, None), "PL": (3, None, np.inf)}


class Lines(NamedTuple):
    words: np.ndarray
    first: np.ndarray  # Each line's first word,
    counts: np.ndarray  # and how many it has.

    def pairs(self, skipped: int = 1) -> tuple[np.ndarray, list[str], list[str]]:
        """Of a name and a number, one or two to a line: the line of each, its name, and its number."""
        if not np.isin(self.counts - skipped, (2, 4)).all():
            raise ValueError
        owners = np.repeat(np.arange(len(self.first)), (self.counts - skipped) // 2)
        places = self.first[owners] + skipped + 2 * (np.diff(owners, prepend=-1) == 0)
        return owners, self.words[places].tolist(), self.words[places + 1].tolist()


def _numbers(words: list[str]) -> np.ndarray:
    """Python takes more for a number than the format does."""
    values, text = np.fromiter(map(float, words), float, len(words)), "".join(words)
    if "_" in text or not text.isascii() or np.isnan(values).any():
        raise ValueError
    return values


def _places(names: list[str], known: dict[str, int]) -> np.ndarray:
    return np.fromiter(map(known.__getitem__, names), np.int64, len(names))


class RunReader(LineReader):
    """A method for a run takes all of it, or raises `ValueError` or `KeyError` before it has changed anything."""

    def __init__(self, relax_integers: bool, maximize: bool) -> None:
        super().__init__(relax_integers, maximize)
        self._runs: dict[int, list[tuple[np.ndarray, ...]]] = {id(self.matrix): [], id(self.hessian): []}

    def read_text(self, text: str) -> QP:
        start = 0
        while start < len(text):
            end = text.find("\n", start + PIECE) + 1 or len(text)
            self._read_piece(text[start:end])
            start = end
        return self.finish()

    def _read_piece(self, text: str) -> None:
        content, words = f"\n{text}\n".encode(), np.array(text.split(), object)
        codes = np.frombuffer(content, np.uint8)
        is_space, ends = codes <= ord(" "), np.flatnonzero((codes == ord("\n")) | (codes == ord("\r")))
        starts = np.flatnonzero(is_space[:-1] > is_space[1:]) + 1
        has_odd_spaces = np.count_nonzero(codes < ord(" ")) != len(ends) + content.count(b"\t")
        if has_odd_spaces or not (text.isascii() or content.split() == [word.encode() for word in words]):
            raise LineError("")
        bounds = np.searchsorted(starts, ends)
        filled = np.flatnonzero(np.diff(bounds))
        first, counts, initials = bounds[filled], np.diff(bounds)[filled], codes[starts]
        is_odd = (counts == 1) | (initials[first] == ord("*"))
        is_odd[np.searchsorted(first, np.flatnonzero(np.isin(initials, list(b"$'\""))), "right") - 1] = True
        flush = np.flatnonzero(starts[first] == ends[filled] + 1)
        is_odd[flush] |= np.array([word.upper() in KEYWORDS for word in words[first[flush]]], bool)
        edges = np.flatnonzero(np.diff(is_odd, prepend=~is_odd[:1], append=~is_odd[-1:]))
        for low, high in itertools.pairwise(edges.tolist()):
            if (
                is_odd[low]
                or high - low < SHORTEST_RUN
                or not self._took(Lines(words, first[low:high], counts[low:high]))
            ):
                for k in filled[low:high].tolist():
                    self._take_single(content[ends[k] + 1 : ends[k + 1]].decode().rstrip())

    def _take_single(self, line: str) -> None:
        if self.section == "OBJNAME" and line.lstrip().startswith("*"):  # That depends on the rows, which follow.
            raise LineError("")
        if not line.startswith("*"):
            self.take(line, str.split)

    def _took(self, lines: Lines) -> bool:
        takers = {"ROWS": self._rows, "COLUMNS": self._columns, "BOUNDS": self._bounds}
        takers |= dict.fromkeys(self.sides, self._sides) | dict.fromkeys(QUADRATIC, self._curvatures)
        try:
            takers[self.section](lines)
        except (KeyError, ValueError):
            return False
        return True

    def _rows(self, lines: Lines) -> None:
        """The objective is usually among them, so those of type N are taken singly."""
        if (lines.counts != 2).any():
            raise ValueError
        kinds, names = lines.words[lines.first].tolist(), lines.words[lines.first + 1].tolist()
        odd = [k for k, kind in enumerate(kinds) if kind not in ("E", "G", "L")]
        for before, k in itertools.pairwise([-1, *odd, len(kinds)]):
            count, size = len(self.rows), len(self.kinds)
            self.rows.update(zip(names[before + 1 : k], itertools.count(size)))
            self.kinds += kinds[before + 1 : k]
            if len(self.rows) - count != len(self.kinds) - size:
                raise LineError("")
            if k < len(kinds):
                self._row([kinds[k], names[k]])

    def _columns(self, lines: Lines) -> None:
        (owners, names, numbers), own = lines.pairs(), lines.words[lines.first]
        rows, values = _places(names, self.rows), _numbers(numbers)
        is_new = np.append(True, own[1:] != own[:-1])
        declare = (
            self._declare if self.in_integers else lambda name, known=self.columns: known.setdefault(name, len(known))
        )
        columns = np.fromiter(map(declare, own[is_new].tolist()), np.int64)
        self._runs[id(self.matrix)].append((rows, columns[is_new.cumsum() - 1][owners], values))

    def _curvatures(self, lines: Lines) -> None:
        owners, names, numbers = lines.pairs()
        i, j = _places(lines.words[lines.first].tolist(), self.columns)[owners], _places(names, self.columns)
        values, is_mirrored = _numbers(numbers), (i != j) & (self.section != "QMATRIX")
        self._runs[id(self.hessian)] += [(i, j, values), (j[is_mirrored], i[is_mirrored], values[is_mirrored])]

    def _only_set(self, names: np.ndarray) -> str:
        if (names != names[0]).any():
            raise ValueError
        return names[0]

    def _sides(self, lines: Lines) -> None:
        _, names, numbers = lines.pairs(named := int(lines.counts[0]) % 2)
        name, sides = self._only_set(lines.words[lines.first]) if named else "", self.sides[self.section]
        rows, values, count = _places(names, self.rows), _numbers(numbers), len(sides)
        if self._in_first_set(self.section, name):
            sides.update(zip(rows.tolist(), values.tolist(), strict=True))
            if len(sides) != count + len(rows):
                raise LineError("")

    def _bounds(self, lines: Lines) -> None:
        kinds = _places(lines.words[lines.first].tolist(), {kind: k for k, kind in enumerate(BOUNDS)})
        counts, *sides = (np.array(part, object)[kinds] for part in zip(*BOUNDS.values(), strict=True))
        if (lines.counts != counts).any():
            raise ValueError
        name, columns = (
            self._only_set(lines.words[lines.first + 1]),
            _places(lines.words[lines.first + 2].tolist(), self.columns),
        )
        values, has_value = np.zeros(len(kinds)), lines.counts == 4
        values[has_value] = _numbers(lines.words[lines.first[has_value] + 3].tolist())
        if not self._in_first_set("BOUNDS", name):
            return
        self.marked.difference_update(columns.tolist())
        is_negative = (kinds == list(BOUNDS).index("UP")) & (values < 0)  # Alone, it removes the lower bound.
        self.lower.update((j, -np.inf) for j in columns[is_negative].tolist() if j not in self.lower)
        for known, side in zip((self.lower, self.upper), sides, strict=True):
            is_set = side != None  # noqa: E711
            given = side[is_set].astype(float)
            given = np.where(np.isnan(given), values[is_set], given)
            known.update(zip(columns[is_set].tolist(), given.tolist(), strict=True))

    def matrix_of(self, entries: Entries, shape: tuple[int, int]) -> sp.csr_array:
        places = np.array(list(entries), np.int64).reshape(-1, 2)
        parts = [(*places.T, np.fromiter(entries.values(), float)), *self._runs[id(entries)]]
        rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
        matrix = sp.csr_array((values, (rows % shape[0], columns)), shape=shape)
        if matrix.nnz < len(values) or np.isinf(values).any():
            raise LineError("")
        return matrix
