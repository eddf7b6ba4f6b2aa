"""Which torch devices can be used. PyTorch is imported only when it is needed."""

import ctypes
import functools
import sys
from typing import Any

from l2qp.errors import OptionError


@functools.cache
def has_cuda() -> bool:
    """Looks for the driver first, which spares most machines the import of torch."""
    try:
        ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return False
    import torch

    return torch.cuda.is_available()


def check_device(device: Any) -> Any:
    """The torch device, once it has held a float64 tensor."""
    import torch

    try:
        probe = torch.zeros(1, dtype=torch.float64, device=torch.device(device))
        probe.item()
    except Exception as error:  # torch raises half a dozen types here.
        raise OptionError(f"device={device!r} cannot be used: {str(error).splitlines()[0]}") from None
    return probe.device
