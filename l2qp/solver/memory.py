"""All that outlives a solve, what a change of the data voids of it, and how it is kept within `memory_limit`.

| A change of               | Voids                                                                      |
| ------------------------- | -------------------------------------------------------------------------- |
| c, b, l or u              | Nothing                                                                    |
| The values of Q or A      | All numbers that were worked out from them. Orders and active sets stay    |
| Their patterns            | The order of the Newton system too                                         |
| The shape, or the cones   | Everything                                                                 |

So each part is kept with the matrices that it was made from, and holds for as long as the problem has those very
objects. `admit` sees to it that equal matrices are the same objects.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from l2qp.problem.cones import same_cones
from l2qp.problem.data import Data, sharing
from l2qp.reduce.prepared import Prepared
from l2qp.reduce.squares import Squares
from l2qp.solver.ledger import Ledger
from l2qp.solver.result import Result, Status
from l2qp.solver.run.rescaling import Rescaling
from l2qp.solver.working_set.engine import BASES_SHARE, HISTORY_SHARE, Engine

if TYPE_CHECKING:
    from l2qp.reduce.folding.composite import Matrices

BYTES_PER_WORK = 4  # A solve keeps less than this, so the set-up of a cheap one need not be measured.


@dataclass
class Setup:
    """What solves have worked out about the matrices. A model keeps one too, for calls that have no memory."""

    prepared: Prepared | None = None  # The last problem that was presolved and scaled.
    part: Prepared | None = None  # The same for the smaller problem of sifting.
    matrices: "Matrices | None" = None  # Of the last problem that was folded.


class Solved(NamedTuple):
    """Both are in the units in which the methods worked."""

    data: Data
    result: Result
    by_working_set: bool

    @property
    def is_optimal(self) -> bool:
        return self.result.status == Status.OPTIMAL


class Memory:
    """Unless its problems are a sequence, as those of a batch are not, one is like the last only by equal matrices."""

    def __init__(self, is_sequence: bool = True) -> None:
        self.is_sequence = is_sequence
        self.posed: Data | None = None  # The last problem.
        self.squares: Squares | None = None
        self.rescaling: Rescaling | None = None
        self.setup, self.setup_bytes = Setup(), 0.0
        self.forget_solves()

    def forget_solves(self) -> None:
        self.last: Solved | None = None
        self.before_last: Solved | None = None
        self.engine: Engine | None = None  # Of the working-set method.
        self.ledger = Ledger()

    def admit(self, data: Data) -> Data:
        """The next problem, with the matrices of the last one where they are equal."""
        last, self.posed = self.posed, data
        if last is None or (data.Q is last.Q and data.A is last.A and data.cones is last.cones):
            return data
        if (len(data.c), len(data.b)) != (len(last.c), len(last.b)) or not same_cones(data.cones, last.cones):
            self.setup, self.rescaling = Setup(), None
            self.forget_solves()
            return data
        self.posed = data = sharing(data, last)
        if not (data.Q is last.Q and data.A is last.A):
            self.setup.matrices = None
            if not self.is_sequence:
                self.engine = self.last = None
        return data

    def inherit(self, other: "Memory") -> None:
        """What holds whatever the options are."""
        self.posed, self.last, self.ledger = other.posed, other.last, other.ledger

    def note(self, solved: Solved) -> None:
        self.before_last, self.last = self.last, solved

    def trim(self, limit: float, work: float) -> None:
        """After a solve that did this much work on the set-up, or with it.

        The working-set method has the first claim, and then what is dearest to make again.
        """
        self.setup_bytes = max(self.setup_bytes, BYTES_PER_WORK * work)
        room = (1 - HISTORY_SHARE - BASES_SHARE) * limit  # That method keeps to its shares by itself.
        if self.setup_bytes <= room:
            return
        if not (self.last and self.last.by_working_set):  # For now it does not grow, so what it leaves is free.
            if self.engine and self.engine.size_in_bytes > limit:
                self.engine = None
            room = limit - (self.engine.size_in_bytes if self.engine else 0)
        setup = self.setup
        for drop in (self._drop_factors, lambda: vars(setup).update(vars(Setup())), self._drop_other_forms):
            self.setup_bytes = _bytes_of((setup, self.squares, self.rescaling), besides=(self.posed, self.last))
            if self.setup_bytes <= room:
                return
            drop()
        self.setup_bytes = 0.0

    def _drop_factors(self) -> None:
        for prepared in filter(None, (self.setup.prepared, self.setup.part)):
            prepared.analysis.drop_factors()

    def _drop_other_forms(self) -> None:
        self.squares = self.before_last = None
        if self.rescaling:
            self.rescaling.drop_matrices()


def _bytes_of(parts: Any, besides: Any = ()) -> int:
    """Of all the arrays that can be reached from them, each counted once."""
    seen: set[int] = set()

    def walk(part: Any) -> int:
        while isinstance(part, np.ndarray) and isinstance(part.base, np.ndarray):
            part = part.base
        if id(part) in seen:
            return 0
        seen.add(id(part))
        if isinstance(part, np.ndarray):
            return part.nbytes
        if isinstance(part, tuple | list):
            return sum(map(walk, part))
        is_holder = type(part).__module__.startswith(("l2qp.", "scipy.sparse"))
        inner = part if isinstance(part, dict) else getattr(part, "__dict__", {}) if is_holder else {}
        return sum(map(walk, inner.values()))

    walk(besides)
    return walk(parts)
