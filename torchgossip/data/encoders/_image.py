"""The encoder of samples that are image files."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from torchgossip.data.encoders import _pictures
from torchgossip.data.encoders._array import ArrayEncoder
from torchgossip.data.encoders._pictures import Levels
from torchgossip.support import checks

_BATCH = 64


@dataclass(frozen=True, eq=False)
class ImageEncoder(ArrayEncoder):
    """Raw inputs are paths, PIL images or arrays of bytes `[H, W]` or `[H, W, 3]`: one, a list, or a folder.

    Attributes:
        levels: the values of black and white in images of 16 bits or floats, if training had any.
        labels: the name of each output, if the target is several yes-or-no labels.
        edition: of the rules by which pixels are read.
        lines: what was found in the folder, for the `summary`. They are not stored.
    """

    kind: ClassVar[str] = "images"

    levels: Levels | None = None
    labels: list[Any] | None = None
    edition: int = 1
    lines: dict[str, str] = field(default_factory=dict)

    @property
    def summary(self) -> dict[str, str]:
        named = {"Classes": self.classes, "Labels": self.labels}
        lines = {key: f"{len(names):,} ({checks.some(names)})" for key, names in named.items() if names}
        if self.levels:
            lines["Depth"] = f"{self.levels[0]:g} is black and {self.levels[1]:g} white (data.levels)"
        return lines | self.lines

    def batches(self, inputs: Any) -> Iterator[Tensor]:
        images = _pictures.listed(inputs)
        return (self.encode(images[start : start + _BATCH]) for start in range(0, len(images), _BATCH))

    def samples(self, inputs: Any) -> np.ndarray:
        return torch.stack([self.cropped(self.pictures([image])[0]) for image in _pictures.listed(inputs)]).numpy()

    def pictures(self, inputs: Any, upright: bool = False) -> list[Any]:
        """As PIL images, in RGB or in grey floats from 0 to 255. Before edition 3, only `upright` turns them."""
        if self.edition < 3:
            return _pictures.as_pictures(inputs, upright)
        pictures = []
        for image in _pictures.listed(inputs):
            with _pictures.opened(image, takes_deep=self.levels is not None) as picture:
                pictures.append(_pictures.as_seen(_pictures.turned(picture), self.levels))
        return pictures

    def cropped(self, picture: Any) -> Tensor:
        """Scaled, and cropped about its centre."""
        from torchvision.transforms import functional

        side = self.shape[-1]
        return functional.pil_to_tensor(functional.center_crop(functional.resize(picture, side), side)).expand(
            3, -1, -1
        )

    def meaning(self) -> str:
        """What sites must agree on beside the classes, however they scale the pixels. It is empty for most."""
        return "" if self.levels is None and self.labels is None else repr((self.levels, self.labels))

    def signature(self) -> str:
        return super().signature() + self.meaning()

    def state_dict(self) -> dict[str, Any]:
        levels = None if self.levels is None else list(self.levels)
        return super().state_dict() | {"levels": levels, "labels": self.labels, "edition": self.edition}

    @classmethod
    def from_state_dict(cls, state: dict[str, Any]) -> Self:
        levels = tuple(state["levels"]) if state.get("levels") else None
        plain = super().from_state_dict(state)
        return replace(plain, levels=levels, labels=state.get("labels"), edition=state.get("edition", 1))
