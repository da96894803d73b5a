"""Each node's own class frequencies, for `losses.logit_adjusted`."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import Dataset

from torchgossip import losses
from torchgossip.data import inspection
from torchgossip.training._executor import Criterion, evaluating
from torchgossip.training.batches import Batch


def class_frequencies(loss: Criterion, model: nn.Module, batch: Batch, shards: Sequence[Dataset[Any]]) -> Tensor | None:
    """`[shards, classes]`, or None for a loss that does not use them."""
    if getattr(loss, "func", loss) is not losses.logit_adjusted:
        return None
    with torch.no_grad(), evaluating([model]):
        output = model(*batch[:-1])
    counts = []
    for labels in map(inspection.targets, shards):
        if labels is None or labels.is_floating_point():
            raise ValueError("logit_adjusted needs classes, and these labels are not. Choose another loss.")
        counts.append(labels[labels >= 0].long().bincount(minlength=output.shape[1]))
    table = torch.stack(counts).to(output)
    return table / table.sum(1, keepdim=True).clamp(min=1)
