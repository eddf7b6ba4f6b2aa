import os
import subprocess
import sys

import l2qp


def output(program, **options):
    return subprocess.check_output([sys.executable, "-c", program], text=True, **options).strip()


def test_a_later_process_compiles_nothing():
    l2qp.solve(l2qp.QP([[1]], [1]))
    program = (
        "import gc, l2qp, numba; l2qp.solve(l2qp.families.mpc(5, 2, 30)[0]);"
        "kernels = [k.stats for k in gc.get_objects() if type(k) is numba.core.registry.CPUDispatcher];"
        "print(sum(len(k.cache_hits) for k in kernels) > 40, sum(len(k.cache_misses) for k in kernels))"
    )
    assert output(program) == "True 0"


def test_kernels_work_where_their_folder_or_every_folder_is_unwritable(tmp_path):
    """A file in the place of a folder stops even the superuser."""
    (tmp_path / "__pycache__").touch()
    (tmp_path / "twice.py").write_text("from l2qp.jit import kernel\n@kernel\ndef twice(v: int) -> int: return 2 * v\n")
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    for home in (tmp_path / "home", tmp_path / "__pycache__"):
        where = {"HOME": str(home), "XDG_CACHE_HOME": str(home)}
        assert output("from twice import twice; print(twice(21))", cwd=tmp_path, env=environment | where) == "42"
    assert list((tmp_path / "home").rglob("*.nbi"))
