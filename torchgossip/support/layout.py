"""Between a row of X and a model's named tensors."""

import copy
import hashlib
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

# For each name of a trainable parameter, its first column and its shape. Tied names share their columns.
Layout = dict[str, tuple[int, tuple[int, ...]]]

_HOOKS = ("_forward_pre_hooks", "_forward_hooks", "_backward_pre_hooks", "_backward_hooks")


def trainable(model: nn.Module) -> dict[str, nn.Parameter]:
    return {name: parameter for name, parameter in model.named_parameters() if parameter.requires_grad}


def frozen(model: nn.Module) -> dict[str, nn.Parameter]:
    return {name: p for name, p in model.named_parameters(remove_duplicate=False) if not p.requires_grad}


def digest(tensors: dict[str, Tensor]) -> str:
    """Of their names, shapes, types and values."""
    found = hashlib.sha256()
    for name, tensor in sorted(tensors.items()):
        found.update(repr((name, tuple(tensor.shape), str(tensor.dtype))).encode())
        found.update(tensor.detach().cpu().to_dense().contiguous().reshape(-1).view(torch.uint8).numpy().data)
    return found.hexdigest()[:32]


def flatten(model: nn.Module) -> Tensor:
    return torch.cat([parameter.detach().flatten() for parameter in trainable(model).values()])


def layout_of(model: nn.Module) -> Layout:
    starts, total = {}, 0
    for parameter in trainable(model).values():
        starts[id(parameter)], total = total, total + parameter.numel()
    named = model.named_parameters(remove_duplicate=False)
    return {name: (starts[id(p)], tuple(p.shape)) for name, p in named if p.requires_grad}


def views(x: Tensor, layout: Layout) -> dict[str, Tensor]:
    """The parameters in a row `[d]`, or stacked from rows `[n, d]`. They share its memory."""
    return {
        name: x[..., start : start + math.prod(shape)].view((*x.shape[:-1], *shape))
        for name, (start, shape) in layout.items()
    }


def model_on_row(model: nn.Module, row: Tensor) -> nn.Module:
    """A copy whose trainable parameters are views of the row `[d]`."""
    own = views(row, layout_of(model))
    return clone_sharing_frozen(model, {id(p): nn.Parameter(own[name].data) for name, p in trainable(model).items()})


def clone_sharing_frozen(model: nn.Module, replacing: dict[int, Any] | None = None) -> nn.Module:
    return clone(model, {id(p): p for p in frozen(model).values()} | (replacing or {}))


def clone_over_frozen(model: nn.Module) -> nn.Module:
    """As `clone_sharing_frozen`, but only the memory is shared, so that freezing or moving one leaves the other."""
    plain = [p for p in frozen(model).values() if type(p) is nn.Parameter]
    return clone(model, {id(p): nn.Parameter(p.data, requires_grad=False) for p in plain})


def clone(model: nn.Module, replacing: dict[int, Any] | None = None) -> nn.Module:
    """A deep copy, in which the objects with these ids are replaced."""
    memo = dict(replacing or {})
    for module in model.modules():  # deepcopy refuses computed tensors, such as weight_norm keeps
        computed = [v for v in vars(module).values() if isinstance(v, Tensor) and not v.is_leaf]
        memo.update({id(tensor): tensor.detach().clone() for tensor in computed})
    lazy = [buffer for buffer in model.buffers() if nn.parameter.is_lazy(buffer)]  # and these
    memo.update({id(b): nn.UninitializedBuffer(False, b.device, b.dtype) for b in lazy})  # type: ignore[arg-type]
    copied = copy.deepcopy(model, memo)
    for parameter in model.parameters():  # deepcopy drops a parameter's hooks and attributes
        if type(own := memo.get(id(parameter), parameter)) is nn.Parameter and own is not parameter:
            vars(own).update(vars(parameter))
            for register, hook in hooks_of(parameter) if own.requires_grad else ():
                register(own, hook)
    return copied


def hooks_of(tensor: Tensor) -> list[tuple[Any, Any]]:
    """Each with the method that registers it."""
    kinds = {
        Tensor.register_hook: tensor._backward_hooks,
        Tensor.register_post_accumulate_grad_hook: tensor._post_accumulate_grad_hooks,
    }
    return [(register, hook) for register, hooks in kinds.items() for hook in (hooks or {}).values()]


def is_hooked(module: nn.Module) -> bool:
    """Whether calling the module runs a hook: one of its own, or one for all modules."""
    return any(getattr(module, name) or getattr(nn.modules.module, f"_global{name}") for name in _HOOKS)


def uncompiled(model: nn.Module) -> nn.Module:
    """Take off the wrappers of `torch.compile`, which add `_orig_mod.` to names. It changes the model."""
    if "_orig_mod" in model._modules:
        return uncompiled(model.get_submodule("_orig_mod"))
    for name, child in model._modules.items():
        if child is not None and not isinstance(child, torch.jit.ScriptModule):
            model._modules[name] = uncompiled(child)
    return model


def plain_names(named: dict[str, Any]) -> dict[str, Any]:
    """The entries under the names that they have in the model without `torch.compile`."""
    return {name.replace("_orig_mod.", ""): value for name, value in named.items()}


def local_state(model: nn.Module) -> dict[str, Any]:
    """What a node keeps to itself: its buffers, persistent or not, and any extra state."""
    extra = {key: value for key, value in model.state_dict().items() if key.endswith("_extra_state")}
    return {name: buffer.detach() for name, buffer in model.named_buffers(remove_duplicate=False)} | extra


@torch.no_grad()
def load_local_state(model: nn.Module, state: dict[str, Any]) -> None:
    for key, value in state.items():
        path, _, name = key.rpartition(".")
        module = model.get_submodule(path)
        if name == "_extra_state":
            module.set_extra_state(copy.deepcopy(value))
        elif (buffer := getattr(module, name)) is not None and buffer.shape == value.shape:
            buffer.copy_(value)
        else:
            setattr(module, name, value.to(next(model.parameters()).device, copy=True))


def mean_local_state(states: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """Statistics are averaged and counters rounded. Anything else is taken from the first node."""
    mean = dict(states[0])
    for key, first in states[0].items():
        values = [state.get(key) for state in states]
        alike = [v for v in values if isinstance(v, Tensor) and v.shape == first.shape]
        if len(alike) == len(states) and not all(value.equal(first) for value in alike):
            average = torch.stack(alike).double().mean(0)
            mean[key] = (average if first.is_floating_point() else average.round()).to(first.dtype)
    return mean


def row_sum(x: Tensor) -> Tensor:
    """`[d]`, in float64, without a float64 copy of all rows."""
    return torch.cat([part.sum(0, dtype=torch.float64) for part in x.split(max(1, 2**22 // len(x)), 1)])
