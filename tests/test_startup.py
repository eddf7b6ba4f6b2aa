"""Compiling, and the cache. Most of these use two small kernels of their own, as the package's take a minute."""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest

import l2qp
from l2qp.jit.kernels import NOTICE

ROOT = Path(__file__).parent.parent
KERNELS = """
from l2qp.jit import Vector, lean_kernel
FACTOR = 2

@lean_kernel
def times(v: int) -> int:
    return FACTOR * v

@lean_kernel
def twice(v: int) -> int:
    return times(v)

@lean_kernel
def count(v: Vector, steps: int) -> None:
    v[0] += 1
    for k in range(steps):
        v[0] += times(0)

@lean_kernel
def unused(v: int) -> int:
    return v
"""
INTERPRETING = "import l2qp.jit.kernels as kernels; kernels._loading.interpreter.seconds_left = {}"
NOTHING_SHIPPED = "import pathlib, l2qp.jit.cache as cache; cache.HERE = pathlib.Path(__import__('os').devnull)"
CALL = f"{INTERPRETING.format(0)}; from small import twice; print(twice(21))"
ALL = """
import importlib, pkgutil, l2qp
from l2qp.jit.kernels import KERNELS
def missing():
    known = set(KERNELS)
    for module in pkgutil.walk_packages(l2qp.__path__, "l2qp."):
        if module.name != "l2qp.__main__":
            importlib.import_module(module.name)
    return sorted({name.rpartition(".")[0] for name in KERNELS if name not in known or not KERNELS[name].is_ready})
"""


def start(program, folder=None, **variables):
    environment = {name: value for name, value in (os.environ | variables).items() if value}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen([sys.executable, "-c", program], cwd=folder, env=environment, text=True, **pipes)


def output(*arguments, **variables):
    return tuple(text.strip() for text in start(*arguments, **variables).communicate())


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "small.py").write_text(KERNELS)
    return tmp_path


def test_only_what_is_called_is_compiled_and_it_survives_a_copy_but_no_change(folder, tmp_path_factory):
    first_runs = [start(CALL, folder, NUMBA_CACHE_DIR="cache") for _ in range(3)]
    outputs = [run.communicate() for run in first_runs]
    assert {out for out, _ in outputs} == {"42\n"} and ("42\n", f"{NOTICE}\n") in outputs
    assert sorted(path.name.split("-")[0] for path in folder.glob("cache/l2qp/*")) == ["small.times", "small.twice"]
    copy = shutil.copytree(folder, tmp_path_factory.mktemp("image") / "copy", copy_function=shutil.copy)
    assert output(CALL, copy, NUMBA_CACHE_DIR="cache") == ("42", "")
    damaged = next(copy.glob("cache/l2qp/small.twice*"))
    damaged.write_bytes(damaged.read_bytes()[:-100])
    (copy / "small.py").write_text(KERNELS.replace("FACTOR = 2", "FACTOR = 20"))
    assert output(CALL, copy, NUMBA_CACHE_DIR="cache") == ("420", NOTICE)


def test_small_problems_need_no_compiling_and_get_the_same_answers(tmp_path):
    program = f"""{INTERPRETING.format(60)}
import l2qp
from tests.reference import infeasible, planted
for qp in (planted(0)[0], planted(1, rank=0)[0], planted(2, rank=3, degenerate=True)[0], infeasible(3)):
    result = l2qp.solve(qp)
    print(result.status, round(result.objective, 6), type(result.objective), type(result.iterations))
"""
    compiled = output(program, ROOT)[0]
    assert output(f"{NOTHING_SHIPPED}\n{program}", ROOT, NUMBA_CACHE_DIR=str(tmp_path)) == (compiled, "")
    assert not list(tmp_path.iterdir())
    assert output(program, ROOT, NUMBA_DISABLE_JIT="1") == (compiled, "")


def test_a_first_small_solve_needs_no_compiling_on_another_thread_either(tmp_path):
    program = f"""{NOTHING_SHIPPED}
import l2qp, threading
thread = threading.Thread(target=lambda: print(l2qp.solve(l2qp.QP([[2]], [-2], u=5)).x))
thread.start()
thread.join()
"""
    assert output(program, ROOT, NUMBA_CACHE_DIR=str(tmp_path)) == ("[1.]", "")


def test_without_the_compiler_a_large_solve_runs_and_compiling_is_refused():
    program = """
import l2qp
from l2qp.cli import main
print(l2qp.solve(l2qp.families.mpc(3, 1, 5)[0], polish=False, eps_abs=1e-3, eps_rel=1e-3).status, main(["compile"]))
"""
    out, errors = output(program, NUMBA_DISABLE_JIT="1")
    assert out == "optimal 2" and "NUMBA_DISABLE_JIT" in errors


@pytest.mark.parametrize("variables", [{"NUMBA_CACHE_DIR": "elsewhere"}, {"PYTHONOPTIMIZE": "2"}], ids=str)
def test_kernels_beside_the_package_are_found_whatever_the_settings(variables, tmp_path):
    program = "import l2qp; print(l2qp.Solver(l2qp.QP([[2]], [-2])).solve().x)"
    assert output(program, tmp_path, **variables) == ("[1.]", "")


