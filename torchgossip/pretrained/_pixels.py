"""Images as a model's own processor prepares them."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset, Subset

from torchgossip.data import inspection
from torchgossip.data.encoders import ArrayEncoder, ImageEncoder, as_pictures
from torchgossip.pretrained._files import Base
from torchgossip.pretrained._libraries import LOCAL, loading

_WHITES = (1, 16, 255, 4095, 65535)
_SAMPLED = 256
_KEPT_BYTES = 2**29  # of each split


class Pixels:
    """With a `size`, images are scaled and cropped to that square, in place of the model's own.

    Attributes:
        settings: what the model's config must hold, so that an exported model prepares images alike.
    """

    def __init__(self, base: Base, config: Any, size: int | None) -> None:
        self.settings: dict[str, Any] = {}
        own = getattr(config, "pretrained_cfg", None)  # timm's
        if size is not None and own is not None:
            if own.get("fixed_input_size") and own["input_size"][-1] != size:
                raise ValueError(f"{base.name} takes {own['input_size'][-1]} pixels only. Remove model.image_size.")
            sized = {"input_size": [own["input_size"][0], size, size], "crop_pct": 1.0}
            self.settings = {"pretrained_cfg": {k: v for k, v in own.items() if not k.startswith("test_")} | sized}
        with loading(f"the image processor of {base.name}"):
            from transformers import AutoImageProcessor

            self.processor = AutoImageProcessor.from_pretrained(base.folder, **LOCAL)
            if self.settings:
                self.processor = type(self.processor)(**self.settings)
            elif size is not None:
                sides = {key: self.processor.to_dict().get(key) for key in ("size", "crop_size")}
                sizes: Any = {key: {side: size for side in old if old[side]} for key, old in sides.items() if old}
                self.processor = AutoImageProcessor.from_pretrained(base.folder, **sizes, **LOCAL)

    def __call__(self, pictures: Sequence[Any]) -> Tensor:
        if any(picture.mode == "F" for picture in pictures):
            return torch.cat([self._processed(self._graded(picture)) for picture in pictures])
        return self._processed(list(pictures))

    def _processed(self, images: Any) -> Tensor:
        return self.processor(images=images, return_tensors="pt")["pixel_values"]

    def _graded(self, picture: Any) -> Any:
        """A picture of floats keeps its fine greys, unless the processor works on Pillow's images of bytes."""
        if picture.mode != "F":
            return picture
        values = torch.from_numpy(np.array(picture)).expand(3, -1, -1)
        if hasattr(self.processor, "val_transforms"):  # timm's take a tensor for scaled already
            return values / 255
        if getattr(self.processor, "backend", None) == "torchvision":
            return values
        return from_array(values, 255)


class Processed(Dataset[tuple[Tensor, Tensor]]):
    """Each image is processed when it is first read, and kept while there is room."""

    def __init__(self, source: Any, encoder: ArrayEncoder, white: int | None, pixels: Pixels) -> None:
        self._picture, is_fixed = _reader(source, encoder, white)
        self._pixels, self._room = pixels, _KEPT_BYTES * is_fixed
        self._kept: dict[int, Tensor] = {}
        self.targets: Any = inspection.labels(source)

    def __len__(self) -> int:
        return len(self.targets)

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        if (image := self._kept.get(index := int(index))) is None:
            image = self._pixels([self._picture(index)])[0]
            if image.nbytes <= self._room:
                self._kept[index], self._room = image, self._room - image.nbytes
        return image, self.targets[index]


def white_of(train: Any, encoder: ArrayEncoder) -> int:
    """The value of a white pixel in these arrays: the least of the usual ones that no pixel exceeds."""
    if len(encoder.shape) != 3 or encoder.shape[0] not in (1, 3):
        raise ValueError(f"The model takes images, and a sample is {list(encoder.shape)}. Give it grey or RGB images.")
    rows = range(0, len(train), -(-len(train) // _SAMPLED))
    low, high = encoder.unscaled(torch.stack([train[row][0] for row in rows])).aminmax()
    white = next((white for white in _WHITES if high <= white * 1.001), None)
    if white is None or low < -0.001 * white:
        raise ValueError(
            f"The images' pixels run from {low:.3g} to {high:.3g}. The model scales them itself, so store them from "
            "0 to 255, or from 0 to 1."
        )
    return white


def from_array(image: Any, white: int) -> Any:
    """`[channels, height, width]` as a PIL image."""
    pixels = (np.asarray(image, np.float32) * (255 / white)).round().clip(0, 255).astype(np.uint8)
    return as_pictures([pixels[0] if len(pixels) == 1 else pixels.transpose(1, 2, 0)])[0]


def _files(folder: Any) -> list[tuple[str, int]]:
    if not isinstance(folder, Subset):
        return folder.samples
    whole = _files(folder.dataset)
    return [whole[i] for i in folder.indices]


def _reader(source: Any, encoder: ArrayEncoder, white: int | None) -> tuple[Callable[[int], Any], bool]:
    """From a sample's number to its picture, and whether that is the same each time."""
    if white is not None:
        return lambda i: from_array(encoder.unscaled(source[i][0]).numpy(), white), inspection.is_plain_tensors(source)
    assert isinstance(encoder, ImageEncoder)
    files = _files(source)
    return lambda i: encoder.pictures([files[i][0]], upright=True)[0], True
