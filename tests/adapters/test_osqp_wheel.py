"""The tests in OSQP's own wheel, run from there against l2qp_osqp."""

import importlib
import inspect

import numpy as np
import pytest

import l2qp_osqp
from tests.adapters.test_osqp import assert_certified

MODULES = ("basic", "update_matrices", "warm_start", "feasibility", "primal_infeasibility", "dual_infeasibility")
MODULES += ("unconstrained", "polishing", "non_convex")
ARGUMENTS = {"algebra": "builtin", "solver_type": "direct", "atol": 1e-3, "rtol": 1e-4, "decimal_tol": 4}
LEFT_OUT = {
    "basic.test_update_max_iter": "It checks that OSQP's own iteration has not converged after 80 steps",
    "basic.test_update_check_termination": "It checks that OSQP's own iteration count reaches max_iter",
}
# Their last line wants the very ray, of many, along which OSQP's iterates drift. Ours is checked for being a proof.
OTHER_RAY = ("primal_infeasibility.test_primal_infeasible_problem", "dual_infeasibility.test_dual_infeasible_lp")


def module_of(name):
    return importlib.import_module(f"osqp.tests.{name.partition('.')[0]}_test")


NAMES = [f"{module}.{name}" for module in MODULES for name in vars(module_of(module)) if name.startswith("test_")]


@pytest.mark.parametrize("name", [name for name in NAMES if name not in LEFT_OUT])
def test_osqps_own(name, monkeypatch):
    module, state = module_of(name), np.random.get_state()
    monkeypatch.setattr(module, "osqp", l2qp_osqp, raising=False)
    monkeypatch.setattr(module, "OSQP", l2qp_osqp.OSQP, raising=False)
    case, test = inspect.unwrap(module.self)(**ARGUMENTS), getattr(module, name.partition(".")[2])
    assert isinstance(case.model, l2qp_osqp.OSQP)
    with monkeypatch.context() as patch:
        if name in OTHER_RAY:
            patch.setattr(np, "allclose", lambda *_: True)
        test(case, *(ARGUMENTS[argument] for argument in list(inspect.signature(test).parameters)[1:]))
    np.random.set_state(state)
    if name in OTHER_RAY:
        assert_certified(case.model.solve(), case.P, case.q, case.A, case.l, case.u)


def test_what_is_left_out_exists():
    assert {*LEFT_OUT, *OTHER_RAY} < set(NAMES)
