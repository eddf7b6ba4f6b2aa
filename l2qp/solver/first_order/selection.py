"""Chooses the method and the back end, and builds them."""

import sys
from typing import Any

from l2qp import devices
from l2qp.problem.data import Data
from l2qp.reduce.prepared import Prepared
from l2qp.solver.clock import Clock
from l2qp.solver.first_order.cpu.halpern import CpuHalpern
from l2qp.solver.first_order.cpu.pdqp import CpuPdqp
from l2qp.solver.first_order.iterates import step_work
from l2qp.solver.first_order.methods import Halpern, Method, Pdqp
from l2qp.solver.first_order.rules import NORM_MARGIN
from l2qp.solver.settings import Settings

GPU_FROM = 1_000_000  # Nonzeros. Below, launching a GPU's kernels takes about as long as the CPU's whole step.
BEFORE_IMPORT = 10  # To import PyTorch and start a GPU takes seconds, so a problem must be this much larger for that.


def torch_device(settings: Settings, data: Data, members: int = 1) -> Any:
    """The device for the PyTorch back end, or None for the compiled one."""
    device = settings.device
    if device == "auto":
        least = GPU_FROM * (1 if "torch" in sys.modules else BEFORE_IMPORT)
        pays = settings.backend != "numba" and members * data.nnz >= least
        device = devices.GPU if pays and devices.has_gpu() else "cpu"
    if settings.backend != "torch" and str(device).startswith("cpu"):
        return None
    return devices.check_device(device)


def method_name(settings: Settings, data: Data) -> str:
    if settings.method != "auto":
        return settings.method
    # The Halpern step takes about half as many steps, but one more product with Q. With no rows, PDQP is an
    # accelerated gradient method, and that is the faster.
    return "halpern" if data.m else "pdqp"


def halpern_bounds(norms: tuple[float, float]) -> tuple[float, float]:
    """λ_Q and λ_A."""
    return NORM_MARGIN * norms[0], NORM_MARGIN * norms[1] ** 2 or 1.0


def build_method(prepared: Prepared, settings: Settings, weight: float, clock: Clock) -> Method:
    data, norms = prepared.scaled, prepared.norms(clock.tick)
    halpern = method_name(settings, data) == "halpern"
    if (device := torch_device(settings, data)) is None:
        common = prepared, settings.thread_count, settings.method == "auto"
        if halpern:
            return Halpern(clock.call(10 * data.nnz, lambda: CpuHalpern(*common, halpern_bounds(norms))), weight)
        return Pdqp(clock.call(10 * data.nnz, lambda: CpuPdqp(*common)), norms, weight)
    from l2qp.solver.first_order.torch.steps import TensorProblem

    return tensor_method(TensorProblem(prepared, device), step_work(data), norms, halpern, weight)


def tensor_method(problem: Any, work: float, norms: tuple[float, float], halpern: bool, weight: float) -> Method:
    from l2qp.solver.first_order.torch.iterates import TensorHalpern, TensorPdqp

    if halpern:
        return Halpern(TensorHalpern(problem, work, halpern_bounds(norms)), weight)
    return Pdqp(TensorPdqp(problem, work), norms, weight)
