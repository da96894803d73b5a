"""What every encoder can do."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np
from torch import Tensor, nn

from torchgossip.data.outputs import outputs_of


class Encoder(ABC):
    """It is the datasets' and a loaded run's `encoder`."""

    @property
    @abstractmethod
    def classes(self) -> list[Any] | None:
        """The name of each class number, or None if the target is not one of several classes."""

    @property
    def summary(self) -> dict[str, str]:
        """What became of the inputs, in a few lines."""
        return {}

    @abstractmethod
    def encode(self, inputs: Any) -> Any:
        """Raw inputs as one batch for the model."""

    @abstractmethod
    def decode(self, outputs: Tensor) -> np.ndarray:
        """A batch of outputs as class names, or as numbers."""

    @abstractmethod
    def signature(self) -> str:
        """What the numbers in the tensors stand for, to tell one encoder from another."""

    @abstractmethod
    def state_dict(self) -> dict[str, Any]:
        """Plain lists, dicts, text and numbers, for `torch.save` or JSON."""

    @abstractmethod
    def batches(self, inputs: Any) -> Iterator[Any]:
        """As `encode`, a few at a time."""

    @abstractmethod
    def as_trained(self, kind: str, labels: Sequence[Any], axis: int | None, threshold: float) -> Self:
        """A copy that decodes for this `Task`, on which the loss has the last word. `labels` are its classes."""

    def predict(self, model: nn.Module, inputs: Any, **options: Any) -> np.ndarray:
        """`encode`, then the model in evaluation mode, then `decode`."""
        answers = [self.decode(scores) for scores in outputs_of(model, self.batches(inputs, **options))]
        if not answers:
            raise ValueError("There is nothing to predict. Give at least one input.")
        return np.concatenate(answers)
