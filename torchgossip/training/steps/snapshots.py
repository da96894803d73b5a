"""Moving per-node state between the ranks and one saved copy, whatever the number of ranks."""

import copy
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from torchgossip.distributed.ranks import Ranks
from torchgossip.training.steps.executor import PerNode


def snapshot(value: Any) -> Any:
    """A copy on the CPU that shares nothing with the live state, and drags no larger storage along."""
    tensors: dict[int, Tensor] = {}
    tree_map_only(Tensor, lambda t: tensors.setdefault(id(t), t.detach().to("cpu", copy=True)), value)
    return copy.deepcopy(value, tensors)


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
