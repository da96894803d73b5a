"""Opening images, whatever their depth, transparency and orientation."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgossip.files import folders

Levels = tuple[float, float]  # the values of black and of white

_LIGHT = 204  # ink that is brighter would hardly show on white


def image_files(folder: str | os.PathLike[str]) -> list[Path]:
    """The images in a folder and below it, sorted by path. `predict` answers for a folder in this order."""
    files, _ = folders.walk(Path(folder).expanduser())
    remark = folders.unread(files)
    if remark:
        warnings.warn(remark, stacklevel=2)
    return [path for path in files if folders.is_image(path)]


def listed(inputs: Any) -> list[Any]:
    """The images one by one, still unread."""
    if isinstance(inputs, np.ndarray | Tensor) and not _holds_names(inputs):
        is_bytes = inputs.dtype in (np.uint8, torch.uint8)
        is_one = inputs.ndim == 2 or (is_bytes and inputs.ndim == 3 and inputs.shape[-1] in (3, 4))
        return [inputs] if is_one else list(inputs)
    if isinstance(inputs, str | os.PathLike):
        return list(image_files(inputs)) if Path(inputs).expanduser().is_dir() else [inputs]
    return [inputs] if hasattr(inputs, "convert") else list(inputs)


def _holds_names(inputs: Any) -> bool:
    return isinstance(inputs, np.ndarray) and inputs.dtype.kind in "OU"


@contextmanager
def opened(image: Any, takes_deep: bool = False) -> Iterator[Any]:
    """A path, a PIL image or an array, as a PIL image. With `takes_deep`, a grey array need not be of bytes."""
    from PIL import Image

    if isinstance(image, Image.Image):
        yield image
    elif isinstance(image, str | os.PathLike):
        try:
            with Image.open(Path(image).expanduser()) as picture:
                yield picture
        except Exception as error:  # each of Pillow's formats fails in a way of its own
            raise ValueError(f"Cannot read the image {image} ({error}). Repair or replace it.") from error
    else:
        yield Image.fromarray(_pixels(np.asarray(image), takes_deep))


def _pixels(array: np.ndarray, takes_deep: bool) -> np.ndarray:
    if array.dtype == np.uint8 and (array.ndim == 2 or (array.ndim == 3 and array.shape[2] in (3, 4))):
        return array
    if takes_deep and array.ndim == 2 and array.dtype.kind in "iuf":
        return array.astype(np.float32)
    raise ValueError(
        f"An image is {array.dtype} {list(array.shape)}. Give paths, PIL images, or arrays of bytes "
        "[height, width] or [height, width, 3]."
    )


def is_deep(picture: Any) -> bool:
    """Whether its pixels are more than a byte."""
    return picture.mode == "F" or picture.mode.startswith("I")


def turned(picture: Any) -> Any:
    """Turned as its camera noted. Where that note is damaged, it stays as it is, as in a viewer."""
    from PIL import ImageOps

    picture.load()
    with warnings.catch_warnings(action="ignore"), suppress(Exception):
        return ImageOps.exif_transpose(picture)
    return picture


def as_seen(picture: Any, levels: Levels | None) -> Any:
    """In RGB, or if it `is_deep` in grey floats from 0 to 255. Converting it to RGB would clip those."""
    from PIL import Image

    if is_deep(picture):
        values = np.asarray(picture, np.float32)
        black, white = levels or (0, 1 if picture.mode == "F" else 65535)
        if levels is None and (values > 1.5 * white).any():
            raise ValueError(f"its pixels reach {np.nanmax(values):g}, and training saw images of 8 bits only")
        return Image.fromarray(np.nan_to_num((values - black) * np.float32(255 / (white - black))).clip(0, 255))
    if not picture.has_transparency_data:
        return picture.convert("RGB")
    picture = picture.convert("RGBA")
    opacity = np.asarray(picture.getchannel("A"), np.float32)
    if not opacity.any():  # the channel is unused
        return picture.convert("RGB")
    is_light = np.average(np.asarray(picture.convert("L")), weights=opacity) > _LIGHT
    ground = Image.new("RGBA", picture.size, "black" if is_light else "white")
    return Image.alpha_composite(ground, picture).convert("RGB")


def as_pictures(inputs: Any, upright: bool = False) -> list[Any]:
    """As Pillow converts them to RGB, which is how editions 1 and 2 read every image."""
    pictures = []
    for image in listed(inputs):
        with opened(image) as picture:
            pictures.append((turned(picture) if upright else picture).convert("RGB"))
    return pictures
