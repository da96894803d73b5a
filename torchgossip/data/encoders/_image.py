"""The encoder of samples that are image files."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchgossip.data.encoders._array import ArrayEncoder

_BATCH = 64


class ImageEncoder(ArrayEncoder):
    """Raw inputs are paths, PIL images or arrays of bytes `[H, W]` or `[H, W, 3]`: one of them, or a list."""

    kind: ClassVar[str] = "images"

    def batches(self, inputs: Any) -> Iterator[Tensor]:
        images = listed(inputs)
        return (self.encode(images[start : start + _BATCH]) for start in range(0, len(images), _BATCH))

    def samples(self, inputs: Any) -> np.ndarray:
        return torch.stack([*map(self.cropped, as_pictures(inputs))]).numpy()

    def cropped(self, picture: Any) -> Tensor:
        """Scaled, and cropped about its centre."""
        from torchvision.transforms import functional

        side = self.shape[-1]
        return functional.pil_to_tensor(functional.center_crop(functional.resize(picture, side), side))


def listed(inputs: Any) -> list[Any]:
    """The images one by one, still unread."""
    if isinstance(inputs, np.ndarray | Tensor) and inputs.dtype in (np.uint8, torch.uint8):
        is_one = inputs.ndim == 2 or (inputs.ndim == 3 and inputs.shape[-1] in (3, 4))
        return [inputs] if is_one else list(inputs)
    return [inputs] if isinstance(inputs, str | os.PathLike) or hasattr(inputs, "convert") else list(inputs)


def as_pictures(inputs: Any, upright: bool = False) -> list[Any]:
    """As PIL images in RGB. With `upright`, a photograph is turned as its camera noted."""
    from PIL import Image, ImageOps

    def rgb(picture: Any) -> Any:
        return (ImageOps.exif_transpose(picture) if upright else picture).convert("RGB")

    def read(image: Any) -> Any:
        if isinstance(image, str | os.PathLike):
            try:
                with Image.open(Path(image).expanduser()) as picture:
                    return rgb(picture)
            except OSError as error:
                raise ValueError(f"Cannot read the image {image} ({error}). Repair or replace it.") from error
        if isinstance(image, Image.Image):
            return rgb(image)
        pixels = np.asarray(image)
        if pixels.dtype != np.uint8 or not (pixels.ndim == 2 or (pixels.ndim == 3 and pixels.shape[2] in (3, 4))):
            raise ValueError(
                f"An image is {pixels.dtype} {list(pixels.shape)}. Give paths, PIL images, or arrays of bytes "
                "[height, width] or [height, width, 3]."
            )
        return rgb(Image.fromarray(pixels))

    return [read(image) for image in listed(inputs)]
