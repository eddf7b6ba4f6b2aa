import numpy as np
import pytest
import scipy.sparse as sp
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import l2qp
from l2qp.problem.projections import clamp
from l2qp.solver.clock import Clock
from l2qp.solver.first_order.cpu import iterates as cpu
from l2qp.solver.first_order.iterates import AVERAGE, BLOCK, CURRENT
from l2qp.solver.first_order.selection import build_method, halpern_bounds
from l2qp.solver.settings import Settings
from tests.reference import assert_optimal, changed, planted, prepared

METHODS = ("pdqp", "halpern")
CPU = torch.device("cpu")
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
DEVICES = ["cpu", pytest.param("cuda", marks=needs_cuda)]
PROBLEMS = {
    "dense": lambda: planted(1)[0],
    "sparse": lambda: l2qp.families.syn((150, 120, 0.1, 0.8))[0],
    "sparse Q": lambda: changed(PROBLEMS["sparse"](), Q=sp.diags([-1.0, 3, -1], [-1, 0, 1], (150, 150))),
    "linear": lambda: planted(2, rank=0)[0],
    "no rows": lambda: planted(3, m=0)[0],
}


def started(problem, weight=0.7, **options):
    method = build_method(problem, Settings(**options), weight, Clock(None))
    method.load(*clamp(problem.scaled, np.zeros(problem.scaled.n), np.zeros(problem.scaled.m)))
    return method


def run_blocks(method, blocks):
    for _ in range(blocks):
        method.advance(BLOCK)
        method.candidates()
        method.restart_if_due()
    return np.concatenate(method.iterates.point(CURRENT))


def test_pdqp_takes_the_steps_of_its_definition():
    problem, weight = prepared(planted(4)[0]), 0.7
    data, (norm_Q, norm_A) = problem.scaled, problem.norms()
    Q, A = data.Q.dense(), data.A.dense()
    x_bar, y_bar = x, y = clamp(data, np.zeros(data.n), np.zeros(data.m))
    eta = np.inf
    for k in range(25):
        limit = 0.99 * (k + 2) / (norm_Q / weight + np.hypot((k + 2) * norm_A, norm_Q / weight))
        beta, theta, eta = 2 / (k + 2), k / (k + 1), min(limit, eta * (k + 1) / max(k, 1))
        new = np.clip(x - eta / weight * (Q @ ((1 - beta) * x_bar + beta * x) + data.c - A.T @ y), data.l, data.u)
        x, y = clamp(data, new, y + eta * weight * (data.b - A @ (new + theta * (new - x))))
        x_bar, y_bar = (1 - beta) * x_bar + beta * x, (1 - beta) * y_bar + beta * y
    method = started(problem, weight, method="pdqp")
    method.advance(10)
    method.advance(15)
    np.testing.assert_allclose(np.concatenate(method.iterates.point(CURRENT)), np.r_[x, y], atol=1e-12)
    np.testing.assert_allclose(np.concatenate(method.iterates.point(AVERAGE)), np.r_[x_bar, y_bar], atol=1e-12)


@pytest.mark.parametrize("name", ["dense", "sparse"])
def test_halpern_takes_the_steps_of_its_definition(name):
    problem, sigma = prepared(PROBLEMS[name]()), 1 / 0.7
    data, (lambda_Q, lambda_A) = problem.scaled, halpern_bounds(problem.norms())
    Q, A = data.Q.dense(), data.A.dense()
    lambda_Q = np.diag(Q) if name == "sparse" else lambda_Q
    x, y = clamp(data, np.zeros(data.n), np.zeros(data.m))
    anchor = state = x, x, y
    for k in range(25):
        x, w, y = state
        x_bar = np.clip(x + sigma * (A.T @ y - Q @ w - data.c), data.l, data.u)
        half = (sigma * lambda_Q * w + 2 * x_bar - x) / (1 + sigma * lambda_Q)
        y_bar = clamp(data, x, y + (data.b - A @ (2 * x_bar - x + sigma * Q @ (w - half))) / (sigma * lambda_A))[1]
        bars = x_bar, half + sigma * A.T @ (y_bar - y) / (1 + sigma * lambda_Q), y_bar
        state = [(z0 + (2 * bar - z) * (k + 1)) / (k + 2) for z0, bar, z in zip(anchor, bars, state, strict=True)]
    method = started(problem, 1 / sigma, method="halpern")
    method.advance(25)
    np.testing.assert_allclose(np.concatenate(method.iterates.point(CURRENT)), np.r_[x_bar, y_bar], atol=1e-12)


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("method", METHODS)
def test_back_ends_give_the_same_iterates_through_restarts(method, name, device):
    problem = prepared(PROBLEMS[name]())
    compiled = started(problem, method=method, backend="numba")
    eager = started(problem, method=method, backend="torch", device=device)
    np.testing.assert_allclose(run_blocks(eager, 3), run_blocks(compiled, 3), atol=1e-9)
    assert eager.k == compiled.k and eager.weight == pytest.approx(compiled.weight, rel=1e-4)


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("method", METHODS)
def test_the_torch_back_end_solves(method, device):
    qp, objective = planted(5)
    result = l2qp.solve(qp, method=method, backend="torch", device=device, polish=False)
    assert_optimal(qp, result)
    assert result.objective == pytest.approx(objective, abs=1e-4)


