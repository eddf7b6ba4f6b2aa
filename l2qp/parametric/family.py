"""The public class."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from l2qp import api
from l2qp.errors import ProblemError
from l2qp.gradients.tensors import layer_settings, precision_of
from l2qp.hosts.conversion import Converted
from l2qp.hosts.leaves import Batch, Picks
from l2qp.jit import Vector
from l2qp.jit.kernels import load_all, now
from l2qp.learn.model import Model
from l2qp.parametric.answer import Answer
from l2qp.parametric.batches import NO_SOLUTION
from l2qp.parametric.compiling import compile_problem
from l2qp.parametric.lanes import Lanes
from l2qp.problem.qp import QP
from l2qp.session import parse_options
from l2qp.solver.result import Result
from l2qp.solver.settings import NAMES, check_choice, refuse_relaxing


class Parametric:
    """A cvxpy problem that is compiled once, and then solved for values of its Parameters without cvxpy.

    It learns from one solve to the next, as a `Solver` does. It never reads or writes `.value`. Called with
    tensors, it is a differentiable layer.

    Parameters
    ----------
    problem
        A cvxpy problem that follows the rules of DPP.
    parameters
        All of its Parameters, in the order in which values will be given. By default, `problem.parameters()`.
    variables
        Those whose values are wanted. By default, `problem.variables()`.
        A constraint's `dual_variables` may be listed too.
    **options
        As for `solve`.
    """

    def __init__(self, problem: Any, parameters: Any = None, variables: Any = None, **options: Any) -> None:
        settings, model = parse_options(options)
        refuse_relaxing(settings, "cvxpy adds rows of its own, so write the slack variables into the model")
        self._options = options | {"model": model}  # A file is read once.
        self._compilation = compile_problem(problem, parameters, variables)
        self._lanes = self._layer_lanes = Lanes(self._compilation.family, self._compilation.is_convex, settings, model)

    def __repr__(self) -> str:
        names = ", ".join(leaf.name for leaf in self._compilation.parameters.leaves)
        return f"<Parametric in ({names}), with {self._compilation.family.A.shape[1]} canonical variables>"

    def solve(self, *values: Any, progress: bool | None = None) -> Answer:
        """For one value of each Parameter.

        Values with one more axis in front make a batch, whose members share the others. `progress` shows a bar for
        that. By default, a long batch does so on a terminal.
        """
        load_all()  # No later solve should stop to compile.
        began, compilation = now(), self._compilation
        if isinstance(taken := compilation.parameters.take(values), Batch):
            check_choice("progress", progress, (True, False, None))
            results = self._lanes.solve(taken, compilation.variables, progress)
            return Answer(
                results.status, results.objective, results.values, results, compilation.duals, results.pick_multipliers
            )
        with self._lanes.lock:
            members, session = self._lanes.lanes[0]
            member = session.member_of(members, taken)
            result = session.solve(member.qp, began)
        v = np.append(result.x, member.multipliers(result.y, result.z)) if compilation.wants_duals else result.x
        found = tuple([picks.take(v if result.certificate is None else v * np.nan) for picks in compilation.variables])
        pick = functools.partial(_pick_multipliers, member, result)
        return Answer(result.status, result.objective, found, result, compilation.duals, pick)

    def __call__(
        self, *values: Any, allow_failure: bool = False, solver_args: dict[str, Any] | None = None
    ) -> tuple[Any, ...]:
        """As a PyTorch layer: a tensor for each Variable, with gradients in each value that is a tensor.

        A member that is not solved raises `SolveError`, unless `allow_failure` gives it NaN values and zero gradients.
        `solver_args` are options for this call. The tolerances default to 1e-8, or 4e-6 for float32 inputs.
        """
        from l2qp.parametric import layer

        check_choice("allow_failure", allow_failure, (True, False))
        options, precision = self._options | (solver_args or {}), precision_of(values)
        settings, model = layer_settings(options, precision, precision)
        refuse_relaxing(settings, "write slack variables into the layer's problem")
        lanes = self._layer_lanes = self._layer_lanes.with_options(settings, model)
        load_all()
        return layer.call(self._compilation, lanes, values, precision, allow_failure)

    def train(self, *values: Any, **arguments: Any) -> Model:
        """A model for the members of this batch. It serves a `Parametric` and `problem.solve` alike, as `model=`.

        The arguments are those of `l2qp.train`. The options of this object are the default ones for its solves.
        """
        if not isinstance(batch := self._compilation.parameters.take(values), Batch):
            raise ProblemError("training needs a batch: give some value one more axis in front, for the members")
        own = {name: getattr(self._lanes.settings, name) for name in NAMES if name not in NOT_FOR_TRAINING}
        return api.train(self._problems(batch), **own | arguments)

    def _problems(self, batch: Batch) -> Iterator[QP]:
        """They share one pattern."""
        members = self._lanes.new_lane().members
        for theta in _thetas(batch):
            members.include(theta)
        for k, theta in enumerate(_thetas(batch)):
            try:
                yield members.at(theta).qp
            except ProblemError as error:
                raise ProblemError(f"member {k}: {error}") from None


NOT_FOR_TRAINING = ("time_limit", "device", "verbose", "callback", "method")


def _thetas(batch: Batch) -> Iterator[Vector]:
    return (batch.thetas(range(k, k + 1))[0] for k in range(batch.size))


def _pick_multipliers(member: Converted, result: Result, picks: Picks) -> Any:
    return picks.take(member.multipliers(result.y, result.z) * (np.nan if result.status in NO_SOLUTION else 1.0))
