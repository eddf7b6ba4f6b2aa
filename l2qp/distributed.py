"""The processes of a torch.distributed job. A process on its own is a job of one, which never communicates."""

import atexit
import os
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from l2qp.devices import check_device, has_cuda
from l2qp.errors import Error

SUM, MAX = "SUM", "MAX"


def process_device(device: Any) -> torch.device:
    """The device that the option names. Under torchrun, "auto" and "cuda" are the GPU of the process's local rank."""
    if device == "auto":
        device = "cuda" if has_cuda() else "cpu"
    return check_device(
        f"cuda:{os.environ['LOCAL_RANK']}" if device == "cuda" and "LOCAL_RANK" in os.environ else device
    )


def _leave() -> None:
    if dist.is_initialized():
        dist.destroy_process_group()


class Ranks:
    """Uses the caller's process group. Without one, it joins the job that torchrun describes in the environment."""

    def __init__(self, device: torch.device) -> None:
        if int(os.environ.get("WORLD_SIZE", "1")) > 1 and "MASTER_ADDR" in os.environ and not dist.is_initialized():
            dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
            atexit.register(_leave)
        joined = dist.is_available() and dist.is_initialized()
        self.rank, self.size = (dist.get_rank(), dist.get_world_size()) if joined else (0, 1)
        self.leads = self.rank == 0
        self._device = device if joined and dist.get_backend() != "gloo" else torch.device("cpu")

    def _call(self, function: Any, tensor: Tensor, *arguments: Any) -> Tensor:
        if self.size == 1:
            return tensor
        shared = tensor.to(self._device).contiguous()
        try:
            function(shared, *arguments)
        except RuntimeError as error:
            raise Error(f"rank {self.rank} lost contact with another rank: {error}") from error
        return shared.to(tensor.device)

    def reduce(self, tensor: Tensor, how: str = SUM) -> Tensor:
        """May overwrite its argument."""
        return self._call(dist.all_reduce, tensor, getattr(dist.ReduceOp, how))

    def combine(self, values: Any, how: str = SUM) -> np.ndarray:
        return self.reduce(torch.from_numpy(np.array(values, float)), how).numpy()

    def agree(self, value: float) -> float:
        """The leader's value. Whatever depends on a clock passes through here, so that all ranks act alike."""
        if self.size == 1:
            return value
        return self._call(dist.broadcast, torch.tensor(float(value), dtype=torch.float64), 0).item()

    def share(self, content: bytes) -> bytes:
        """The leader's bytes."""
        if self.size == 1:
            return content
        buffer = np.frombuffer(content if self.leads else bytes(0), np.uint8)
        size = int(self.agree(len(buffer)))
        tensor = torch.from_numpy(buffer.copy() if self.leads else np.empty(size, np.uint8))
        return self._call(dist.broadcast, tensor, 0).numpy().tobytes()
