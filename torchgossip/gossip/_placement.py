"""Putting the tensors that a plug-in has noted back on their device, after a checkpoint took them to the CPU."""

from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only


def kept_on_cpu(notes: Any, device: torch.device | None) -> list[bool]:
    """For each tensor, whether it stayed on the CPU while the parameters were elsewhere."""
    elsewhere = device is not None and device.type != "cpu"
    return [elsewhere and leaf.device.type == "cpu" for leaf in tree_leaves(notes) if isinstance(leaf, Tensor)]


def placed(notes: Any, device: torch.device, on_cpu: list[bool]) -> Any:
    """All other tensors follow the parameters."""
    stays = iter(on_cpu)
    return tree_map_only(Tensor, lambda tensor: tensor if next(stays, False) else tensor.to(device), notes)
