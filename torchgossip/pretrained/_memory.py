"""What a training step will hold, told from one sample, before a whole batch could exhaust the machine."""

from typing import Any

import torch
from torch import Tensor, nn

from torchgossip.support import layout, memory, seeds

_COPIES_OF_LOGITS = 3  # themselves, their logarithms, and the gradient


def require_room_for_steps(model: nn.Module, largest: dict[str, Tensor], batch_size: int) -> None:
    """`largest` is a batch of one sample."""
    model, device = layout.clone_sharing_frozen(model), next(model.parameters()).device
    for module in model.modules():
        if isinstance(module, nn.modules.batchnorm._BatchNorm):  # it cannot train on one sample
            module.eval()
    weights = {p.untyped_storage().data_ptr(): p.nbytes for p in model.parameters()}
    size = "model.max_length" if "input_ids" in largest else "model.image_size"
    saved: dict[int, int] = {}

    def note(tensor: Tensor) -> Any:
        saved[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor.detach()

    with seeds.seeded(0, device), torch.enable_grad(), torch.autograd.graph.saved_tensors_hooks(note, lambda t: t):
        try:
            logits = model(**{key: value.to(device) for key, value in largest.items()}).logits
        except (ValueError, RuntimeError, IndexError) as error:
            raise ValueError(f"The model does not run on the largest sample ({error}). Change {size}.") from error
    each = sum(size for place, size in saved.items() if place not in weights) + _COPIES_OF_LOGITS * logits.nbytes
    what, remedy = f"A step on {batch_size:,} samples", f"Lower batch_size or {size}, or choose a smaller model."
    memory.require(sum(weights.values()) + batch_size * each, what, remedy, device)
