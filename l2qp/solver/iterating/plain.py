"""The plain problem: presolved and scaled, with nothing folded. Its bounds and its rows' sides are its only costs."""

from l2qp.jit import Vector
from l2qp.reduce.folding.composite import Matrices, composite_of
from l2qp.reduce.prepared import Prepared
from l2qp.reduce.presolve import Presolve
from l2qp.solver.pdqp.step_sizes import Metric, scaled_metric
from l2qp.solver.proofs.search import check_sides, try_farkas
from l2qp.solver.run.record import Run

VERDICT_STEPS = 2  # What a verdict costs.
PATIENCE = 5000  # In blocks. Steps cross long plateaus, and here no other method is left to turn to.


def prepare(run: Run, earlier: Prepared | None = None) -> Prepared:
    """Presolve and scale, reusing what still holds of an earlier problem."""
    check_sides(run)
    presolve = Presolve(run.data, 0.1 * run.settings.eps_abs, earlier=earlier.presolve if earlier else None)
    if (conflict := presolve.conflict()) is not None:
        try_farkas(run, presolve.recover_farkas(conflict))
    return Prepared(presolve, run.clock.tick, earlier)


class Plain:
    """As the loop and the steps see it."""

    def __init__(self, prepared: Prepared) -> None:
        self.prepared, data, known = prepared, prepared.scaled, prepared.analysis
        known.matrices = known.matrices or Matrices(data.Q, data.A)
        self.problem = composite_of(data, known.matrices)
        self.verdict_work = VERDICT_STEPS * self.problem.matrices.step_work

    def metric(self, run: Run) -> Metric:
        matrices = self.problem.matrices
        return matrices.derived("scaled metric", lambda: scaled_metric(matrices, *self.prepared.norms(run.tick)))

    def fold(self, x: Vector, y: Vector) -> tuple[Vector, Vector]:
        x, y = self.prepared.to_scaled(x, y)
        return x, -y

    def unfold(self, x: Vector, v: Vector) -> tuple[Vector, Vector]:
        return self.prepared.to_original(x, -v)
