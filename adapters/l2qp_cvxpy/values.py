"""The values that a user has set on cvxpy's Variables, as entries of x.

cvxpy hands a solver only its own copies of the Variables, without values, so they are reached through internal names.
A cvxpy that lacks one of those loses this start, and nothing else.
"""

import contextlib
import importlib
import sys
import traceback
from collections.abc import Iterator
from types import FrameType
from typing import Any

import cvxpy as cp
import cvxpy.settings as keys
import numpy as np

from l2qp.jit import Vector

LEFT = "_left_by_l2qp"  # It is kept on the Variable, which several problems may share.


def _frames() -> Iterator[FrameType]:
    """Those of this thread, and then of all, as a wrapper may have moved the call to a thread of its own."""
    yield from (frame for frame, _ in traceback.walk_stack(sys._getframe()))
    for top in sys._current_frames().values():
        yield from (frame for frame, _ in traceback.walk_stack(top))


def _caller(data: dict[str, Any]) -> tuple[cp.Problem | None, Any]:
    """The problem that this data is from, and its chain of reductions. None if the solver was called directly."""
    for frame in _frames():
        names = frame.f_locals if frame.f_code.co_name == "solve_via_data" else {}
        problem, given = names.get("problem"), names.get("data")
        is_chain = isinstance(problem, cp.Problem) and hasattr(names.get("self"), "reductions")
        if is_chain and isinstance(given, dict) and given.get(keys.PARAM_PROB) is data[keys.PARAM_PROB]:
            return problem, names["self"]
    return None, None


def _is_as_left(variable: Any) -> bool:
    """A quick look, which does for most Variables."""
    value = getattr(variable, "_value", False)
    return value is None or (type(value) is np.ndarray and (value + 0.0).tobytes("F") == getattr(variable, LEFT, None))


class Variables:
    """Where each of a problem's real Variables is in x. `note` says why, if that could not be found out."""

    def __init__(self, data: dict[str, Any]) -> None:
        self.has_parameters = False
        self.note, self._places = "", list[tuple[cp.Variable, slice]]()
        with self._noting_failure():
            problem, chain = _caller(data)
            if problem is None:
                return
            self.has_parameters = bool(problem.parameters())
            program, renamed = data[keys.PARAM_PROB], chain.compose_var_id_map()
            for variable in problem.variables():
                inner = renamed.get(variable.id, [variable.id])[0]
                if (first := program.var_id_to_col.get(inner)) is not None and not variable.is_complex():
                    self._places.append((variable, slice(first, first + program.id_to_var[inner].size)))

    @contextlib.contextmanager
    def _noting_failure(self) -> Iterator[None]:
        try:
            yield
        except (ImportError, AttributeError, KeyError, TypeError) as error:
            self.note = f"values on the Variables cannot be read in this version of cvxpy ({error})"

    def set_by_user(self, n: int) -> Vector | None:
        """x, with NaN where there is no value. None if all the values are those that l2qp left."""
        if all(_is_as_left(variable) for variable, _ in self._places):
            return None
        x, is_new = np.full(n, np.nan), False
        with self._noting_failure():
            lower_value = importlib.import_module("cvxpy.reductions.cvx_attr2constr").lower_value
            for variable, place in self._places:
                if variable._value is not None:
                    x[place] = np.ravel(lower_value(variable), order="F") + 0.0  # cvxpy may flip the sign of a zero.
                    is_new |= x[place].tobytes() != getattr(variable, LEFT, None)
        return x if is_new and not self.note else None

    def note_left(self, x: Vector) -> None:
        for variable, place in self._places:
            setattr(variable, LEFT, (x[place] + 0.0).tobytes())
