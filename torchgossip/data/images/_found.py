"""The images that were found, and the dataset that reads them."""

import unicodedata
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor
from torch.utils.data import Dataset

from torchgossip.data.encoders import Decoder, ImageEncoder
from torchgossip.files import spelling
from torchgossip.support import checks


@dataclass
class Found:
    """Each list or array has an entry for each image.

    Attributes:
        targets: class numbers, or a row of quantities or of zeros and ones.
        tested: whether the user has set it aside for testing.
        units: the value of `together`, or None.
        lines: for the banner.
    """

    paths: list[Path]
    targets: np.ndarray
    tested: np.ndarray
    answers: Decoder
    labels: list[Any] | None = None
    sites: np.ndarray | None = None
    units: np.ndarray | None = None
    lines: dict[str, str] = field(default_factory=dict)


class ImageFiles(Dataset[tuple[Tensor, Any]]):
    """Some of the images, each read when it is needed. It has the attributes of torchvision's `ImageFolder`."""

    def __init__(self, found: Found, rows: np.ndarray, encoder: ImageEncoder) -> None:
        targets = found.targets[rows]
        self.targets: list[Any] = targets.tolist() if targets.ndim == 1 else list(targets)
        self.imgs = self.samples = [(str(found.paths[row]), y) for row, y in zip(rows, self.targets, strict=True)]
        self.classes = encoder.classes
        self.class_to_idx = {name: number for number, name in enumerate(encoder.classes or ())}
        self.groups = None if found.sites is None else found.sites[rows]
        self.together = None if found.units is None else found.units[rows]
        self.encoder = encoder

    def __len__(self) -> int:
        return len(self.samples)

    def __getitem__(self, index: int) -> tuple[Tensor, Any]:
        path, target = self.samples[index]
        return self.transform(self.encoder.pictures([path])[0]), target

    def transform(self, picture: Any) -> Tensor:
        return self.encoder.scaled(self.encoder.cropped(picture))


def composed(name: str) -> str:
    """macOS writes an accent as a character of its own."""
    return unicodedata.normalize("NFC", name)


def numbered(names: list[Any], classes: list[Any], whose: str) -> np.ndarray:
    """Each name's position among the classes. Another spelling counts if it fits only one."""
    numbers = {name: position(name, classes) for name in set(names)}
    unknown = sorted(str(name) for name, number in numbers.items() if number is None)
    if unknown:
        raise ValueError(f"it has classes that {whose} lacks: {checks.some(unknown)}. Remove them.")
    return np.array([numbers[name] for name in names], np.int64)


def position(name: Any, classes: list[Any]) -> int | None:
    if name in classes:
        return classes.index(name)
    close = [i for i, other in enumerate(classes) if spelling.loose(str(other)) == spelling.loose(str(name))]
    return close[0] if len(close) == 1 else None