class Watch(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.names.append(function.overloadpacket.__name__)
        return function(*args, **(kwargs or {}))


CROSSINGS = {"_local_scalar_dense", "_to_copy", "lift_fresh", "scalar_tensor", "nonzero", "is_nonzero", "equal"}


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("method", METHODS)
def test_a_block_neither_synchronises_nor_transfers(method, name, monkeypatch):
    iterates = started(prepared(PROBLEMS[name]()), method=method, backend="torch")
    iterates.advance(1)
    for reader in ("tolist", "numpy", "cpu", "item"):  # On the CPU these reach no dispatched operation.
        monkeypatch.setattr(torch.Tensor, reader, lambda *_, reader=reader: pytest.fail(f"{reader} was called"))
    with Watch() as watch:
        iterates.iterates.steps()
    assert len(watch.names) > BLOCK and not CROSSINGS & set(watch.names)


def test_the_watch_sees_a_synchronisation_and_a_transfer():
    with Watch() as watch:
        float(torch.ones(2).to(torch.float64).sum())
    assert {"_local_scalar_dense", "_to_copy"} <= set(watch.names)


@pytest.mark.parametrize("name", ["sparse", "sparse Q"])
@pytest.mark.parametrize("method", METHODS)
def test_threads_change_only_the_rounding_and_always_alike(method, name, monkeypatch):
    monkeypatch.setattr(cpu, "WORK_PER_THREAD", 100)
    problem = prepared(PROBLEMS[name]())
    alone, together, again = (started(problem, method=method, threads=threads) for threads in (1, 3, 3))
    assert together.iterates.threads == 3
    point = run_blocks(together, 4)
    np.testing.assert_array_equal(point, run_blocks(again, 4))
    np.testing.assert_allclose(point, run_blocks(alone, 4), atol=1e-9)


def test_short_cuts_are_taken_and_the_answer_holds_on_every_row(monkeypatch):
    monkeypatch.setattr(cpu, "SHORTCUTS_FROM", 0)
    monkeypatch.setattr(cpu, "SINGLE_FROM", 0)
    layouts, original = [], cpu.CpuIterates._lay_out

    def spy(self, rows):
        original(self, rows)
        layouts.append((rows.mean(), len(self.sweep.singles) > 0))

    monkeypatch.setattr(cpu.CpuIterates, "_lay_out", spy)
    qp = l2qp.families.syn((200, 400, 0.2, 0.8))[0]
    assert_optimal(qp, l2qp.solve(qp, polish=False, model=None, eps_abs=1e-9, eps_rel=1e-9), 1e-9)
    assert layouts[0] == (1, True) and layouts[-1][0] < 0.6 and not layouts[-1][1]


def test_a_wrongly_skipped_row_is_taken_back(monkeypatch):
    monkeypatch.setattr(cpu, "SHORTCUTS_FROM", 0)
    monkeypatch.setattr(cpu, "LONG_COLUMNS", 0)
    original, first = cpu.CpuIterates._lay_out, iter([True])
    monkeypatch.setattr(cpu.CpuIterates, "_lay_out", lambda self, rows: original(self, rows & (not next(first, False))))
    monkeypatch.setattr(cpu.CpuIterates, "_take_back_rows", lambda self: None)
    qp = PROBLEMS["sparse"]()
    assert_optimal(qp, l2qp.solve(qp, polish=False, model=None, max_iter=50_000))
