"""The exceptions of l2qp."""

import difflib
from collections.abc import Sequence

# What other solvers call an option or an argument, where spelling alone would suggest nothing or the wrong thing.
FOREIGN_NAMES = {
    "eps_abs": ("tol", "tolerance"),
    "time_limit": ("timeout",),
    "c": ("q", "f"),
    "Q": ("P", "Px", "Px_idx", "H"),
    "A": ("Ax", "Ax_idx", "G"),
    "b": ("h",),
    "l": ("lb",),
    "u": ("ub",),
    "x0": ("x", "initvals"),
    "y0": ("y",),
}


class Error(Exception):
    """The root of every exception that l2qp raises."""


class ProblemError(Error, ValueError):
    """The problem's data, or a start for it, is not valid."""


class NotConvexError(ProblemError):
    """Q is not positive semidefinite."""


class FormatError(ProblemError):
    """A problem file cannot be read or written."""


class OptionError(Error, ValueError):
    """An option is unknown or has a value that it cannot take."""


class DeviceError(OptionError, RuntimeError):
    """A torch device cannot be used, or has failed."""


class SolveError(Error, RuntimeError):
    """A solution was needed, and there is none."""


class ModelError(Error, ValueError):
    """A model file cannot be read or written."""


def unknown_name(kind: str, name: str, known: Sequence[str], more: str = "") -> OptionError:
    """For a keyword of this kind, such as "option"."""
    near = [ours for ours in known if name in FOREIGN_NAMES.get(ours, ())] or difflib.get_close_matches(name, known, 1)
    advice = f"did you mean '{near[0]}'?" if near else f"the {kind}s are {', '.join(sorted(known))}."
    return OptionError(f"unknown {kind} '{name}'; {advice} {more}".rstrip(" ."))
