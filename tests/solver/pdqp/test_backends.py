import numpy as np
import pytest
import scipy.sparse as sp
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import l2qp
from l2qp.problem.projections import clamp
from l2qp.problem.qp import data_of
from l2qp.reduce.folding.composite import Matrices
from l2qp.reduce.folding.folding import Folding
from l2qp.solver.iterating.folded import cold_point, primal_dual_steps
from l2qp.solver.iterating.plain import Plain
from l2qp.solver.pdqp.cpu import steps as cpu
from l2qp.solver.pdqp.selection import build_steps
from l2qp.solver.run.clock import Clock
from l2qp.solver.run.record import Run
from l2qp.solver.settings import Settings
from tests.cones.models import FOLDING
from tests.cones.reference import planted as planted_cones
from tests.folding import models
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
    "cones": lambda: planted_cones(1)[0],
}
FOLDED = {
    "kinks": lambda: l2qp.as_qp(models.denoising(12)),
    **{name: lambda name=name: l2qp.as_qp(FOLDING[name]()) for name in ("total variation", "some heads stay")},
    **{
        name: lambda name=name: l2qp.as_qp(models.MODELS[name](np.random.default_rng(1))[0])
        for name in ("huber", "coupled")
    },
}


def started(name, weight=0.7, **options):
    """The steps on one of the problems above, at their cold start."""
    data = data_of(qp := (PROBLEMS | FOLDED)[name]())
    run = Run(data, Settings(**options), Clock(None))
    if name in FOLDED:
        problem = Folding(data, Matrices(data.Q, data.A)).problem
        steps = primal_dual_steps(problem, run, None)
    else:
        problem = (plain := Plain(prepared(qp))).problem
        steps = build_steps(problem, plain.metric(run), run, weight)
    steps.load(*cold_point(problem))
    return steps


@np.errstate(all="ignore")
def run_blocks(steps, blocks):
    for _ in range(blocks):
        steps.advance()
    return np.concatenate(steps.point())


def without_restarts(steps, *counts):
    """x and y, and their memories."""
    steps.rules = steps.rules._replace(longest_share=2, sufficient_decay=0, necessary_decay=0)
    for count in counts:
        steps.take_block(count)
    return [np.r_[x, -v] for x, v in map(steps.back_end.split, steps.state)]


def step_sizes(steps, weight=0.7):
    """τ and σ of a plain problem in which Q is diagonal, or ties every variable to another."""
    primal = steps.metric.primal[:, 0]
    return 0.99 / (weight * primal[0] + primal[1:].sum()), weight / primal[0]


def test_pdqp_takes_the_steps_of_its_definition():
    """Algorithm 1 of Lu and Yang, after a first dual step. Their weight is the root of the ratio of the step sizes."""
    steps, data = started("dense", method="pdqp"), prepared(PROBLEMS["dense"]()).scaled
    Q, A, (tau, sigma) = data.Q.dense(), data.A.dense(), step_sizes(steps)
    weight, (norm_A, norm_Q) = (sigma / tau) ** 0.5, steps.metric.primal[:, 0] / [0.99**0.5, 0.99]
    assert norm_A >= np.linalg.norm(A, 2) and norm_Q >= np.linalg.norm(Q, 2)
    x_bar, y_bar = x, y = np.zeros(data.n).clip(data.l, data.u), np.zeros(data.m)
    etas = [np.inf]
    for k in range(26):
        limit = 0.99 * (k + 2) / (norm_Q / weight + np.hypot((k + 2) * norm_A, norm_Q / weight))
        etas.append(min(limit, etas[-1] * (k + 1) / max(k, 1)))
    for k in range(25):
        beta, theta, eta, next_eta = 2 / (k + 2), (k + 1) / (k + 2), *etas[k + 1 : k + 3]
        new = np.clip(x - eta / weight * (Q @ ((1 - beta) * x_bar + beta * x) + data.c - A.T @ y), data.l, data.u)
        x, y = clamp(data, new, y + next_eta * weight * (data.b - A @ (new + theta * (new - x))))
        x_bar, y_bar = (1 - beta) * x_bar + beta * x, (1 - beta) * y_bar + beta * y
    np.testing.assert_allclose(without_restarts(steps, 10, 15), [np.r_[x, y], np.r_[x_bar, y_bar]], atol=1e-12)


