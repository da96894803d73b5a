"""Moving per-node state between the ranks and one saved copy, whatever the number of ranks."""

import copy
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from torchgossip.distributed.ranks import Ranks
from torchgossip.support import layout
from torchgossip.training.steps.executor import PerNode


def snapshot(value: Any) -> Any:
    """A copy on the CPU that shares nothing with the live state, and drags no larger storage along."""
    tensors: dict[int, Tensor] = {}
    tree_map_only(Tensor, lambda t: tensors.setdefault(id(t), t.detach().to("cpu", copy=True)), value)
    return copy.deepcopy(value, tensors)


def frozen(model: nn.Module) -> dict[str, Tensor]:
    """On the CPU, where they are not copied: nothing but the model itself ever writes to them."""
    named = layout.frozen(model)
    distinct = {id(parameter): parameter for parameter in named.values()}
    moved = {key: parameter.data.cpu() for key, parameter in distinct.items()}
    return {name: moved[id(parameter)] for name, parameter in named.items()}


def load_frozen(model: nn.Module, stored: dict[str, Any], ranks: Ranks) -> None:
    """Take rank 0's weights, one at a time. One that differs is replaced, since its memory may be the user's."""
    stored = layout.plain_names(stored)
    for name, parameter in layout.frozen(model).items() if ranks.share(bool(stored)) else ():
        if not parameter.equal(value := ranks.share(stored[name] if ranks.rank == 0 else torch.empty(0)).to(parameter)):
            parameter.data = torch.empty_like(parameter).copy_(value)


def without_constants(
    model: nn.Module, states: list[dict[str, Any]], ranks: Ranks
) -> tuple[dict[str, Tensor], list[dict[str, Any]]]:
    """The model's buffers that no node has changed, and the rest of each node's local state."""
    initial = {name: buffer.detach().cpu() for name, buffer in model.named_buffers(remove_duplicate=False)}
    unchanged = {name for name in initial if all(_is_same(initial[name], state.get(name)) for state in states)}
    if initial:
        unchanged = unchanged.intersection(*ranks.everyone(sorted(unchanged)))
    constant = {name: buffer for name, buffer in initial.items() if name in unchanged}
    return constant, [{key: value for key, value in state.items() if key not in constant} for state in states]


def _is_same(buffer: Tensor, other: Tensor | None) -> bool:
    if other is None or (buffer.dtype, buffer.layout) != (other.dtype, other.layout):
        return False
    return buffer.layout == torch.strided and buffer.equal(other)


def load_constants(model: nn.Module, stored: dict[str, Any], ranks: Ranks) -> dict[str, Tensor]:
    """Give the model the buffers that rank 0 has among its frozen weights, and return all of its buffers."""
    buffers = dict(model.named_buffers(remove_duplicate=False))
    if buffers:
        constant = {name: value for name, value in layout.plain_names(stored).items() if name in buffers}
        layout.load_local_state(model, ranks.share(constant))
    return dict(model.named_buffers(remove_duplicate=False))


def gather(per_node: PerNode, ranks: Ranks) -> PerNode:
    """All nodes' entries on rank 0, and nothing elsewhere."""
    whole: PerNode = {}
    for key, value in per_node.items():
        parts = ranks.collect(snapshot(value))
        if len(parts) == 1:
            whole[key] = parts[0]
        elif parts:
            whole[key] = torch.cat(parts) if isinstance(value, Tensor) else [item for part in parts for item in part]
    return whole


def scatter(whole: PerNode | None, nodes: int, ranks: Ranks) -> PerNode:
    """This rank's share of rank 0's entries."""
    own: PerNode = {}
    for key in ranks.share(list(whole or ())):
        parts = [snapshot(whole[key][b.start : b.stop]) for b in ranks.blocks(nodes)] if whole else None
        own[key] = ranks.scatter(parts)
    return own
