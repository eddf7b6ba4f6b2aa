"""What a layer takes from the types of its inputs: the type of its outputs, and its default tolerance."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.sparse as sp

from l2qp.learn.model import Model
from l2qp.session import parse_options
from l2qp.solver.peer_options import TOLERANCES
from l2qp.solver.settings import Settings

TOLERANCE = 1e-8  # Tighter than a solve's default, since the gradient is only as right as the active set.
TOLERANCE_PER_PRECISION, LOOSEST_TOLERANCE = 32.0, 1e-2  # For inputs of fewer digits.


def precision_of(values: Iterable[Any]) -> float:
    """The rounding unit of the coarsest of these tensors and arrays that hold floats, or 0."""
    units = [0.0]
    for value in values:
        if isinstance(value, np.ndarray) or sp.issparse(value):
            units += [float(np.finfo(value.dtype).eps)] if value.dtype.kind in "fc" else []
        elif hasattr(value, "is_floating_point") and (value.is_floating_point() or value.is_complex()):
            import torch

            units.append(torch.finfo(value.dtype).eps)
    return max(units)


def layer_settings(options: dict[str, Any], precision: float, row_precision: float) -> tuple[Settings, Model | None]:
    """Rounding can make rows contradict each other, so the second precision is that of the inputs that are in them."""
    tolerance = min(max(TOLERANCE, TOLERANCE_PER_PRECISION * precision), LOOSEST_TOLERANCE)
    defaults = {"eps_abs": tolerance, "eps_rel": tolerance} if TOLERANCES.keys().isdisjoint(options) else {}
    settings, model = parse_options(defaults | options)
    if 2 * row_precision > settings.row_precision:
        settings = dataclasses.replace(settings, row_precision=2 * row_precision)
    return settings, model


def common_dtype(tensors: list[Any]) -> Any:
    """The widest real type among them."""
    import torch

    floats = [tensor.dtype.to_real() for tensor in tensors if tensor.is_floating_point() or tensor.is_complex()]
    default = torch.get_default_dtype() if tensors else torch.float64
    return max(floats, key=lambda dtype: dtype.itemsize, default=default)
