"""Which torch devices can be used, and what to do when one fails. PyTorch is imported only when it is needed."""

import contextlib
import ctypes
import functools
import os
import re
import sys
from collections.abc import Iterator
from typing import Any

from l2qp.errors import DeviceError

GPU = "cuda"  # What device="auto" tries.
# PyTorch raises a plain RuntimeError for the failures of CUDA's libraries, and for some lack of memory.
FAILURE = re.compile(r"CUDA|CUBLAS|CUSPARSE|out of memory", re.IGNORECASE)


@functools.cache
def has_gpu() -> bool:
    """Whether one is visible. Looking for the driver first spares most machines the import of torch."""
    try:
        ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return False
    import torch

    return torch.cuda.is_available()


def _cause(error: BaseException) -> str:
    return next(iter(str(error).splitlines()), type(error).__name__)


def check_device(device: Any) -> Any:
    """The torch device, once it has computed in float64. An unsupported GPU can hold a tensor, but runs no kernel."""
    import torch

    try:
        probe = torch.zeros(1, dtype=torch.float64, device=torch.device(device))
        (probe + 1).item()
    except Exception as error:  # torch raises half a dozen types here.
        raise DeviceError(f"device='{device}' cannot be used: {_cause(error)}") from None
    return probe.device


def process_device(device: Any) -> Any:
    """The device that the option names. Under torchrun, "auto" and "cuda" are the GPU of the process's local rank."""
    if device == "auto":
        device = GPU if has_gpu() else "cpu"
    is_ranked = device == "cuda" and "LOCAL_RANK" in os.environ
    return check_device(f"cuda:{os.environ['LOCAL_RANK']}" if is_ranked else device)


def _as_device_error(error: BaseException) -> BaseException:
    """A `DeviceError` in the place of what PyTorch raises for a full or broken device. Any other error stays."""
    torch = sys.modules.get("torch")
    is_full = torch is not None and isinstance(error, torch.cuda.OutOfMemoryError)
    has_failed = isinstance(error, RuntimeError) and (is_full or FAILURE.search(str(error)))
    if isinstance(error, DeviceError) or not has_failed:
        return error
    failure = DeviceError(f"the device failed, and device='cpu' would avoid it: {_cause(error)}")
    failure.__cause__ = error
    return failure


@contextlib.contextmanager
def reporting_failure() -> Iterator[None]:
    """For work that cannot go on with the CPU."""
    try:
        yield
    except RuntimeError as error:
        raise _as_device_error(error)  # noqa: B904


def fallback_note(error: BaseException, asked: Any) -> str:
    """Why the work goes on with the CPU. It raises the error instead, unless the GPU of device="auto" caused it."""
    error = _as_device_error(error)
    if asked != "auto" or not isinstance(error, DeviceError):
        raise error
    return f"it went on with the CPU, as {f'the GPU failed: {_cause(error.__cause__)}' if error.__cause__ else error}"


@contextlib.contextmanager
def without_autocast() -> Iterator[None]:
    """The caller's autocast would lower the precision."""
    import torch

    with contextlib.ExitStack() as stack:
        for kind in filter(torch.is_autocast_enabled, ("cpu", "cuda")):
            stack.enter_context(torch.autocast(kind, enabled=False))
        yield
