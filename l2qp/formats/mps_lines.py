"""Reads an MPS file one line at a time. All rules of the format, and all its error messages, are here."""

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from l2qp.formats.common import (
    LineError,
    from_entries,
    from_two_sided,
    is_number,
    refuse_integers,
    to_number,
)
from l2qp.problem.qp import QP

FIXED_FIELDS = (slice(1, 3), slice(4, 12), slice(14, 22), slice(24, 36), slice(39, 47), slice(49, 61))
FIXED_GAPS = (0, 3, 12, 13, 22, 23, 36, 37, 38, 47, 48)
WITH_ARGUMENT = ("NAME", "OBJSENSE", "OBJNAME", "QSECTION", "QCMATRIX", "CSECTION")
PLAIN = ("ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS", "QUADOBJ", "QMATRIX", "ENDATA", "SOS", "INDICATORS")
QUADRATIC = ("QUADOBJ", "QMATRIX", "QSECTION")
UNSUPPORTED = {"CSECTION": "conic constraints", "SOS": "special ordered sets", "INDICATORS": "indicator constraints"}
VALUED_BOUNDS, BARE_BOUNDS = ("UP", "LO", "FX", "LI", "UI", "SC", "SI"), ("FR", "MI", "PL", "BV")
OBJECTIVE = -1

Entries = dict[tuple[int, int], float]


def fixed_fields(text: str) -> list[str]:
    """The fields by position, so that names may hold spaces. A line that does not keep to the columns is split."""
    if "\t" in text:
        return [field.strip() for field in text.split("\t") if field.strip()]
    starts = FIXED_FIELDS[4].start, FIXED_FIELDS[2].start  # A comment need not keep to them.
    for line in (text, *(text[: k + 1] for k in starts if text[k : k + 1] == "$")):
        if not (line[61:].strip() or any(line[k : k + 1].strip() for k in FIXED_GAPS)):
            return [field for place in FIXED_FIELDS if (field := line[place].strip())]
    return text.split()


