"""The layers of a model that has learned a metric, as a contender."""

import math

from l2qp.solver.iterating.loop import Loop, Outcome
from l2qp.solver.metric.layers import NAME
from l2qp.solver.metric.method import LayerSteps, Unreduced
from l2qp.solver.newton.policy import CLOSE
from l2qp.solver.plan.short_cuts import ShortCut
from l2qp.solver.proofs.search import RawDrift, check_sides
from l2qp.solver.task import Task


class LearnedLayers(ShortCut):
    """If they fall behind, the other methods go on: from their point if that is close, and else afresh."""

    @staticmethod
    def requires(task: Task) -> bool:
        metric, is_as_posed = task.context.metric, not (task.rescaling and task.rescaling.units)
        return metric is not None and is_as_posed and metric.serves(task.data, task.settings)

    def _attempt(self) -> None:
        task, run, metric = self.task, self.task.run, self.task.context.metric
        check_sides(run)
        if not (metric and (network := metric.network(task.settings, run.clock))):
            return
        run.use(NAME, "predict")
        run.device, steps = network.system.device, LayerSteps(network, run)
        merit = self._choose_start(steps)
        loop = task.leader = Loop(run, Unreduced(run.data, network.system), steps, merit, 1.0, RawDrift(run).follow)
        outcome = loop.begin()
        while (
            outcome is Outcome.GOES_ON and loop.error < math.inf and run.iterations < metric.most_layers(task.settings)
        ):
            outcome = loop.turn()
        run.settle()
        if run.solved and run.best and task.settings.polish:
            point = task.prepare().to_scaled(run.best.x, run.best.y)
            task.finish.refine(point, run.weight)
        run.stop_if_solved()
        run.allowance()
        run.note(f"the model's layers fell behind after {run.iterations}")
        task.leader = loop if loop.error < CLOSE else None

    def _choose_start(self, steps: LayerSteps) -> float:
        """The user's own, or else the better of the network's and the previous solution. Returns its merit."""
        task, run, previous = self.task, self.task.run, self.task.previous
        if task.given:
            run.start = "user"
            return steps.load(task.given[0], -task.given[1]).whole
        run.start, merit = "model", steps.measure().whole
        if previous:
            x, v = steps.point()
            if (other := steps.load(previous.x, -previous.y).whole) < merit:
                run.start = "previous"
                return other
            steps.load(x, v)
        return merit