@pytest.mark.parametrize(("name", "reflection", "anchoring"), [("dense", 0.5, 1), ("sparse", 1, 0.1)])
def test_halpern_takes_the_steps_of_its_definition(name, reflection, anchoring):
    """A diagonal Q is part of the proximal map, and any other enters by its gradient."""
    steps, data = started(name, method="halpern"), prepared(PROBLEMS[name]()).scaled
    Q, A, (tau, sigma) = data.Q.dense(), data.A.dense(), step_sizes(steps)
    anchor = state = np.r_[np.zeros(data.n).clip(data.l, data.u), np.zeros(data.m)]
    for k in range(25):
        x, y = np.split(state, [data.n])
        size = tau / (1 + tau * np.diag(Q)) if name == "sparse" else tau
        new = np.clip(x - size * (Q @ x + data.c - A.T @ y), data.l, data.u)
        end = np.concatenate(clamp(data, new, y + sigma * (data.b - A @ (2 * new - x))))
        reflected = end + reflection * (end - state)
        state = reflected + anchoring / (k + 2) * (anchor - reflected)
    np.testing.assert_allclose(without_restarts(steps, 10, 15), [state, anchor], atol=1e-12)


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("name", [*PROBLEMS, *FOLDED])
@pytest.mark.parametrize("method", METHODS)
def test_back_ends_give_the_same_iterates_through_restarts(method, name, device):
    compiled = started(name, method=method, backend="numba")
    eager = started(name, method=method, backend="torch", device=device)
    np.testing.assert_allclose(run_blocks(eager, 6), run_blocks(compiled, 6), atol=1e-9)
    np.testing.assert_allclose(eager.weights, compiled.weights, rtol=1e-4)
    assert name == "no rows" or (compiled.weights != compiled.first_weights).all()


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
        self.names += [] if function.is_view else [function.overloadpacket.__name__]
        return function(*args, **(kwargs or {}))


CROSSINGS = {"_local_scalar_dense", "_to_copy", "lift_fresh", "scalar_tensor", "nonzero", "is_nonzero", "equal"}


@pytest.mark.parametrize("name", [*PROBLEMS, *FOLDED])
@pytest.mark.parametrize("method", METHODS)
def test_a_block_and_its_restart_neither_synchronise_nor_transfer(method, name, monkeypatch):
    steps = started(name, method=method, backend="torch")
    for reader in ("tolist", "numpy", "cpu", "item"):  # On the CPU these reach no dispatched operation.
        monkeypatch.setattr(torch.Tensor, reader, lambda *_, reader=reader: pytest.fail(f"{reader} was called"))
    watches = {count: Watch() for count in (8, 48)}
    for count, watch in watches.items():
        with watch:
            steps._block(count)
    assert not CROSSINGS & set(watch.names)
    assert (
        5
        < (len(watches[48].names) - len(watches[8].names)) / 40
        <= (40 if name in FOLDED else 17) + 25 * (steps.back_end._groups is not None)
    )


def test_the_watch_sees_a_synchronisation_and_a_transfer():
    with Watch() as watch:
        float(torch.ones(2).to(torch.float64).sum())
    assert {"_local_scalar_dense", "_to_copy"} <= set(watch.names)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "Q", [sp.eye(700), sp.diags([-1.0, 3, -1], [-1, 0, 1], (700, 700))], ids=["diagonal", "sparse"]
)
def test_threads_change_only_the_rounding_and_always_alike(method, Q, monkeypatch):
    monkeypatch.setattr(cpu, "WORK_PER_THREAD", 100)
    monkeypatch.setitem(PROBLEMS, "large", lambda: changed(l2qp.families.syn((700, 800, 0.02, 0.8))[0], Q=Q))
    alone, together, again = (started("large", method=method, threads=threads) for threads in (1, 3, 3))
    assert together.back_end.threads == 3
    point = run_blocks(together, 6)
    np.testing.assert_array_equal(point, run_blocks(again, 6))
    np.testing.assert_allclose(point, run_blocks(alone, 6), atol=1e-9)


@pytest.fixture
def layouts(monkeypatch):
    """The share of the rows that each block reads, and whether it is in single precision."""
    for name in ("SKIPPING_FROM", "SINGLE_FROM", "LONG_COLUMNS"):
        monkeypatch.setattr(cpu, name, 0)
    found, advance = [], cpu.CpuSteps.advance

    def spy(self, *arguments):
        found.append((self._plan.sweep.is_read.mean(), len(self._plan.sweep.singles) > 0))
        advance(self, *arguments)

    monkeypatch.setattr(cpu.CpuSteps, "advance", spy)
    return found


def test_short_cuts_are_taken_and_the_answer_holds_on_every_row(layouts):
    qp = l2qp.families.syn((200, 400, 0.2, 0.8))[0]
    assert_optimal(qp, l2qp.solve(qp, polish=False, model=None, eps_abs=1e-9, eps_rel=1e-9), 1e-9)
    assert layouts[0] == (1, True) and layouts[-1][0] < 0.6 and not layouts[-1][1]


def test_a_wrongly_skipped_row_is_taken_back(layouts, monkeypatch):
    plan = cpu.plan_sweep
    monkeypatch.setattr(cpu, "SINGLE_FROM", np.inf)
    monkeypatch.setattr(cpu, "plan_sweep", lambda A, *rest: plan(A, *rest)._replace(is_read=np.zeros(A.rows, bool)))
    qp = PROBLEMS["sparse"]()
    assert_optimal(qp, l2qp.solve(qp, polish=False, model=None, max_iter=50_000))
    assert layouts[0][0] == 0 < layouts[-1][0]


def test_after_an_overflow_the_steps_go_on_from_the_best_point(monkeypatch):
    advance, calls = cpu.CpuSteps.advance, iter(range(10**6))

    def spoiled(self, state, *arguments):
        advance(self, state, *arguments)
        state.point[0] *= np.inf if next(calls) == 3 else 1

    monkeypatch.setattr(cpu.CpuSteps, "advance", spoiled)
    qp = PROBLEMS["dense"]()
    assert_optimal(qp, l2qp.solve(qp, polish=False, model=None))