class LineReader:
    def __init__(self, relax_integers: bool, maximize: bool) -> None:
        self.relax_integers, self.line, self.section = relax_integers, 0, ""
        self.maximize, self.in_integers = maximize, False
        self.objective: str | None = None
        self.rows: dict[str, int] = {}
        self.kinds: list[str] = []
        self.columns: dict[str, int] = {}
        self.matrix: Entries = {}
        self.hessian: Entries = {}
        self.sides: dict[str, dict[int, float]] = {"RHS": {}, "RANGES": {}}
        self.lower: dict[int, float] = {}
        self.upper: dict[int, float] = {}
        self.marked: set[int] = set()
        self.semicontinuous: set[int] = set()
        self.sets: dict[str, list[str]] = {"RHS": [], "RANGES": [], "BOUNDS": []}  # Their names, in the file's order.
        self.starred: dict[tuple[str, str], int] = {}  # The first line of each name that begins with `*`, by section.
        self.free_rows: set[str] = set()

    def fail(self, message: str) -> LineError:
        return LineError(message, self.line)

    def read(self, lines: list[tuple[int, str]], split: Callable[[str], list[str]]) -> QP:
        self.free_rows = {words[1] for _, text in lines if len(words := text.split()) == 2 and words[0].upper() == "N"}
        for self.line, text in lines:
            self.take(text, split)
        return self.finish()

    def take(self, text: str, split: Callable[[str], list[str]]) -> None:
        section, words = self.section, text.split()
        keyword = words[0].upper()
        if self._begins_section(section, keyword, text):
            self.section = self._enter(keyword, words[1:])
        elif section != "ENDATA":  # Any text may follow the end, up to another section.
            whole = split(text)
            whole = words if self._has_dollar_name(section, words, whole) else whole
            fields = self._without_comment(section, whole)
            if keyword.startswith("*") and not self._is_starred_data(section, fields):
                return
            if len(fields) > 1 or fields == whole or section.startswith("OBJ"):
                self._data(section, fields)
            elif section == "COLUMNS":
                self._declare(fields[0])

    def finish(self) -> QP:
        if self.section != "ENDATA":
            raise self.fail("the file ends without ENDATA, so it is truncated")
        if not self.columns:
            raise self.fail("the file has no COLUMNS")
        self._refuse_twins()
        return self._problem()

    def _begins_section(self, section: str, keyword: str, text: str) -> bool:
        if keyword in PLAIN:
            return len(text.split()) == 1
        if keyword == "NAME":  # Further on, it is the name of a variable or of a set.
            return section == "" or section.startswith("OBJ")
        return keyword in WITH_ARGUMENT and (not text[0].isspace() or section in ("", "NAME"))

    def _names_in(self, section: str) -> dict[str, int]:
        """Those that stand before the numbers on this section's lines."""
        return self.rows if section in ("COLUMNS", *self.sides) else self.columns

    def _has_dollar_name(self, section: str, words: list[str], fields: list[str]) -> bool:
        """Whether reading by position has cut the line off at a declared name, which it took for a comment."""
        return fields[-1] == "$" and any(word[0] == "$" and word in self._names_in(section) for word in words)

    def _is_starred_data(self, section: str, fields: list[str]) -> bool:
        """An indented line that begins with `*` is a comment, unless that is the start of a name, as in `*RHS*`."""
        if section == "OBJNAME":
            return fields[0] in self.free_rows
        if fields[0] == "*" or section not in ("COLUMNS", *self.sides, *QUADRATIC):
            return False
        names, own = self._names_in(section), self.columns if section == "COLUMNS" else self._names_in(section)
        is_known = fields[0] in own or fields[0] in self.sets.get(section, ())
        is_entry = len(fields) > 2 and fields[1] in names and is_number(fields[2]) and section not in QUADRATIC
        if is_entry and not is_known:
            self.starred[section, fields[0]] = self.line
        return is_entry or (is_known and any(map(is_number, fields[1:]))) or self._is_marker(fields)

    def _refuse_twins(self) -> None:
        """Beside `x`, a line on `*x` may as well be one on `x` that was turned into a comment."""
        for (section, name), line in self.starred.items():
            if name[1:] in (self.columns if section == "COLUMNS" else self.sets[section]):
                advice = "move the * to the first column if it is a comment, and otherwise choose another name"
                raise LineError(f"{name!r} could be a name of its own or a comment on {name[1:]!r}; {advice}", line)

    def _without_comment(self, section: str, fields: list[str]) -> list[str]:
        """A `$` that begins the third or the fifth field begins a comment, unless it is a declared name."""
        names = self._names_in(section)
        for k in range(2 if section == "ROWS" else 1, len(fields)):
            if fields[k].startswith("$") and fields[k] not in names and (section, k) != ("BOUNDS", 1):
                return fields[:k]
        return fields

    def _enter(self, section: str, arguments: list[str]) -> str:
        name = " ".join(arguments)
        if section == "QCMATRIX" or (section == "QSECTION" and name and self.rows.get(name) != OBJECTIVE):
            raise self.fail(f"row {name} is a quadratic constraint ({section}), and only linear ones are supported")
        if section in UNSUPPORTED:
            raise self.fail(f"{UNSUPPORTED[section]} ({section}) are not supported")
        if section == "ROWS" and self.rows:
            raise self.fail("a second ROWS section begins")
        if section in ("OBJSENSE", "OBJNAME") and arguments:
            self._data(section, [name])
        return section

    def _data(self, section: str, fields: list[str]) -> None:
        if section == "COLUMNS":
            self._column(fields)
        elif section in QUADRATIC:
            self._curvature(fields, mirrored=section != "QMATRIX")
        elif section in self.sides:
            self._side(section, fields)
        elif section == "BOUNDS":
            self._bound(fields)
        elif section == "ROWS":
            self._row(fields)
        elif section == "OBJSENSE" and fields[0].upper()[:3] in ("MIN", "MAX") and len(fields) == 1:
            self.maximize = fields[0].upper().startswith("MAX")
        elif section == "OBJNAME":
            self.objective = " ".join(fields)
        else:
            raise self.fail(f"{' '.join(fields)[:40]!r} is neither a known section nor data that belongs here")

    def _find(self, names: dict[str, int], name: str, kind: str) -> int:
        if name not in names:
            raise self.fail(f"the {kind} {name[:40]!r} has not been declared")
        return names[name]

    def _pairs(self, fields: list[str], finite: bool = True) -> list[tuple[str, float]]:
        if len(fields) not in (2, 4):
            raise self.fail("expected one or two names, each followed by a number")
        return [(fields[k], to_number(fields[k + 1], self.line, finite)) for k in range(0, len(fields), 2)]

    def _row(self, fields: list[str]) -> None:
        if len(fields) != 2 or (kind := fields[0].upper()) not in ("N", "E", "G", "L"):
            raise self.fail("expected a row type (N, E, G or L) and a name")
        if fields[1] in self.rows:
            raise self.fail(f"the row {fields[1]!r} is declared twice")
        if kind == "N" and self.objective in (None, fields[1]):
            self.objective, self.rows[fields[1]] = fields[1], OBJECTIVE
        else:
            self.rows[fields[1]] = len(self.kinds)
            self.kinds.append(kind)

    def _is_marker(self, fields: list[str]) -> bool:
        return len(fields) == 3 and fields[1].strip("'\"").upper() == "MARKER" and fields[1] not in self.rows

    def _column(self, fields: list[str]) -> None:
        if self._is_marker(fields):
            if (marker := fields[2].strip("'\"").upper()) not in ("INTORG", "INTEND"):
                raise self.fail(f"the marker {fields[2]} is not supported")
            self.in_integers = marker == "INTORG"
            return
        j = self._declare(fields[0])
        for row, value in self._pairs(fields[1:]):
            if (place := (self._find(self.rows, row, "row"), j)) in self.matrix:
                raise self.fail(f"the column {fields[0]!r} has a second entry in the row {row!r}")
            self.matrix[place] = value

    def _declare(self, name: str) -> int:
        j = self.columns.setdefault(name, len(self.columns))
        if self.in_integers:
            self._integer(name, "integer")
            self.marked.add(j)
        return j

    def _integer(self, name: str, kind: str) -> None:
        if not self.relax_integers:
            raise refuse_integers(f"the variable {name!r} is {kind}", self.line)

    def _in_first_set(self, section: str, name: str) -> bool:
        """A file may offer several right-hand sides or sets of bounds; the first counts."""
        if name and name not in self.sets[section]:
            self.sets[section].append(name)
        return not name or self.sets[section][0] == name

    def _side(self, section: str, fields: list[str]) -> None:
        named = len(fields) % 2
        for row, value in self._pairs(fields[named:], finite=False):
            i = self._find(self.rows, row, "row")
            if self._in_first_set(section, fields[0] if named else ""):
                if i in self.sides[section]:
                    raise self.fail(f"the row {row!r} has a second entry in {section}")
                self.sides[section][i] = value

    def _bound(self, fields: list[str]) -> None:
        kind, rest = fields[0].upper(), fields[1:]
        if kind not in VALUED_BOUNDS + BARE_BOUNDS:
            raise self.fail(f"{fields[0][:40]!r} is neither a known section nor a bound type")
        value = math.nan
        if rest and (kind in VALUED_BOUNDS or len(rest) == 3):
            value = to_number(rest.pop(), self.line, finite=False)
        if len(rest) not in (1, 2):
            raise self.fail("expected a bound type, the name of the set, a variable and, for most types, a number")
        j = self._find(self.columns, rest[-1], "variable")
        if not self._in_first_set("BOUNDS", rest[0] if len(rest) == 2 else ""):
            return
        if kind in ("BV", "LI", "UI", "SC", "SI"):
            self._integer(rest[-1], "semi-continuous" if kind == "SC" else "integer")
        self.marked.discard(j)
        lower = {"LO": value, "LI": value, "FX": value, "FR": -math.inf, "MI": -math.inf, "BV": 0.0}
        upper = {"UP": value, "UI": value, "FX": value, "FR": math.inf, "PL": math.inf, "BV": 1.0}
        if kind in ("SC", "SI"):
            self.semicontinuous.add(j)
            upper[kind] = value or math.inf
        elif kind in ("UP", "UI") and value < 0 and j not in self.lower:
            lower[kind] = -math.inf
        if kind in lower:
            self.lower[j] = lower[kind]
        if kind in upper:
            self.upper[j] = upper[kind]

    def _curvature(self, fields: list[str], mirrored: bool) -> None:
        for name, value in self._pairs(fields[1:]):
            i, j = (self._find(self.columns, column, "variable") for column in (fields[0], name))
            if (i, j) in self.hessian:
                hint = "; QUADOBJ holds one triangle, and QMATRIX the whole matrix" if i != j else ""
                raise self.fail(f"the entry for {fields[0]!r} and {name!r} is given twice{hint}")
            self.hessian[i, j] = value
            if mirrored:
                self.hessian[j, i] = value

    def matrix_of(self, entries: Entries, shape: tuple[int, int]) -> sp.csr_array:
        """The objective becomes the last row."""
        return from_entries({(i % shape[0], j): value for (i, j), value in entries.items()}, shape)

    def _problem(self) -> QP:
        n, m = len(self.columns), len(self.kinds)
        if self.objective is not None and self.rows.get(self.objective) != OBJECTIVE:
            raise self.fail(f"the objective row {self.objective!r} has not been declared as an N row after OBJNAME")
        matrix = self.matrix_of(self.matrix, (m + 1, n))
        kinds, side = np.array(self.kinds, "U1"), _dense(self.sides["RHS"], m + 1, 0.0)
        lower = np.where((kinds == "E") | (kinds == "G"), side[:m], -np.inf)
        upper = np.where((kinds == "E") | (kinds == "L"), side[:m], np.inf)
        for i, width in self.sides["RANGES"].items():
            if i == OBJECTIVE or kinds[i] == "N":
                continue
            if kinds[i] == "G" or (kinds[i] == "E" and width > 0):
                upper[i] = lower[i] + abs(width)
            else:
                lower[i] = upper[i] - abs(width)
        binary = dict.fromkeys(self.marked, 1.0)  # By convention, as no bound was given.
        bounds = _dense(self.lower, n, 0.0), _dense(self.upper | binary, n, np.inf)
        for j in self.semicontinuous:  # It is 0 or within its bounds; the relaxation takes the hull.
            bounds[0][j], bounds[1][j] = min(bounds[0][j], 0.0), max(bounds[1][j], 0.0)
        hessian, cost = self.matrix_of(self.hessian, (n, n)), matrix[[m]].toarray()
        return from_two_sided(hessian, cost, matrix[:m], (lower, upper), bounds, -side[m], self.maximize)


def _dense(entries: dict[int, float], size: int, default: float) -> np.ndarray:
    vector = np.full(size, default)
    vector[list(entries)] = list(entries.values())
    return vector
