"""Install a wheel and a git URL into folders outside the checkout, and run the main job from each."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
CACHE = Path("l2qp", "jit", "__pycache__")
MAIN_JOB = """
import sys
import cvxpy as cp, numpy as np, qpsolvers
import l2qp, l2qp_cvxpy, l2qp_osqp, l2qp_qpsolvers

assert all(module.__file__.startswith(sys.argv[1]) for module in (l2qp, l2qp_cvxpy, l2qp_osqp, l2qp_qpsolvers))
qp = l2qp.families.syn("small")[0]
x = cp.Variable(qp.n)
problem = cp.Problem(cp.Minimize(qp.Q.diagonal() @ x**2 / 2 + qp.c @ x), [qp.A @ x >= qp.b, x >= 0, x <= 1])
problem.solve(solver="PDQPNET")
assert (problem.status, problem.solver_stats.extra_stats.start) == ("optimal", "model")
other = qpsolvers.solve_qp(qp.Q, qp.c, -qp.A, -qp.b, lb=qp.l, ub=qp.u, solver="l2qp")
np.testing.assert_allclose(x.value, other, atol=1e-4)
"""


def pip(*arguments: object) -> None:
    subprocess.run([sys.executable, "-m", "pip", "--quiet", *map(str, arguments), "--no-deps"], check=True)


with tempfile.TemporaryDirectory() as name:
    folder = Path(name).resolve()
    pip("wheel", ROOT, "--wheel-dir", folder)
    for kind, source in (("wheel", next(folder.glob("*.whl"))), ("git", f"git+{ROOT.as_uri()}")):
        pip("install", source, "--target", folder / kind)
        if kind == "git":  # The wheel has shown that an install compiles. A copy of its kernels must serve this one.
            shutil.copytree(folder / "wheel" / CACHE, folder / kind / CACHE, dirs_exist_ok=True)
        environment = os.environ | {"PYTHONPATH": str(folder / kind)}
        for command in (["-c", MAIN_JOB, str(folder / kind)], [str(folder / kind / "bin" / "l2qp"), "--version"]):
            subprocess.run([sys.executable, *command], cwd=folder, env=environment, check=True)
        print(f"The {kind} install runs the main job.")