@pytest.mark.parametrize("shared", ["cache/l2qp", "cache/l2qp/small.twice*"])
def test_nothing_that_another_user_could_have_written_is_loaded(shared, folder):
    assert output(CALL, folder, NUMBA_CACHE_DIR="cache") == ("42", NOTICE)
    next(folder.glob(shared)).chmod(0o777)
    program = f"{NOTHING_SHIPPED}; {CALL}"
    assert output(program, folder, NUMBA_CACHE_DIR="cache") == ("42", NOTICE)


def test_an_interpreted_call_that_cannot_end_is_undone_and_compiled(folder):
    program = "import numpy as np, small; v = np.ones(1); print(small.twice(21), small.count(v, 10**8), v)"
    assert output(program, folder, NUMBA_CACHE_DIR="cache") == ("42 None [2.]", NOTICE)
    assert len(list(folder.glob("cache/l2qp/*"))) == 3  # What was interpreted before it too.


def test_kernels_work_where_their_folder_or_every_folder_is_unwritable(folder):
    """A file in the place of a folder stops even the superuser."""
    (blocked := folder / "blocked").touch()
    program = f"import pathlib, l2qp.jit.cache as cache; cache.HERE = pathlib.Path('blocked'); {CALL}"
    for home in (folder / "home", blocked):
        assert output(program, folder, NUMBA_CACHE_DIR="", HOME=str(home), XDG_CACHE_HOME=str(home))[0] == "42"
    assert list((folder / "home").rglob("*.kernel"))
    code = f"{NOTHING_SHIPPED}; from l2qp.cli import main; print(main(['compile']))"
    assert output(code, folder, NUMBA_CACHE_DIR="blocked")[0] == "2"


def test_the_command_compiles_every_kernel_and_a_later_process_none():
    program = f"{ALL}\nfrom l2qp.cli import main\nmain(['compile']); print(missing())"
    assert output(program)[0].endswith("[]")
    assert output("import l2qp; print(l2qp.solve(l2qp.families.mpc(5, 2, 30)[0]).status)") == ("optimal", "")


@pytest.mark.parametrize(
    "first_solve",
    [
        "l2qp.Solver(l2qp.QP([[1]], [1])).solve()",
        "import cvxpy as cp; cp.Problem(cp.Minimize((cp.Variable() - cp.Parameter(value=1)) ** 2)).solve('PDQPNET')",
    ],
    ids=["Solver", "cvxpy"],
)
def test_a_loop_has_every_kernel_of_a_solve_after_its_first(first_solve):
    """One kernel counts as not cached, since a complete cache is loaded whole in any case."""
    incomplete = "import l2qp.solver.pdqp.cpu.kernel as k; k.advance.cache.exists = lambda: False"
    out, _ = output(f"{ALL}\n{incomplete}\n{first_solve}\nprint(missing())")
    for_other_calls = [f"gradients.{name}" for name in ("adjoint", "face", "members", "stacks")]
    for_other_calls += ["hosts.leaves", "hosts.ranges", "solver.working_set.members"]
    assert out == str(sorted(f"l2qp.{name}" for name in (*for_other_calls, "reduce.folding.parallel")))


def test_a_small_program_for_osqp_imports_and_loads_only_what_it_needs():
    program = """
import sys, numpy as np, l2qp_osqp
from l2qp.jit.kernels import KERNELS
solver = l2qp_osqp.OSQP()
solver.setup(np.eye(2), np.ones(2), np.ones((1, 2)), [1.0], [2.0])
slow = {"qpsolvers", "cvxpy", "torch", "tqdm"} & {*sys.modules}
print(solver.solve().info.status, slow, sum(k.is_ready for k in KERNELS.values()) < len(KERNELS) / 2)
"""
    assert output(program) == ("solved set() True", "")


@pytest.mark.parametrize("imports", ["l2qp, qpsolvers", "qpsolvers, l2qp", "l2qp_osqp, qpsolvers"])
def test_qpsolvers_knows_the_name_in_either_order(imports):
    call = "qpsolvers.solve_qp(numpy.eye(1), numpy.ones(1), solver='l2qp')"
    assert output(f"import numpy, {imports}; print(qpsolvers.available_solvers.count('l2qp'), {call})")[0] == "1 [-1.]"


def test_no_time_limit_pays_for_compiling(monkeypatch):
    from l2qp.jit import kernels
    from l2qp.solver.iterating import plain

    def prepare(*arguments, original=plain.prepare):
        with kernels._loading.stop():
            time.sleep(0.6)
        return original(*arguments)

    monkeypatch.setattr(plain, "prepare", prepare)
    result = l2qp.solve(l2qp.QP(None, [1], l=0), time_limit=0.5)
    assert result.status == "optimal" and result.times["total"] < 0.5


@pytest.mark.parametrize("imports", ["l2qp, cvxpy", "cvxpy, l2qp"])
def test_cvxpy_knows_the_name_in_either_order_and_no_kernel_loads(imports):
    hidden = "import sys; sys.modules['moreau'] = None"  # cvxpy imports it if it is installed, and it needs both.
    program = f"{hidden}; import {imports}; "
    program += "print({'numba', 'torch'} & {*sys.modules}, 'PDQPNET' in cvxpy.installed_solvers())"
    assert output(program) == ("set() True", "")
