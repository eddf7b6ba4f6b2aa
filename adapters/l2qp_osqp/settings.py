"""OSQP's settings, and the options of l2qp that they stand for."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

from l2qp.errors import OptionError, unknown_name
from l2qp.reduce.softening import Penalty
from l2qp.session import parse_options
from l2qp.solver.settings import Settings, check_choice, check_number
from l2qp_osqp.constants import refusal

DEFAULTS: dict[str, Any] = {
    "eps_abs": Settings.eps_abs,
    "eps_rel": Settings.eps_rel,
    "time_limit": 1e10,
    "verbose": False,
    "warm_starting": True,
    "polishing": False,
    "model": "default",
    "soft": None,
    "nearest": False,
}
# They steer OSQP's own iterations, which `max_iter` counts. The values are those that a program may read back.
IGNORED: dict[str, Any] = {
    "adaptive_rho": 1,
    "adaptive_rho_fraction": 0.4,
    "adaptive_rho_interval": 50,
    "adaptive_rho_tolerance": 5.0,
    "allocate_solution": 1,
    "alpha": 1.6,
    "cg_max_iter": 20,
    "cg_precond": 1,
    "cg_preconditioner": "diagonal",
    "cg_tol_fraction": 0.15,
    "cg_tol_reduction": 10,
    "check_dualgap": 1,
    "check_termination": 25,
    "delta": 1e-6,
    "device": 0,
    "eps_dual_inf": 1e-4,
    "eps_prim_inf": 1e-4,
    "linsys_solver": 1,
    "max_iter": 4000,
    "polish_refine_iter": 3,
    "profiler_level": 0,
    "rho": 0.1,
    "rho_is_vec": 1,
    "scaled_termination": 0,
    "scaling": 10,
    "sigma": 1e-6,
    "solver_type": "direct",
}
RENAMED = {"polish": "polishing", "warm_start": "warm_starting"}  # From version 0.6.
# Settings that go by a word and by a number.
TWINS: dict[tuple[str, str], dict[Any, int]] = {
    ("solver_type", "linsys_solver"): {"direct": 1, "indirect": 2},
    ("cg_preconditioner", "cg_precond"): {None: 0, "diagonal": 1},
}
ALL = DEFAULTS | IGNORED


class View(SimpleNamespace):
    """The settings as attributes. An assignment updates the solver."""

    __slots__ = ("_update",)
    _update: Callable[..., None]

    def __init__(self, settings: dict[str, Any], update: Callable[..., None]) -> None:
        super().__init__(**settings)
        super().__setattr__("_update", update)

    def __getattr__(self, name: str) -> Any:
        return super().__getattribute__(RENAMED.get(name, name))

    def __setattr__(self, name: str, value: Any) -> None:
        self._update(**{name: value})
        super().__setattr__(RENAMED.get(name, name), value)

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy belongs to no solver."""
        return SimpleNamespace, (), vars(self)


def changed(settings: dict[str, Any], changes: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The new settings, and the options for a `Solver` but those that refer to rows."""
    for name in changes:
        if name not in ALL and name not in RENAMED:
            raise unknown_name("setting", name, list(ALL))
    new = settings | {RENAMED.get(name, name): value for name, value in changes.items()}
    try:
        for (word, number), numbers in TWINS.items():
            if word in changes:
                check_choice(word, new[word], tuple(numbers))
                new[number] = numbers[new[word]]
            elif number in changes:
                new[word] = next((key for key, value in numbers.items() if value == new[number]), new[word])
        for name in ("eps_abs", "eps_rel", "time_limit", "sigma"):
            check_number(name, new[name], finite=name != "time_limit")
        # Who polishes expects more digits than the tolerances ask for.
        options = {
            name: min(new[name], ALL[name]) if new["polishing"] else new[name] for name in ("eps_abs", "eps_rel")
        }
        options["time_limit"] = new["time_limit"] if 0 < new["time_limit"] < ALL["time_limit"] else None
        options |= {"verbose": bool(new["verbose"]), "model": new["model"]}
        check_choice("nearest", new["nearest"], (True, False))
        new["soft"] = None if new["soft"] is None else Penalty.parse(new["soft"])
        return new, options | {"model": parse_options(options)[1]}
    except OptionError as error:
        raise refusal(error) from None
