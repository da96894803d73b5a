"""From a `Trainer`'s arguments to an executor, refusing early what would fail later."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves
from torch.utils.data import Dataset

from torchgossip.data.inspection import length
from torchgossip.distributed.ranks import Ranks
from torchgossip.gossip import Gossip
from torchgossip.support import checks, layout, memory
from torchgossip.training import _state
from torchgossip.training._executor import Executor, Recipe, evaluating
from torchgossip.training._loop import LoopExecutor
from torchgossip.training._planning import plan
from torchgossip.training._vmap import VmapExecutor
from torchgossip.training.batches import Batch, Reader


def check_arguments(model: Any, shards: Any, gossip: Any, optimizer: Any, scheduler: Any) -> nn.Parameter:
    """Returns the model's first trainable parameter."""
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module instance, not {model!r}.")
    if not isinstance(gossip, Gossip):
        raise TypeError(f"gossip must be a tg.Gossip, not a {type(gossip).__name__}.")
    if not callable(optimizer):
        raise TypeError("optimizer must make an optimizer from parameters, like partial(torch.optim.SGD, lr=0.1).")
    if scheduler is not None and not callable(scheduler):
        raise TypeError("scheduler must make a scheduler from an optimizer, like partial(StepLR, step_size=50).")
    if not isinstance(shards, Sequence):
        raise TypeError("shards must be a list with one dataset per node. Split yours with tg.partitions.")
    if len(shards) != (nodes := gossip.network.num_nodes):
        raise ValueError(f"There are {len(shards)} shards for {nodes} nodes. Give one dataset per node.")
    if empty := [node for node, shard in enumerate(shards) if length(shard, f"Shard {node}", True) == 0]:
        raise ValueError(f"The shard of node {checks.some(empty)} is empty. Give every node at least one sample.")
    parameters = list(layout.trainable(model).values())
    if not parameters:
        raise ValueError("The model has no trainable parameter. Unfreeze at least one.")
    kinds = {f"{p.dtype} on {p.device}" for p in parameters}
    if len(kinds) > 1 or not parameters[0].is_floating_point():
        raise ValueError(
            f"Trainable parameters must be real, with one dtype and device, but are {checks.some(sorted(kinds))}. "
            "Use model.to(device, dtype)."
        )
    return parameters[0]


def trial_batch(shard: Dataset[Any], batch_size: int, reader: Reader, nodes: int) -> Batch:
    sample = reader.read(shard, torch.arange(1), seed=0)
    size = sum(leaf.nbytes for leaf in tree_leaves(sample) if isinstance(leaf, Tensor))
    what = f"A batch of {batch_size:,} on each of {nodes:,} nodes"
    memory.require(batch_size * (size + 64 * nodes), what, "Lower batch_size.", reader.device)
    return reader.read(shard, torch.arange(batch_size) % length(shard, "A shard"), seed=0)


def are_stackable(shards: Sequence[Dataset[Any]], reader: Reader) -> bool:
    """Whether all nodes' batches will have one shape, as far as each shard's first sample tells."""
    if reader.collate_fn is not None:
        return False
    firsts = (tree_leaves(reader.read(shard, torch.arange(1), seed=0)) for shard in shards)
    return len({tuple(getattr(leaf, "shape", None) for leaf in first) for first in firsts}) == 1


def template(model: nn.Module, batch: Batch, ranks: Ranks) -> nn.Module:
    """The private copy that all nodes start from, the same on every rank."""
    model = layout.clone(model)
    if not model.training:  # otherwise, layers that the user has put in evaluation mode stay in it
        model.train()
    if any(map(nn.parameter.is_lazy, [*model.parameters(), *model.buffers()])):
        with torch.no_grad(), evaluating([model]):
            model(*batch[:-1])
    if ranks.size > 1:
        model.load_state_dict(ranks.share(_state.snapshot(model.state_dict())))
    model.zero_grad()
    return model


def require_memory(size: float, nodes: int, device: torch.device, copies: float = 2) -> None:
    """`size` is one node's trainable parameters in bytes."""
    what = f"Training {nodes:,} nodes with {size / 2**20:,.1f} MiB of parameters each"
    remedy = "Use fewer nodes or a smaller model, or shard over machines with torchrun."
    memory.require(copies * nodes * size, what, remedy, device)


def make_executor(recipe: Recipe, batch: Batch, name: str, stackable: bool, nodes: range) -> Executor:
    row = layout.flatten(recipe.model)
    require_memory(row.nbytes, len(nodes), row.device)
    chosen = plan(recipe, batch, name, stackable)
    require_memory(row.nbytes, len(nodes), row.device, chosen.copies)
    x = memory.empty_like(row.expand(len(nodes), -1)).copy_(row)
    return VmapExecutor(recipe, x, nodes) if chosen.vmap else LoopExecutor(recipe, x, nodes, chosen.channels_last)
