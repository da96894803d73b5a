"""Cutting a batch that would take too much memory on its way through the model."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from torchgossip.support import layout, seeds
from torchgossip.training.batches import Batch
from torchgossip.training.forward import evaluating
from torchgossip.training.scoring import rows
from torchgossip.training.steps.executor import Recipe

_LARGEST_BYTES = 2**26  # of one activation. A model and its loss hold a few at a time
_PROBED = 2


class Cutter:
    """The largest activation is measured once, on two samples, and is taken to grow with the size of the inputs."""

    def __init__(self) -> None:
        self._bytes_per_input: float | None = None

    def pieces(self, recipe: Recipe, batch: Batch, samples: int, models: int) -> Iterator[Batch]:
        """For so many `models` at once. A batch that has no row for each sample stays whole."""
        if samples <= _PROBED or not rows.has_rows(batch, samples):
            yield batch
            return
        if self._bytes_per_input is None:
            probe = rows.take(batch, slice(_PROBED))
            self._bytes_per_input = _largest_activation(recipe, probe) / _inputs(probe)
        each = self._bytes_per_input * _inputs(batch) / samples * models
        size = max(1, int(_LARGEST_BYTES / max(each, 1)))
        yield from (rows.take(batch, slice(start, start + size)) for start in range(0, samples, size))


def _inputs(batch: Batch) -> int:
    return max(1, sum(leaf.numel() for leaf in tree_leaves(batch[:-1])))


@torch.no_grad()
def _largest_activation(recipe: Recipe, batch: Batch) -> int:
    gauge = _Gauge(model := layout.clone_sharing_frozen(recipe.model))
    # The evaluation itself will say what fails.
    with seeds.seeded(0, next(model.parameters()).device), evaluating([model]), suppress(Exception), gauge:
        gauge.note(recipe.forward(model, batch[:-1]))  # a scripted model shows nothing else
    return gauge.largest


class _Gauge(TorchFunctionMode):
    """Notes the largest result that is not the size of one of the model's own tensors, as a transpose of it is."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.largest = 0
        self._own = {tuple(sorted(tensor.shape)) for tensor in (*model.parameters(), *model.buffers())}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        self.note(result)
        return result

    def note(self, result: Any) -> None:
        for leaf in tree_leaves(result):
            if isinstance(leaf, Tensor) and not leaf.is_nested and tuple(sorted(leaf.shape)) not in self._own:
                self.largest = max(self.largest, leaf.numel() * leaf.element_size())
