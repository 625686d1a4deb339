"""A simulated accelerator that computes on the CPU, with the limits of an Apple GPU.

Its tensors claim the "meta" device, so nothing has to be registered with torch for good.
"""

from collections import Counter
from contextlib import contextmanager

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only

DEVICE = torch.device("meta")
aten = torch.ops.aten
# These must bring a value, or the size of their result, back to the host.
READINGS = {aten._local_scalar_dense, aten.nonzero, aten.masked_select, aten._linalg_check_errors}


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        if held.dtype == torch.float64:
            raise TypeError("the accelerator has no float64")
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset()}
        remote = cls._make_wrapper_subclass(
            cls, held.shape, dtype=held.dtype, device=DEVICE, **layout
        )
        remote.held = held
        return remote

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        raise RuntimeError("the accelerator is closed")


class _Kernels(TorchDispatchMode):
    def __init__(self, waits):
        super().__init__()
        self.waits = waits

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        tensors = [t for t in tree_leaves((args, kwargs)) if isinstance(t, torch.Tensor)]
        from_device = any(isinstance(t, Remote) for t in tensors)
        to_device = from_device if kwargs.get("device") is None else kwargs["device"] == DEVICE
        if not (from_device or to_device):
            return func(*args, **kwargs)
        if func.overloadpacket is aten.special_log_ndtr:
            raise NotImplementedError(f"the accelerator has no {func}")
        if from_device and any(t.ndim and not isinstance(t, Remote) for t in tensors):
            raise RuntimeError(f"{func} got tensors on two devices")
        if func.overloadpacket in READINGS or not to_device:
            self.waits["readings"] += 1
        elif tensors and not from_device:
            self.waits["copies"] += 1
        if "device" in kwargs:
            kwargs["device"] = torch.device("cpu")
        held_args, held_kwargs = tree_map_only(Remote, lambda t: t.held, (args, kwargs))
        result = func(*held_args, **held_kwargs)
        if not to_device:
            return result
        result = tree_map_only(torch.Tensor, Remote, result)
        return return_and_correct_aliasing(func, args, kwargs, result) if from_device else result


class _Constructors(TorchFunctionMode):
    """Tensors that are made from Python data do not pass through the dispatcher."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if func is torch.Tensor.new_tensor and isinstance(args[0], Remote):
            return args[0].held.new_tensor(*args[1:], **kwargs).to(DEVICE)
        if func in (torch.tensor, torch.as_tensor) and kwargs.get("device") == DEVICE:
            if isinstance(args[0], torch.Tensor):
                return args[0].to(**kwargs)
            return func(*args, **kwargs | {"device": "cpu"}).to(DEVICE)
        return func(*args, **kwargs)


@contextmanager
def accelerator():
    """Makes `DEVICE` usable, and counts the "copies" to it and the "readings" from it."""
    waits = Counter()
    with _Constructors(), _Kernels(waits):
        yield waits
