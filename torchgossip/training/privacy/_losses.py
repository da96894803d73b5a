"""Each sample's own loss, from a loss that is written for batches."""

from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from torchgossip.training.scoring import rows
from torchgossip.training.steps.stacked_loss import stacked_loss
from torchgossip.training.task.definition import Task


def row_losses(task: Task, output: Any, target: Any, frequencies: Tensor | None = None) -> Tensor:
    """`[samples]`, each as if it were a batch by itself. `output` and `target` have a row for each."""
    if isinstance(output, Tensor) and isinstance(target, Tensor):
        as_nodes = stacked_loss(task, None if frequencies is None else frequencies.expand(len(output), -1))
        with suppress(RuntimeError):  # a user's loss may look at the values
            return weighted(task, as_nodes(output[:, None], target[:, None]), target)
    parts = [rows.take((output, target), slice(row, row + 1)) for row in range(rows.count([target]))]
    losses = [task.loss(one, wanted, frequencies).reshape(()) for one, wanted in parts]
    return weighted(task, torch.stack(losses), target)


def weighted(task: Task, losses: Tensor, target: Any) -> Tensor:
    """A mean over one sample cancels its class's weight, so that goes back in."""
    weight = task.facts.weight
    if weight is None or task.kind != "multi_class":
        return losses
    return losses.nan_to_num(0.0) * (weight / weight.mean()).to(losses)[target.long().clamp(0, len(weight) - 1)]
