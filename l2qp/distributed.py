"""The processes of a torch.distributed job. A process on its own is a job of one, which never communicates."""

import atexit
import contextlib
import datetime
import functools
import os
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from l2qp.errors import DeviceError, Error
from l2qp.machine.devices import fallback_note, process_device

SUM, MAX = "SUM", "MAX"
CPU = torch.device("cpu")
# The others wait for rank 0 while it solves and validates, for a share of a time limit that may be of any length.
LONGEST_WAIT = datetime.timedelta(days=7)


def _leave() -> None:
    _new_group.cache_clear()
    if dist.is_initialized():
        dist.destroy_process_group()


@functools.cache
def _new_group(world: Any, backend: str, timeout: datetime.timedelta | None) -> Any:
    """Once for each default group. All ranks must ask at the same point."""
    return dist.new_group(backend=backend, timeout=timeout)


class Ranks:
    """Uses the caller's process group. Without one, it joins the job that torchrun describes in the environment.

    Numbers on the host go by gloo whatever that group is, as NCCL cannot take them, and ends a process that waits long.
    `device` is what the option names. If "auto" fails on any rank, it is the CPU on all, and `device_note` says why.
    """

    def __init__(self, device: Any) -> None:
        try:
            self.device, self.device_note = process_device(device), ""
        except DeviceError as error:
            self.device, self.device_note = CPU, fallback_note(error, device)
        if int(os.environ.get("WORLD_SIZE", "1")) > 1 and "MASTER_ADDR" in os.environ and not dist.is_initialized():
            dist.init_process_group("gloo")
            atexit.register(_leave)
        joined = dist.is_available() and dist.is_initialized()
        self.rank, self.size = (dist.get_rank(), dist.get_world_size()) if joined else (0, 1)
        self.leads = self.rank == 0
        self._device_group: Any = None
        if self.size > 1:
            self._host_group = _new_group(dist.group.WORLD, "gloo", LONGEST_WAIT)
            self._agree_on_devices(device)

    def _agree_on_devices(self, asked: Any) -> None:
        any_failed, any_without_cuda = self.combine([bool(self.device_note), self.device.type != "cuda"], MAX)
        if any_failed and not self.device_note:
            error = DeviceError("the GPU of another rank cannot be used")
            self.device, self.device_note = CPU, fallback_note(error, asked)
        if not any_without_cuda and dist.is_nccl_available():
            with torch.cuda.device(self.device):
                is_nccl = "nccl" in str(dist.get_backend_config())
                self._device_group = dist.group.WORLD if is_nccl else _new_group(dist.group.WORLD, "nccl", None)

    def _call(self, function: Any, tensor: Tensor, *arguments: Any) -> Tensor:
        """NCCL works on the current device, so that is set, but only for the call."""
        if self.size == 1:
            return tensor
        is_direct = self._device_group is not None and tensor.device != CPU
        shared = (tensor if is_direct else tensor.cpu()).contiguous()
        try:
            with torch.cuda.device(self.device) if is_direct else contextlib.nullcontext():
                function(shared, *arguments, group=self._device_group if is_direct else self._host_group)
        except RuntimeError as error:
            raise Error(f"rank {self.rank} lost contact with another rank: {error}") from error
        return shared.to(tensor.device)

    def reduce(self, tensor: Tensor, how: str = SUM) -> Tensor:
        """May overwrite its argument."""
        return self._call(dist.all_reduce, tensor, getattr(dist.ReduceOp, how))

    def broadcast(self, tensor: Tensor) -> Tensor:
        """The leader's. May overwrite its argument."""
        return self._call(dist.broadcast, tensor, 0)

    def combine(self, values: Any, how: str = SUM) -> np.ndarray:
        return self.reduce(torch.from_numpy(np.array(values, float)), how).numpy()

    def agree(self, value: float) -> float:
        """The leader's value. Whatever depends on a clock passes through here, so that all ranks act alike."""
        return value if self.size == 1 else self.broadcast(torch.from_numpy(np.array(value, float))).item()

    def share(self, content: bytes) -> bytes:
        """The leader's bytes."""
        if self.size == 1:
            return content
        size = int(self.agree(len(content)))
        buffer = np.frombuffer(content, np.uint8).copy() if self.leads else np.empty(size, np.uint8)
        return self.broadcast(torch.from_numpy(buffer)).numpy().tobytes()
