"""Chooses the schedule, the device and the back end, and builds the steps."""

import sys
from typing import Any

import numpy as np

from l2qp.machine import devices
from l2qp.reduce.folding.composite import Composite, Matrices
from l2qp.solver.pdqp.back_end import GPU_SPEED, BackEnd
from l2qp.solver.pdqp.cpu.steps import CpuSteps
from l2qp.solver.pdqp.primal_dual import Halpern, Pdqp, PrimalDual
from l2qp.solver.pdqp.step_sizes import Metric
from l2qp.solver.run.record import Run
from l2qp.solver.settings import Settings

GPU_FROM = 1_000_000  # Nonzeros. Below, launching a GPU's kernels takes about as long as the CPU's whole step.
FEW_ROWS = 4  # Variables for each.
BEFORE_IMPORT = 10  # To import PyTorch and start a GPU takes seconds, so a problem must be this much larger for that.


def _device_for(settings: Settings, nonzeros: int) -> Any:
    if settings.device != "auto":
        return settings.device
    least = GPU_FROM * (1 if "torch" in sys.modules else BEFORE_IMPORT)
    return devices.GPU if settings.backend != "numba" and nonzeros >= least and devices.has_gpu() else "cpu"


def speed_for(settings: Settings, nonzeros: int) -> float:
    """Of the steps, relative to one core, before they are built."""
    return 1.0 if str(_device_for(settings, nonzeros)).startswith("cpu") else GPU_SPEED


def torch_device(settings: Settings, nonzeros: int) -> Any:
    """The device for the PyTorch back end, or None for the compiled one."""
    device = _device_for(settings, nonzeros)
    if settings.backend != "torch" and str(device).startswith("cpu"):
        return None
    return devices.check_device(device)


def schedule_for(settings: Settings, matrices: Matrices) -> type[PrimalDual]:
    """Halpern's takes fewer steps, unless Q matters more than the rows: only PDQP accelerates its gradient."""
    if settings.method in ("pdqp", "halpern"):
        return Pdqp if settings.method == "pdqp" else Halpern
    is_mostly_Q = FEW_ROWS * matrices.m <= matrices.n <= 2 * np.count_nonzero(matrices.is_coupled)
    return Pdqp if is_mostly_Q or not matrices.m else Halpern


def build_steps(problem: Composite, metric: Metric, run: Run, weight: float) -> PrimalDual:
    back_end: BackEnd
    if (device := torch_device(run.settings, problem.matrices.nnz)) is None:
        back_end = CpuSteps(problem, metric, run.settings, run.tick)
    else:
        from l2qp.solver.pdqp.torch.steps import TensorSteps

        back_end, run.device = TensorSteps([problem], metric, device), str(device)
    return schedule_for(run.settings, problem.matrices)(problem, metric, back_end, run, weight)
