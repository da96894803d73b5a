"""What a training step will hold, told from one sample, before a whole batch could exhaust the machine."""

from collections.abc import Iterator
from contextlib import contextmanager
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

    noting = torch.autograd.graph.saved_tensors_hooks(note, lambda t: t)
    explaining = explaining_failure("the largest sample", is_image="input_ids" not in largest)
    with seeds.seeded(0, device), torch.enable_grad(), noting, explaining:
        logits = model(**{key: value.to(device) for key, value in largest.items()}).logits
    each = sum(size for place, size in saved.items() if place not in weights) + _COPIES_OF_LOGITS * logits.nbytes
    what, remedy = f"A step on {batch_size:,} samples", f"Lower batch_size or {size}, or choose a smaller model."
    memory.require(sum(weights.values()) + batch_size * each, what, remedy, device)


@contextmanager
def explaining_failure(sample: str, is_image: bool) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if memory.is_shortage(error):
            raise
        size, cause = "model.image_size" if is_image else "model.max_length", " ".join(str(error).split())[:300]
        raise ValueError(
            f"The model does not run on {sample} ({cause}). Change {size}, or choose another model."
        ) from error
