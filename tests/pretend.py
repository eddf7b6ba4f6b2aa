"""A device that is not there. Its tensors hold real values on the CPU, report another device, and keep CUDA's rules."""

import contextlib
from collections import Counter

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

DEVICE, CPU = torch.device("meta"), torch.device("cpu")  # The one other device that a CPU build lets a tensor name.
aten = torch.ops.aten
WAITING = {aten._local_scalar_dense, aten.nonzero, aten.equal, aten.is_nonzero, aten.masked_select}


class PretendTensor(torch.Tensor):
    @staticmethod
    def __new__(cls, held):
        strides = {"strides": held.stride(), "storage_offset": held.storage_offset()} if _is_dense(held) else {}
        tensor = torch.Tensor._make_wrapper_subclass(cls, held.shape, dtype=held.dtype, device=DEVICE, **strides)
        tensor.held = held
        return tensor

    __torch_function__ = torch._C._disabled_torch_function_impl

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        raise RuntimeError("a tensor of the pretend device is used outside `pretend_device`")

    @property
    def layout(self):
        return self.held.layout

    def numpy(self, **options):
        raise TypeError("can't convert a tensor of the pretend device to numpy. Use Tensor.cpu() first")

    __array__ = numpy

    def tolist(self):
        return self.cpu().tolist()


def _is_dense(tensor):
    return tensor.layout == torch.strided


def _is_there(value):
    return isinstance(value, PretendTensor)


def _held(value):
    if isinstance(value, torch.device) and value == DEVICE:
        return CPU
    return value.held if _is_there(value) else value


class Operations(TorchDispatchMode):
    """Counts "uploads", and "waits": all that makes the host wait for the device, as each download does."""

    def __init__(self):
        super().__init__()
        self.counts, self.operations, self.fails_from = Counter(), 0, None
        self.has_float64 = True  # Apple's MPS has none.

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        kwargs, packet = kwargs or {}, function.overloadpacket
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        there, here = [t for t in tensors if _is_there(t)], [t for t in tensors if not _is_there(t)]
        if not there and kwargs.get("device") != DEVICE:
            return function(*args, **kwargs)
        self.operations += 1
        if self.fails_from is not None and self.operations >= self.fails_from:
            raise torch.OutOfMemoryError("Tried to allocate 2.00 GiB, and 0 bytes are free")
        stays = _is_there(args[0]) if packet is aten.copy_ else (kwargs.get("device") or DEVICE) == DEVICE
        if packet in (aten.copy_, aten._to_copy):
            if stays and not self.has_float64 and any(tensor.dtype == torch.float64 for tensor in here):
                raise TypeError("the pretend device cannot cast from float64")
            self.counts.update(["uploads"] if here and stays else ["waits"] if there and not stays else [])
        elif any(tensor.ndim or tensor.device != CPU for tensor in here):  # CUDA takes a CPU scalar, and no more.
            raise RuntimeError(f"{function}: expected all tensors to be on the same device")
        elif packet in WAITING:
            self.counts["waits"] += 1
        given = {id(tensor.held): tensor for tensor in there} if function._schema.is_mutable else {}

        def placed(value):
            if not (stays and isinstance(value, torch.Tensor)):
                return value
            if value.dtype == torch.float64 and not self.has_float64:
                raise TypeError("the pretend device has no float64")
            return given[id(value)] if id(value) in given else PretendTensor(value)

        return tree_map(placed, function(*tree_map(_held, args), **tree_map(_held, kwargs)))


class Constructors(TorchFunctionMode):
    """These take their data before any operation is dispatched."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if kwargs.get("device") is not None and torch.device(kwargs["device"]) == DEVICE:
            if function in (torch.tensor, torch.as_tensor):
                return function(*args, **kwargs | {"device": CPU}).to(DEVICE)
            if function is torch.sparse_csr_tensor:
                assert all(map(_is_there, args[:3]))
                return PretendTensor(function(*map(_held, args), **kwargs | {"device": CPU}))
        return function(*args, **kwargs)


@contextlib.contextmanager
def pretend_device():
    """`DEVICE` works within this, on this thread."""
    with Constructors(), Operations() as operations:
        yield operations
