"""The options of a solve, and their checks."""

import functools
import math
import numbers
from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

from l2qp.errors import OptionError, unknown_name
from l2qp.jit import IS_JIT_DISABLED
from l2qp.machine.cores import available_threads
from l2qp.machine.devices import check_device
from l2qp.optimality.stopping import ROUNDING, Tolerance
from l2qp.reduce.softening import Penalty
from l2qp.solver.peer_options import LIMITS, PEER_NAMES, TOLERANCES, translated
from l2qp.version import METHODS

BACKENDS = ("auto", "numba", "torch")


class Limits(NamedTuple):
    """The options that end a solve, as kernels take them."""

    tolerance: Tolerance
    max_iter: int


@dataclass(frozen=True)
class Settings:
    """Every option but the model, which the solver never sees. docs/api.md describes them."""

    eps_abs: float = 1e-6
    eps_rel: float = 1e-6
    time_limit: float | None = None
    max_iter: int = 2_000_000
    method: str = "auto"
    polish: bool = True
    primal_weight: float | None = None
    device: Any = "auto"
    backend: str = "auto"
    threads: int | None = None
    verbose: bool = False
    memory_limit: float = 2**28
    soft: Any = None  # A `Penalty`, once it is checked.
    nearest: bool = False
    callback: Callable[[Any], object] | None = None
    row_precision: float = ROUNDING  # No option: `QPLayer` takes it from the types of its tensors.

    def __post_init__(self) -> None:
        check_number("eps_abs", self.eps_abs)
        check_number("eps_rel", self.eps_rel)
        if self.eps_abs == self.eps_rel == 0:
            raise OptionError("eps_abs and eps_rel cannot both be 0")
        if self.time_limit is not None:
            check_number("time_limit", self.time_limit, finite=False)
        if self.primal_weight is not None:
            check_number("primal_weight", self.primal_weight, positive=True)
        check_number("memory_limit", self.memory_limit, finite=False)
        object.__setattr__(self, "max_iter", check_count("max_iter", self.max_iter, 0))
        if self.threads is not None:
            object.__setattr__(self, "threads", check_count("threads", self.threads, 1))
        check_choice("method", self.method, METHODS)
        check_choice("backend", self.backend, BACKENDS)
        check_choice("polish", self.polish, (True, False))
        check_choice("verbose", self.verbose, (True, False))
        check_choice("nearest", self.nearest, (True, False))
        if self.callback is not None and not callable(self.callback):
            raise OptionError(f"callback must be a function or None, not {self.callback!r}")
        if self.method == "interior_point" and not self.polish:
            raise OptionError("method='interior_point' asks for Newton steps, and polish=False rules them out")
        if self.soft is not None:
            object.__setattr__(self, "soft", Penalty.parse(self.soft))
        if self.device not in ("auto", "cpu"):
            device = check_device(self.device)
            if self.backend == "numba" and device.type != "cpu":
                raise OptionError(f"backend='numba' runs on the CPU only, not on device='{device}'")

    @functools.cached_property
    def chooses_method(self) -> bool:
        """Whether a solve may do without first-order steps, as no option asks for them."""
        return self.polish and self.method == "auto"

    @functools.cached_property
    def allows_working_set(self) -> bool:
        return self.chooses_method

    @functools.cached_property
    def tolerance(self) -> Tolerance:
        return Tolerance(absolute=float(self.eps_abs), relative=float(self.eps_rel), row_precision=self.row_precision)

    @functools.cached_property
    def limits(self) -> Limits:
        return Limits(self.tolerance, max_iter=min(self.max_iter, 2**60))

    @functools.cached_property
    def is_watched(self) -> bool:
        return self.verbose or self.callback is not None

    def unwatched(self) -> "Settings":
        return replace(self, verbose=False, callback=None)

    def without_relaxing(self) -> "Settings":
        return replace(self, soft=None, nearest=False)

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Older pickles also hold cached properties, in forms that have changed since."""
        self.__dict__.update({field.name: state[field.name] for field in fields(self) if field.name in state})

    @property
    def thread_count(self) -> int:
        """Threads meet at barriers that exist only in compiled code."""
        return 1 if IS_JIT_DISABLED else self.threads or available_threads()


NAMES = tuple(field.name for field in fields(Settings) if field.name != "row_precision")


def parse_settings(options: dict[str, Any], others: Iterable[str] = ()) -> Settings:
    """Settings from keyword arguments. `others` are names that the caller has taken out, for suggestions."""
    if "algorithm" in options:  # Another name for `method`, which cvxpy keeps for itself.
        algorithm = (options := options.copy()).pop("algorithm")
        check_choice("algorithm", algorithm, METHODS)
        check_choice("method", options.setdefault("method", algorithm), METHODS)
        if options["method"] != algorithm:
            raise OptionError(f"method and algorithm are one option, but are {options['method']!r} and {algorithm!r}")
    for name, value in options.items():
        if name in TOLERANCES or name in LIMITS:
            check_number(name, value, finite=name == "max_iters" or name in TOLERANCES)
        elif name not in NAMES and name not in PEER_NAMES:
            raise unknown_name("option", name, [*NAMES, "algorithm", *others])
    return Settings(**options if PEER_NAMES.isdisjoint(options) else translated(options, Settings.eps_abs))


def refuse_relaxing(settings: Settings, advice: str) -> None:
    if settings.soft is not None or settings.nearest:
        raise OptionError(f"{'nearest' if settings.soft is None else 'soft'} is not an option here: {advice}")


def refuse_callback(settings: Settings, where: str) -> None:
    if settings.callback is not None:
        raise OptionError(f"callback is not an option of {where}: it follows one solve in one process")


def check_number(name: str, value: Any, positive: bool = False, finite: bool = True) -> None:
    real = type(value) is float or (isinstance(value, numbers.Real) and not isinstance(value, bool))
    if not real or not value >= 0 or (positive and value == 0) or (finite and value == math.inf):
        wanted = f"a {'finite ' if finite else ''}number {'above 0' if positive else 'of at least 0'}"
        raise OptionError(f"{name} must be {wanted}, not {value!r}")


def check_count(name: str, value: Any, least: int) -> int:
    """The value as an int; 1e5 is as good as 100000."""
    real = type(value) is int or (isinstance(value, numbers.Real) and not isinstance(value, bool))
    if not real or not least <= value < math.inf or value != int(value):
        raise OptionError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def check_choice(name: str, value: Any, choices: tuple[Any, ...]) -> None:
    if getattr(value, "ndim", 0) or value not in choices:
        raise OptionError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
