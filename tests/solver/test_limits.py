"""The clock, interruption, threads and global state."""

import _thread
import itertools
import random
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

import l2qp
from l2qp.linalg import ldl
from l2qp.linalg.meter import Unlimited
from l2qp.linalg.system import Direct
from l2qp.problem.qp import data_of
from l2qp.solver.newton import policy
from l2qp.solver.pdqp.cpu import steps as cpu
from l2qp.solver.pdqp.primal_dual import PrimalDual
from l2qp.solver.run import clock
from l2qp.solver.run.record import Run
from l2qp.solver.settings import Settings
from tests.reference import planted


def tick_per_look(monkeypatch, seconds):
    """A clock that advances by `seconds` whenever it is read."""
    looks = itertools.count()
    for module in ("l2qp.solver.run.clock", "l2qp.api", "l2qp.solver.plan.pivoting"):
        monkeypatch.setattr(f"{module}.now", lambda: seconds * next(looks))


@pytest.mark.parametrize("polish", [True, False])
@pytest.mark.parametrize("limit", [0, 3, 6, 12, 20])
def test_the_time_limit_stops_every_phase_with_a_point_in_bounds(limit, polish, monkeypatch):
    qp, _ = planted(3, 60, 50, rank=0, degenerate=True)
    tick_per_look(monkeypatch, 1.0)
    monkeypatch.setattr(policy, "LONG_WORK", 0)  # As on a large problem, the clock is read at every Newton step.
    result = l2qp.solve(qp, time_limit=limit, polish=polish)
    assert result.status == "time_limit" and result.times["total"] <= limit + 6
    assert (qp.l <= result.x).all() and (result.x <= qp.u).all()


def test_nothing_but_the_time_limit_depends_on_the_clock(monkeypatch):
    qp = l2qp.families.svm(300, 20)[0]
    usual = l2qp.solve(qp)
    tick_per_look(monkeypatch, 1e3)
    slow = l2qp.solve(qp)
    assert slow.iterations == usual.iterations and (slow.x == usual.x).all() and (slow.y == usual.y).all()


def test_a_library_call_that_overruns_is_left_behind():
    release = threading.Event()
    with pytest.raises(clock.Stop) as stop:
        clock.Clock(0.05).call(clock.LONG_WORK, release.wait)
    release.set()
    assert stop.value.status == "time_limit"


def test_a_library_call_on_another_thread_passes_on_its_error():
    with pytest.raises(ZeroDivisionError):
        clock.Clock(None).call(clock.LONG_WORK, lambda: 1 / 0)


def test_ctrl_c_ends_a_threaded_solve_and_leaves_no_thread(monkeypatch):
    monkeypatch.setattr(cpu, "WORK_PER_THREAD", 100)
    original, before = PrimalDual.advance, set(threading.enumerate())

    def advance(self):
        if self.taken == 80:
            _thread.interrupt_main()
        return original(self)

    monkeypatch.setattr(PrimalDual, "advance", advance)
    with pytest.raises(KeyboardInterrupt):
        l2qp.solve(planted(3, 60, 50, rank=0)[0], polish=False, threads=2)
    for thread in set(threading.enumerate()) - before:
        thread.join(30)
        assert not thread.is_alive()


def test_solves_from_several_threads_match_solves_in_turn(monkeypatch, small_model, small_family):
    monkeypatch.setattr(cpu, "WORK_PER_THREAD", 1000)
    problems = [*small_family[120:], *(planted(seed, 40, 30)[0] for seed in range(10))]

    def solve(qp):
        return l2qp.solve(qp, model=small_model, threads=2).x

    with ThreadPoolExecutor(4) as pool:
        for together, alone in zip(pool.map(solve, problems), map(solve, problems), strict=True):
            np.testing.assert_array_equal(together, alone)


def global_state():
    return (
        random.getstate(),
        np.random.get_state()[1].tobytes(),
        np.geterr(),
        torch.get_rng_state().tolist(),
        torch.get_num_threads(),
        torch.get_default_dtype(),
        torch.is_grad_enabled(),
    )


def test_solving_and_training_change_no_global_state(small_family):
    with torch.no_grad():
        before = global_state()
        model = l2qp.train(small_family[:10], steps=4)
        l2qp.solve(small_family[11], model=model, backend="torch", polish=False)
        assert global_state() == before


def test_calls_that_were_left_behind_do_not_pile_up():
    release, begun = threading.Event(), []
    try:
        for _ in range(3):
            with pytest.raises(clock.Stop):
                clock.Clock(0.05).call(1e9, lambda: begun.append(1) or release.wait())
    finally:
        release.set()
    assert len(begun) == 1 and clock.Clock(None).call(1e9, lambda: 7) == 7


def test_a_factorisation_is_halted_when_time_is_up():
    data = data_of(planted(0, n=30, m=20)[0])
    system = Direct(data.Q, data.A, Unlimited())
    shifts, factors = np.r_[np.ones(30), -np.ones(20)], system.factors
    system.meter = Run(data, Settings(), clock.Clock(0.0))
    with pytest.raises(clock.Stop):
        system.factor(shifts)
    system.meter = Unlimited()
    assert not ldl.factor(factors) and system.factor(shifts)


def test_the_exit_waits_for_work_that_was_left_behind():
    program = """
import time
from l2qp.solver.run.clock import Clock, Stop
try:
    Clock(0.05).call(1e9, lambda: time.sleep(0.5) or print("ended"))
except Stop:
    print("stopped")
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["stopped", "ended"] and not done.stderr


@pytest.mark.parametrize("method", ["auto", "interior_point"])
def test_a_solve_goes_on_without_factors_that_do_not_fit_in_memory(method, monkeypatch):
    def no_memory(*arguments):
        raise MemoryError

    qp = l2qp.families.svm(300, 20)[0]
    best = l2qp.solve(qp).objective
    monkeypatch.setattr(ldl, "allocate", no_memory)
    result = l2qp.solve(qp, method=method)
    assert result.status == "optimal" and result.objective == pytest.approx(best, rel=1e-5)


def test_a_tolerance_below_rounding_is_soon_given_up():
    qp, _ = planted(3, 5, 4, rank=2)
    result = l2qp.solve(qp, eps_abs=1e-30, eps_rel=0)
    assert result.status == "numerical_error" and result.iterations < 5000
