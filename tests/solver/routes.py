"""Small problems and streams of every kind, and the routes that they take.

After a change that is meant to alter them, `python -m tests.solver.routes` records them again.
"""

import collections
import json
from pathlib import Path
from unittest import mock

import cvxpy as cp
import numpy as np

import l2qp
from benchmarks.models import cones as cone_models
from benchmarks.models import everyday as everyday_models
from benchmarks.models import loops as loop_models
from l2qp import families
from l2qp.solver.run.record import Run
from l2qp.solver.working_set.engine import Engine
from tests.cones import reference as cones
from tests.folding import models as folding
from tests.reference import changed, infeasible, planted, unbounded

PINNED = Path(__file__).parent.parent / "data" / "routes.json"


def members(loop, count=30):
    for values in zip(*(table[:count] for table in loop.values), strict=True):
        for parameter, value in zip(loop.parameters, values, strict=True):
            parameter.value = value
        yield loop.problem


def nudged(problem, size, count=3):
    qp, rng = l2qp.as_qp(problem), np.random.default_rng(0)
    return [changed(qp, c=qp.c * (1 + size * rng.normal(size=qp.n))) for _ in range(count)]


def tracking(count=30):
    """Its rows change at every step."""
    qp = families.mpc(4, 2, 15)[0]
    return [changed(qp, A=qp.A * (1 + 0.002 * k)) for k in range(count)]


def as_problem(made):
    return made if isinstance(made, cp.Problem | l2qp.QP) else made[0]


LONE = {
    "dense": lambda: planted(0, n=40, m=30),
    "singular": lambda: planted(1, n=120, m=80, rank=20, density=0.1),
    "degenerate": lambda: planted(2, n=150, m=200, rank=0, density=0.05, degenerate=True),
    "infeasible": lambda: infeasible(0, n=120, m=90, rank=5),
    "unbounded": lambda: unbounded(0, n=120, m=90),
    "cones": lambda: cones.planted(0),
    "equalities": lambda: changed(qp := families.mpc(6, 3, 30)[0], l=-np.inf, u=np.inf, I_y=np.zeros(qp.m, bool)),
    "syn": lambda: families.syn((600, 600, 0.3, 0.8)),
    "svm": lambda: families.svm(600, 30),
    "lasso": lambda: families.lasso(400, 80),
    "denoising": lambda: folding.denoising(64),
    "doubly_stochastic": lambda: folding.doubly_stochastic(100),
    "classifier": lambda: folding.classifier(2000, 25),
    "nonnegative_fit": lambda: folding.nonnegative_fit(500, 250),
    "wear_curve": lambda: everyday_models.wear_curve(0, 3000),
    "change_points": lambda: everyday_models.change_points(0, 1200),
    "matching": lambda: everyday_models.matching(0, 150),
    "antenna": lambda: everyday_models.antenna(0, 30),
    "total_variation": lambda: cone_models.smoothing(0, 64),
    "sensors": lambda: cone_models.sensors(0, 100, 80),
    "drone": lambda: cone_models.drone(0, 50),
}
STREAMS = {
    **{name: lambda make=make: members(make()) for name, make in loop_models.LOOPS.items()},
    "control": lambda: families.mpc(8, 3, 20)[:20],
    "tracking": tracking,
    "dispatch": lambda: families.dispatch(200)[:20],
    "portfolio": lambda: families.portfolio(500, 10)[:10],
    "unrelated": lambda: [planted(k, n=120, m=80, rank=20, density=0.1)[0] for k in range(10)],
    "production": lambda: (everyday_models.production(k, 20, 20, 4) for k in range(6)),
    "freight": lambda: (everyday_models.freight(k, 80, 4) for k in range(6)),
    "grid_day": lambda: (everyday_models.grid_day(k, 30, 12) for k in range(6)),
    "long_short": lambda: (everyday_models.long_short(k, 500, 10) for k in range(6)),
    "retraining": lambda: (everyday_models.retraining(k, 800, 30) for k in range(6)),
    "water": lambda: (cone_models.water(k, 30, 12) for k in range(6)),
    "pictures": lambda: (as_problem(folding.denoising(64, k)) for k in range(4)),
    "same_picture": lambda: nudged(as_problem(folding.denoising(64)), 0.0),
    "nudged_picture": lambda: nudged(as_problem(folding.denoising(64)), 1e-5),
}
CASES = {name: lambda make=make: [as_problem(make())] for name, make in LONE.items()} | STREAMS


def route(name):
    """How many solves each method took part in, and the steps and counted work of all."""
    work, methods, steps, solver = [], collections.Counter(), 0, None

    def counting(function, read):
        return lambda owner, *given: (function(owner, *given), work.append(read(owner)))[0]

    with (
        mock.patch.object(Run, "result", counting(Run.result, lambda run: run.work)),
        mock.patch.object(Engine, "solve", counting(Engine.solve, lambda engine: engine.outcome.work)),
    ):
        for qp in map(l2qp.as_qp, CASES[name]()):
            solver = solver or l2qp.Solver(qp, threads=1, device="cpu")
            solver.update(**{part: getattr(qp, part) for part in ("Q", "c", "A", "b", "l", "u", "I_y")})
            result = solver.solve()
            assert result.status == (name if name in ("infeasible", "unbounded") else "optimal")
            methods.update(method.name for method in result.methods)
            steps += result.iterations
    return {"methods": dict(methods), "steps": steps, "work": int(sum(work))}


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(route(name))}" for name in CASES)
    PINNED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
