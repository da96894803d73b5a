"""A model's outputs for an encoder's batches."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torchgossip.support import layout


@torch.no_grad()
def outputs_of(model: nn.Module, batches: Iterable[Any]) -> Iterator[Tensor]:
    """Of a copy of the model, in evaluation mode."""
    model = layout.clone_sharing_frozen(model).eval()
    like = next(model.parameters(), torch.empty(0))
    for batch in batches:
        if isinstance(batch, Mapping):
            output = model(**{key: value.to(like.device) for key, value in batch.items()})
        else:
            output = model(batch.to(like.device, like.dtype if batch.is_floating_point() else None))
        yield output.get("logits", output) if isinstance(output, Mapping) else getattr(output, "logits", output)
