"""A `Parametric` as a PyTorch layer. All is done on the host and in double precision, by steps that autograd undoes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from l2qp.gradients.tensors import common_dtype
from l2qp.hosts.leaves import Batch, Leaf, Picks
from l2qp.parametric.compiling import Compilation
from l2qp.parametric.lanes import Lanes


def _on_host(value: Any, leaf: Leaf) -> Any:
    """Rounding leaves a product such as L·Lᵀ not quite symmetric, so only the symmetric part counts."""
    if not isinstance(value, Tensor):
        return value
    value = value.cpu().to_dense().to(torch.complex128 if value.is_complex() else torch.float64)
    return (value + value.mH) / 2 if leaf.is_symmetric and value.shape[-2:] == leaf.shape else value


def _as_value(gradient: np.ndarray, leaf: Leaf, like: Tensor) -> Tensor:
    """From the gradient in its entries of θ."""
    entries, batch = gradient[..., : leaf.size], gradient.shape[:-1]
    entries = entries + 1j * gradient[..., leaf.size :] if like.is_complex() else entries
    if leaf.nonzeros:
        whole = np.zeros((*batch, int(np.prod(leaf.shape))), entries.dtype)
        whole[..., np.ravel_multi_index(leaf.nonzeros, leaf.shape)] = entries
        entries = whole
    return torch.from_numpy(entries).reshape(like.shape)


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, lanes: Lanes, batch: Batch, allow_failure: bool, *values: Any) -> Tensor:
        """Each member's x, and then its multipliers."""
        point = lanes.solve_for_layer(batch, allow_failure)
        context.lanes, context.point = lanes, point
        context.batch = batch._replace(parts=[part.copy() for part in batch.parts])  # The caller may write to them.
        context.likes = [value.to("meta") if isinstance(value, Tensor) else None for value in values]
        return torch.from_numpy(np.hstack(point))

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, given: Tensor) -> tuple[Tensor | None, ...]:
        batch, n = context.batch, context.point[0].shape[1]
        found = context.lanes.gradients(batch, context.point, np.hsplit(given.numpy(), [n]))
        parts = zip(found, batch.leaves, context.likes, context.needs_input_grad[3:], strict=True)
        return None, None, None, *(_as_value(*part) if is_wanted else None for *part, is_wanted in parts)


def _picked(v: Tensor, picks: Picks) -> Tensor:
    real = v.index_select(-1, torch.from_numpy(picks.places.ravel())).reshape(*v.shape[:-1], *picks.places.shape)
    real = real if picks.factors is None else real * torch.tensor(picks.factors)
    return real if picks.imaginary is None else torch.complex(real, _picked(v, picks.imaginary))


def call(
    compilation: Compilation, lanes: Lanes, given: Sequence[Any], precision: float, allow_failure: bool
) -> tuple[Tensor, ...]:
    parameters, tensors = compilation.parameters, [value for value in given if isinstance(value, Tensor)]
    parameters.check_count(given)
    values = list(map(_on_host, given, parameters.leaves))
    taken = parameters.take([one.numpy(force=True) if isinstance(one, Tensor) else one for one in values], precision)
    batch = taken if isinstance(taken, Batch) else parameters.as_batch(taken)
    point = _Solve.apply(lanes, batch, allow_failure, *values)
    dtype, device = common_dtype(tensors), tensors[0].device if tensors else None
    outputs = (_picked(point if batch is taken else point[0], picks) for picks in compilation.variables)
    return tuple(one.to(dtype.to_complex() if one.is_complex() else dtype).to(device) for one in outputs)
