"""Capturing a block, on a stand-in for CUDA's streams and graphs that keeps their rules, and on any real GPU."""

import contextlib
import threading
import time
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import l2qp
from l2qp.solver.pdqp.torch import graphs
from tests.solver.pdqp.test_backends import FOLDED, METHODS, PROBLEMS, needs_cuda, run_blocks, started

CUDA = torch.device("cuda")


class Stream:
    def wait_stream(self, other):
        pass


class Cuda(threading.local):
    stream = DEFAULT = Stream()
    capturing = threading.Lock()

    @contextlib.contextmanager
    def on(self, stream):
        before, self.stream = self.stream, stream
        try:
            yield
        finally:
            self.stream = before


cuda = Cuda()


class Graph(TorchDispatchMode):
    """A replay repeats the operations on the same memory, and runs no Python."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if function is torch.ops.aten._local_scalar_dense.default:
            self.is_valid = False
            raise RuntimeError("operation not permitted when stream is capturing")
        out = function(*args, **(kwargs or {}))
        self.calls.append((function, args, kwargs or {}, out))
        return out

    def pool(self):
        return self.memory

    def capture_begin(self, pool, capture_error_mode):
        self.memory, self.stream = pool or object(), cuda.stream
        assert cuda.stream is not cuda.DEFAULT and cuda.capturing.acquire(blocking=False)
        assert pool or not torch.is_inference_mode_enabled()
        self.calls, self.is_valid = [], True
        self.__enter__()
        time.sleep(0.01)  # Other threads get their chance.

    def capture_end(self):
        self.__exit__(None, None, None)
        cuda.capturing.release()
        if not self.is_valid:
            raise RuntimeError("operation failed due to a previous error during capture")

    def replay(self):
        assert not cuda.capturing.locked()
        for function, args, kwargs, out in self.calls:
            for old, new in zip(tree_leaves(out), tree_leaves(function(*args, **kwargs)), strict=True):
                if not function.is_view and old is not new:
                    old.copy_(new)


@pytest.fixture
def stand_in(monkeypatch):
    parts = {"Stream": Stream, "CUDAGraph": Graph, "stream": cuda.on, "current_stream": lambda: cuda.stream}
    parts |= {"device": lambda _: contextlib.nullcontext(), "synchronize": lambda: pytest.fail("it stops all threads")}
    for name, part in parts.items():
        monkeypatch.setattr(torch.cuda, name, part)
    yield
    graphs._capturer_for.cache_clear()


@pytest.fixture
def captures(stand_in, monkeypatch):
    """Blocks on the CPU are captured too. This list gets an entry for each."""
    found, capture = [], graphs.Block._capture
    monkeypatch.setattr(graphs, "has_graphs", lambda _: True)
    monkeypatch.setattr(graphs.Block, "_capture", lambda *call: found.append(1) or capture(*call))
    return found


@pytest.mark.parametrize("device", ["stand-in", pytest.param("cuda", marks=needs_cuda)])
@pytest.mark.parametrize("name", [*PROBLEMS, *FOLDED])
@pytest.mark.parametrize("method", METHODS)
def test_replays_take_the_steps_of_eager_blocks(method, name, device, request):
    eager = started(name, method=method, backend="torch", device="cpu")
    wanted = run_blocks(eager, 6)
    if device == "stand-in":
        request.getfixturevalue("captures")
    captured = started(name, method=method, backend="torch", device="cuda" if device == "cuda" else "cpu")
    np.testing.assert_allclose(run_blocks(captured, 6), wanted, atol=1e-9)
    assert {bool(block.graph) for block, *_ in captured.back_end._graphs._known.values()} == {True}


def solve_in_turn(problems, **options):
    solver = l2qp.Solver(problems[0], backend="torch", polish=False, **options)
    for qp in problems:
        solver.update(c=qp.c, b=qp.b)
        yield solver.solve()


@pytest.mark.parametrize("way", ["pdqp", "halpern", "layers", "a batch of layers"])
def test_solves_with_the_same_matrices_replay_the_same_graphs(way, request, control, control_model):
    def solve():
        options = {"model": control_model} if "layers" in way else {"model": None, "method": way}
        if way.startswith("a batch"):
            batches = ([control[k] for k in order] for order in (range(60, 68), range(67, 59, -1), range(60, 68)))
            return (l2qp.solve_batch(batch, backend="torch", polish=False, **options)[0] for batch in batches)
        return solve_in_turn([control[k] for k in 3 * (60, 61)], **options)

    eager, captures, counts = list(solve()), request.getfixturevalue("captures"), []
    for result, wanted in zip(solve(), eager, strict=True):
        assert (result.status, result.iterations) == ("optimal", wanted.iterations)
        np.testing.assert_allclose(result.x, wanted.x, atol=1e-9)
        counts.append(len(captures))
    assert counts[-1] == counts[2 * len(counts) // 3 - 1] > 0


@pytest.mark.usefixtures("stand_in")
def test_graphs_do_not_pile_up_beside_one_that_stays_in_use(monkeypatch):
    monkeypatch.setattr(graphs, "MOST_GRAPHS", 4)
    state, lasting, made = torch.zeros(1), graphs.Block(CUDA), []
    for _ in range(12):
        for block in (lasting, graphs.Block(CUDA)):
            block.run(lambda: state.add_(1), [state])
        made.append(weakref.ref(block.graph))
    assert state.item() == 24 and sum(graph() is not None for graph in made) <= 4


@pytest.mark.usefixtures("stand_in")
def test_after_a_failed_capture_the_caller_is_told_and_has_its_stream_and_state():
    state, block = torch.zeros(1), graphs.Block(CUDA)
    with pytest.warns(RuntimeWarning, match="could not capture") as caught:
        for _ in range(2):
            block.run(lambda: state.add_(1).item(), [state])
    assert (state.item(), block.graph, cuda.stream, len(caught)) == (2, None, cuda.DEFAULT, 1)


@pytest.mark.usefixtures("stand_in")
def test_solve_after_solve_takes_no_new_pool_or_stream_and_frees_its_graph():
    state, used, earlier = torch.zeros(1), set(), []
    for _ in range(5):
        (block := graphs.Block(CUDA)).run(lambda: state.add_(1), [state])
        used.add((block.graph.memory, block.graph.stream))
        earlier.append(weakref.ref(block.graph))
    assert len(used) == 1 and [graph() for graph in earlier[:-1]] == [None] * 4
    with cuda.on(Stream()):  # Its replays may run beside the others.
        (block := graphs.Block(CUDA)).run(lambda: state.add_(1), [state])
    assert block.graph.memory is not used.pop()[0]


@pytest.mark.usefixtures("stand_in")
def test_threads_neither_capture_nor_replay_during_a_capture():
    def count(_):
        state, block = torch.zeros(1), graphs.Block(CUDA)
        for _ in range(5):
            block.run(lambda: state.add_(1), [state])
            time.sleep(0.004)
        return state.item(), block.graph is not None

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(count, range(8))) == [(5, True)] * 8


@pytest.mark.usefixtures("stand_in")
def test_no_graph_is_destroyed_during_a_capture_or_while_another_is_in_use():
    state, blocks = torch.zeros(1), [graphs.Block(CUDA) for _ in range(3)]
    with torch.inference_mode():
        for block in blocks:
            block.run(lambda: state.add_(1), [state])
    dropped = [weakref.ref(block.graph) for block in blocks[1:]]
    del block, blocks[1:]
    graphs.Block(CUDA).run(lambda: state.add_(1), [state])
    assert all(graph() for graph in dropped)
    blocks.clear()
    graphs.Block(CUDA).run(lambda: state.add_(1), [state])
    assert not any(graph() for graph in dropped)
