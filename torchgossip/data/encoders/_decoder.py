"""What a model's outputs mean."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor


@dataclass(frozen=True)
class Decoder:
    """The fields are those of a `Task`. Without `classes`, a class is called by its number."""

    kind: str = "multi_class"
    classes: list[Any] | None = None
    axis: int | None = 1
    threshold: float = 0.0

    def as_trained(self, kind: str, labels: Sequence[Any], axis: int | None, threshold: float) -> "Decoder":
        """`labels` are the task's classes, as the dataset numbers them."""
        if kind == "multi_label" or not labels:
            return Decoder(kind, None, axis, threshold)
        classes = self.classes
        if isinstance(labels, tuple) and (classes is None or kind == "binary"):
            classes = [label if classes is None or len(classes) < 2 else classes[label] for label in labels]
        return Decoder(kind, classes, axis, threshold)

    def decode(self, outputs: Tensor) -> np.ndarray:
        if not isinstance(outputs, Tensor):
            raise ValueError("The model's output is not one tensor. Call it yourself, on encoder.encode(…).")
        if not outputs.isfinite().all():
            raise ValueError("The model's outputs are not finite: it has diverged, or an input holds a huge value.")
        values = outputs.detach().cpu().double().numpy()
        if self.kind in ("regression", "other"):
            return values[:, 0] if values.shape[1:] == (1,) else values
        if self.kind == "multi_label":
            return values > self.threshold
        if self.kind == "binary" or values.size == len(values):
            numbers = (values.ravel() > self.threshold).astype(np.int64)
        else:
            scores = np.moveaxis(values, self.axis or -1, -1)
            numbers = scores[..., : len(self.classes) if self.classes else None].argmax(-1)
        if self.classes is None:
            return numbers
        return np.array(self.classes, object if isinstance(self.classes[0], str) else None)[numbers]
