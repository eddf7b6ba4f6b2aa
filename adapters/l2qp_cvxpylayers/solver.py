"""cvxpylayers works out each member's P, q and A itself. Their entries that vary are the parameters of our family."""

from typing import Any, NamedTuple

import numpy as np

try:
    from cvxpylayers.interfaces.base import SolverInterface
except ImportError as error:
    raise ImportError("this needs cvxpylayers 1.2 or later: pip install 'l2qp[cvxpylayers]'") from error

from l2qp.errors import OptionError
from l2qp.gradients.tensors import layer_settings, precision_of
from l2qp.hosts.cvxpy_internals import family_of_layer
from l2qp.hosts.leaves import Batch, Leaf, Parameters
from l2qp.jit import Table
from l2qp.jit.kernels import load_all
from l2qp.parametric.compiling import may_be_infinite
from l2qp.parametric.lanes import Lanes
from l2qp.session import parse_options
from l2qp.solver.settings import check_choice, refuse_relaxing

NAMES = ("in the quadratic cost", "in the linear cost", "in the constraints")


class Solved(NamedTuple):
    """What the backward pass needs."""

    lanes: Lanes
    batch: Batch
    point: tuple[Table, Table]
    shapes: list[tuple[int, ...] | None]  # Of P, q and A.


class Solver(SolverInterface):
    """For one layer. The options are those of `l2qp.solve`, and `allow_failure` is as for an `l2qp.Parametric`."""

    canon_solver, supports_quad_obj = "CLARABEL", True  # That only names the form of the data.
    _lanes: Lanes | None = None

    def __init__(self, *, allow_failure: bool = False, **options: Any) -> None:
        check_choice("allow_failure", allow_failure, (True, False))
        settings, model = parse_options(options)
        refuse_relaxing(settings, "write slack variables into the layer's problem")
        self._allow_failure, self._options, self._precision = allow_failure, options | {"model": model}, 0.0

    def setup(self, context: Any) -> None:
        if self._lanes:
            raise OptionError("this Solver already serves a layer, so give each layer one of its own")
        family, self._varying = family_of_layer(context)
        ends = np.cumsum([len(places) for places in self._varying]).tolist()
        leaves = [
            Leaf(name, (len(places),), end - len(places), len(places), {})
            for name, places, end in zip(NAMES, self._varying, ends, strict=True)
        ]
        self._parameters = Parameters(leaves, may_be_infinite(family))
        self._lanes = Lanes(family, False, *layer_settings(self._options, 0.0, 0.0))
        context.solver_ctx = context.solver_ctx or self  # The layer for JAX looks there, and calls `jax_to_data`.

    def set_params(self, values: list[Any]) -> None:
        self._precision = precision_of(values)

    def solve_numpy_batch(
        self, P: Any, q: Any, A: Any, dims: Any, solver_args: dict[str, Any], needs_grad: bool
    ) -> tuple[Table, Table, Solved | None]:
        assert self._lanes
        load_all()
        precision = max(self._precision, precision_of([q]))
        settings, model = layer_settings(self._options | solver_args, precision, precision)
        lanes = self._lanes = self._lanes.with_options(settings, model)
        parts = zip((P, q, A), self._varying, strict=True)
        batch = self._parameters.take([np.empty((len(q), 0)) if one is None else one[:, at] for one, at in parts])
        assert isinstance(batch, Batch)
        x, y = point = lanes.solve_for_layer(batch, self._allow_failure)
        shapes = [None if one is None else one.shape for one in (P, q, A)]
        return x.copy(), y.copy(), Solved(lanes, batch, point, shapes) if needs_grad else None

    def derivative_numpy_batch(self, of_x: Any, of_y: Any, solved: Solved) -> tuple[Any, ...]:
        found = solved.lanes.gradients(solved.batch, solved.point, (of_x, of_y))
        wholes = [shape and np.zeros(shape, order="F") for shape in solved.shapes]  # cvxpylayers transposes them.
        for whole, places, gradient in zip(wholes, self._varying, found, strict=True):
            if isinstance(whole, np.ndarray):
                whole[:, places] = gradient
        return tuple(wholes)

    def solve_torch_batch(self, P: Any, q: Any, A: Any, *others: Any) -> tuple[Any, ...]:
        """By default, cvxpylayers would hand over one member at a time."""
        import torch

        arrays = None if P is None else P.numpy(force=True), q.numpy(force=True), A.numpy(force=True)
        x, y, solved = self.solve_numpy_batch(*arrays, *others)
        return torch.from_numpy(x).to(q), torch.from_numpy(y).to(q), solved

    def derivative_torch_batch(self, of_x: Any, of_y: Any, solved: Solved) -> tuple[Any, ...]:
        import torch

        found = self.derivative_numpy_batch(of_x.numpy(force=True), of_y.numpy(force=True), solved)
        return tuple(one if one is None else torch.from_numpy(one).to(of_x) for one in found)

    def jax_to_data(self, P: Any, q: Any, A: Any) -> "JaxCall":
        return JaxCall(self, [one if one is None else np.asarray(one) for one in (P, q, A)])


class JaxCall(NamedTuple):
    """Its P, q and A have the members on their last axis, if there are several."""

    solver: Solver
    parts: list[Any]

    def _as_jax(self, array: Any) -> Any:
        import jax.numpy

        return None if array is None else jax.numpy.asarray(array, self.parts[1].dtype)

    def jax_solve(self, solver_args: dict[str, Any], needs_grad: bool = True) -> tuple[Any, ...]:
        P, q, A = (one if one is None else np.atleast_2d(one.T) for one in self.parts)
        x, y, solved = self.solver.solve_numpy_batch(P, q, A, None, solver_args, needs_grad)
        return self._as_jax(x), self._as_jax(y), solved

    def jax_solve_only(self, solver_args: dict[str, Any]) -> tuple[Any, ...]:
        return self.jax_solve(solver_args, needs_grad=False)[:2]

    def jax_derivative(self, of_x: Any, of_y: Any, solved: Solved) -> tuple[Any, ...]:
        found = self.solver.derivative_numpy_batch(np.asarray(of_x), np.asarray(of_y), solved)
        pairs = zip(found, self.parts, strict=True)
        return tuple(None if one is None else self._as_jax(one.T.reshape(like.shape)) for one, like in pairs)
