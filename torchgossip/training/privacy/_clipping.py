"""The sum of the samples' gradients, each cut to a norm, without holding a gradient for each sample."""

import functools
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.autograd.graph import get_gradient_edge

from torchgossip.support import layout

Sums = dict[nn.Parameter, Tensor]  # they are added to

_HELD = 2**22  # numbers of the samples' own gradients that are held at once
_MAPPED = (
    nn.Conv1d,
    nn.Conv2d,
    nn.Conv3d,
    nn.LayerNorm,
    nn.GroupNorm,
    nn.RMSNorm,
    nn.PReLU,
    nn.modules.batchnorm._NormBase,
)


class UnsuitedError(Exception):
    """The layers do not show each sample's gradient, so the samples must go through one by one."""


class _Call(NamedTuple):
    input: Tensor
    edge: Any  # of the output, as it was before any change in place


def factors(norms: Tensor, clip: float) -> Tensor:
    """A gradient that is not finite counts for nothing. Stopping for it would tell of its row."""
    return (clip / (norms + 1e-6)).clamp(max=1).nan_to_num(0.0)


def add_one(loss: Tensor, clip: float, sums: Sums) -> None:
    """For one sample's loss."""
    found = torch.autograd.grad(loss, [*sums], allow_unused=True) if loss.requires_grad else ()
    used = [(total, part.to_dense()) for total, part in zip(sums.values(), found, strict=False) if part is not None]
    if not used:
        return
    factor = float(factors(torch.stack([part.float().norm() for _, part in used]).norm(), clip))
    if factor:  # 0 × ∞ would be NaN
        for total, part in used:
            total.add_(part, alpha=factor)


def add_by_layers(model: nn.Module, losses_of: Callable[[], Tensor], clip: float, sums: Sums) -> Tensor:
    """In one backward pass, which stops short of the weights. Returns the losses.

    A sample's gradient in a layer follows from that layer's input and the gradient of its output.
    """
    calls: dict[nn.Module, list[_Call]] = defaultdict(list)

    def note(layer: nn.Module, inputs: tuple[Any, ...], output: Any) -> None:
        if len(inputs) != 1 or not isinstance(output, Tensor):
            raise UnsuitedError
        if output.requires_grad:
            calls[layer].append(_Call(inputs[0].detach(), get_gradient_edge(output)))

    with ExitStack() as hooks:
        for layer in layers_of(model):
            hooks.enter_context(layer.register_forward_hook(note, prepend=True))
        losses = losses_of()
    every = [call for own in calls.values() for call in own]
    if not every or any(call.input.shape[:1] != losses.shape or call.input.ndim < 2 for call in every):
        raise UnsuitedError
    found = iter(torch.autograd.grad(losses.sum(), [call.edge for call in every], allow_unused=True))
    dtype = next(iter(sums.values())).dtype
    parts: list[_Linear | _Mapped] = []
    for layer, own in calls.items():
        pairs = [
            (call.input.to(dtype), back.to(dtype)) for call, back in zip(own, found, strict=False) if back is not None
        ]
        if pairs:
            parts.append(_Linear(layer, pairs) if _is_linear(layer) else _Mapped(layer, pairs))
    with torch.no_grad():
        scales = factors(
            sum((part.squares() for part in parts), losses.new_zeros(len(losses), dtype=dtype)).sqrt(), clip
        )
        kept = None if scales.all() else scales.nonzero().flatten()  # 0 × ∞ would be NaN
        for part in parts:
            part.add(scales, kept, sums)
    return losses.detach()


def layers_of(model: nn.Module) -> list[nn.Module]:
    """Those with trainable parameters, each of which must belong to one layer of a known kind."""
    layers = [module for module in model.modules() if _own(module)]
    is_known = all(_is_linear(m) or (isinstance(m, _MAPPED) and not m._modules) for m in layers)
    if not is_known or sum(len(_own(layer)) for layer in layers) != len(layout.trainable(model)):
        raise UnsuitedError
    return layers


def _own(layer: nn.Module) -> dict[str, nn.Parameter]:
    return {name: p for name, p in layer._parameters.items() if p is not None and p.requires_grad}


def _is_linear(layer: nn.Module) -> bool:
    return type(layer) is nn.Linear and _own(layer).keys() <= {"weight", "bias"}


class _Linear:
    """Every position of every call is a pair of an input and an output's gradient: `[samples, pairs, width]`."""

    def __init__(self, layer: nn.Module, pairs: Sequence[tuple[Tensor, Tensor]]) -> None:
        sides = ([t.reshape(len(t), -1, t.shape[-1]) for t in side] for side in zip(*pairs, strict=True))
        self._input, self._back = (side[0] if len(side) == 1 else torch.cat(side, 1) for side in sides)
        self._weight, self._bias = (_own(layer).get(name) for name in ("weight", "bias"))

    def squares(self) -> Tensor:
        x, back = self._input, self._back
        of_bias = back.sum(1).square().sum(1)
        total = torch.zeros_like(of_bias) if self._bias is None else of_bias
        if self._weight is not None and x.shape[1] == 1:  # the gradient is an outer product
            return total + of_bias * torch.linalg.vector_norm(x, dim=(1, 2)).square()
        if self._weight is not None:
            size = max(1, _HELD // self._weight.numel())
            blocks = (b.mT.bmm(a) for a, b in zip(x.split(size), back.split(size), strict=True))
            return total + torch.cat([torch.linalg.vector_norm(block, dim=(1, 2)) for block in blocks]).square()
        return total

    def add(self, scales: Tensor, kept: Tensor | None, sums: Sums) -> None:
        x, back = self._input, self._back * scales[:, None, None]
        x, back = (t.flatten(0, 1) if kept is None else t[kept].flatten(0, 1) for t in (x, back))
        if self._weight is not None:
            sums[self._weight].addmm_(back.T, x)
        if self._bias is not None:
            sums[self._bias].add_(back.sum(0))


class _Mapped:
    """The samples' gradients are found by vmap, a few at a time. If they are too many to keep, they are found twice."""

    def __init__(self, layer: nn.Module, pairs: Sequence[tuple[Tensor, Tensor]]) -> None:
        self._layer, self._pairs, self._parameters = layer, pairs, _own(layer)
        self._size = max(1, _HELD // sum(p.numel() for p in self._parameters.values()))
        self._kept = [*self._found()] if self._size >= len(pairs[0][0]) else None

    def squares(self) -> Tensor:
        blocks = self._kept or self._found()
        return torch.cat([sum(each.flatten(1).square().sum(1) for each in block) for block in blocks])  # type: ignore[misc]

    def add(self, scales: Tensor, kept: Tensor | None, sums: Sums) -> None:
        for block, own in zip(self._kept or self._found(), scales.split(self._size), strict=True):
            for parameter, each in zip(self._parameters.values(), block, strict=True):
                sums[parameter].add_(torch.tensordot(own, each if kept is None else each.nan_to_num(0, 0, 0), 1))

    def _found(self) -> Iterator[list[Tensor]]:
        values = {name: parameter.detach() for name, parameter in self._parameters.items()}

        def own(x: Tensor, back: Tensor) -> dict[str, Tensor]:
            call = functools.partial(torch.func.functional_call, self._layer, args=(x[None],))
            return torch.func.vjp(call, values)[1](back[None])[0]

        for start in range(0, len(self._pairs[0][0]), self._size):
            each = [torch.vmap(own)(*(t[start : start + self._size] for t in pair)) for pair in self._pairs]
            yield [functools.reduce(torch.add, [one[name] for one in each]) for name in values]
