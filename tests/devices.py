"""A second device, for machines that have none. Its tensors keep their values on the CPU, and are as strict as CUDA's.

Within `second_device()`, whatever is put on `DEVICE` computes as usual. But an operation refuses tensors from both
devices and a generator from the CPU, and `.numpy()` refuses. It borrows the name of the meta device, which every
build of PyTorch can differentiate on.
"""

import contextlib
import copy
import threading
from types import SimpleNamespace
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only

DEVICE = torch.device("meta")
CPU = torch.device("cpu")
aten = torch.ops.aten

_TRANSFERS = (aten.copy_, aten._to_copy, aten._has_compatible_shallow_copy_type)
_INDEXING = (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)  # indices may be on the CPU


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, held):
        options = {"dtype": held.dtype, "device": DEVICE, "layout": held.layout}
        if held.layout == torch.strided:
            options |= {"strides": held.stride(), "storage_offset": held.storage_offset()}
        self = torch.Tensor._make_wrapper_subclass(cls, held.shape, **options)
        self.held = held
        return self

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return _compute(func, args, kwargs or {})

    def __repr__(self):
        return f"Remote({self.held})"

    def __deepcopy__(self, memo):
        twin = Remote(copy.deepcopy(self.held, memo)).requires_grad_(self.requires_grad)
        vars(twin).update({key: value for key, value in vars(self).items() if key != "held"})
        return twin

    def __format__(self, spec):
        return format(self.held, spec)

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("can't convert a device tensor to numpy. Use Tensor.cpu() to copy it to host memory first.")
        return self.held.numpy().copy()

    def tolist(self):
        return self.held.tolist()

    def data_ptr(self):
        return self.held.data_ptr()

    @property
    def is_meta(self):
        return False


def _compute(func, args, kwargs):
    tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
    wanted = kwargs.get("device")
    from_remote = any(isinstance(tensor, Remote) for tensor in tensors)
    to_remote = from_remote if wanted is None else wanted.type == DEVICE.type
    if not from_remote and not to_remote:
        return func(*args, **kwargs)
    _check(func, args, kwargs, tensors)
    inner_args, inner_kwargs = tree_map_only(Remote, lambda tensor: tensor.held, (args, kwargs))
    result = func(*inner_args, **inner_kwargs | ({} if wanted is None else {"device": CPU}))
    if not to_remote:
        return result
    given = {id(tensor.held if isinstance(tensor, Remote) else tensor): tensor for tensor in tensors}
    if torch.Tag.inplace_view in func.tags:
        return return_and_correct_aliasing(func, args, kwargs, args[0])
    return tree_map_only(torch.Tensor, lambda t: given[id(t)] if id(t) in given else Remote(t), result)


def _check(func, args, kwargs, tensors):
    if kwargs.get("generator") is not None:
        raise RuntimeError(f"{func}: expected a generator on the device, but found one on the CPU")
    if func.overloadpacket in _TRANSFERS:
        return
    if func.overloadpacket in _INDEXING:
        if not isinstance(args[0], Remote):
            raise RuntimeError(f"{func}: indices should be on the CPU or on the same device as the indexed tensor")
        tensors = [args[0], *args[2:3]]
    is_written = func._schema.is_mutable and isinstance(args[0], torch.Tensor) and not isinstance(args[0], Remote)
    if is_written or any(not isinstance(tensor, Remote) and tensor.ndim > 0 for tensor in tensors):
        raise RuntimeError(f"{func}: expected all tensors to be on the same device, but found two devices")


class _Factories(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        return _compute(func, args, kwargs or {})


class _Literals(TorchFunctionMode):
    """Python's numbers become tensors below the dispatcher, where the meta device would drop their values."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if func in (torch.tensor, torch.as_tensor, torch.Tensor.new_tensor):
            is_method = func is torch.Tensor.new_tensor
            device = kwargs.get("device") or (args[0] if is_method else torch.empty(())).device
            if torch.device(device).type == DEVICE.type and not isinstance(args[-1], torch.Tensor):
                return func(*args, **kwargs | {"device": CPU}).to(DEVICE)
        if func in (torch.Tensor.__getitem__, torch.Tensor.__setitem__) and isinstance(args[0], Remote):
            index = args[1] if isinstance(args[1], tuple) else (args[1],)
            index = tuple(torch.tensor(part, device=CPU) if isinstance(part, list) and part else part for part in index)
            values = [
                v if isinstance(v, torch.Tensor) else torch.tensor(v, dtype=args[0].dtype, device=CPU) for v in args[2:]
            ]
            args = (args[0], index, *values)
        return func(*args, **kwargs)


@contextlib.contextmanager
def second_device(default=False):
    """With `default`, it is also the device of `torch.set_default_device`."""
    module = SimpleNamespace(get_rng_state=lambda device: torch.get_rng_state())  # it draws from the CPU's generator
    with contextlib.ExitStack() as stack:
        for context in (mock.patch.object(torch, DEVICE.type, module, create=True), _Factories(), _Literals()):
            stack.enter_context(context)
        if default:
            # On PyTorch 2.9, a default that was set back to None would break other libraries in later tests.
            stack.enter_context(mock.patch.object(torch, "_GLOBAL_DEVICE_CONTEXT", threading.local()))
            torch.set_default_device(DEVICE)
            stack.callback(torch.set_default_device, None)
        yield DEVICE
