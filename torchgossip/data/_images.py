"""A folder of images, read as they are needed."""

import os
from pathlib import Path
from typing import Any

import torch
from torch.utils.data import Subset

from torchgossip.data.preparation import Splits, Standardise, split_rows
from torchgossip.support import checks

_SAMPLED = 512  # images behind the mean and the standard deviation


def image_folder(root: str | os.PathLike[str], size: int = 32, test_fraction: float = 0.2) -> Splits:
    """Images in `root/<class>/`, or in `root/train/<class>/` and `root/test/<class>/` (or `val`).

    Each is converted to RGB, scaled, and cropped to `size` × `size` about its centre.
    """
    from torchvision.transforms import CenterCrop, Compose, PILToTensor, Resize

    root = Path(root).expanduser()
    load = Compose([Resize(checks.count("size", size, 1)), CenterCrop(size), PILToTensor()])
    held_out = next((root / name for name in ("test", "val", "valid") if (root / name).is_dir()), None)
    parts: tuple[Any, Any]
    if (root / "train").is_dir() and held_out is not None:
        train, test = folders = _open(root / "train", load), _open(held_out, load)
        if unknown := sorted(set(test.classes) - set(train.classes)):
            raise ValueError(f"{held_out} has classes that train lacks: {checks.some(unknown)}. Remove them.")
        test.samples = [(path, train.class_to_idx[test.classes[label]]) for path, label in test.samples]
        test.targets = [label for _, label in test.samples]
        parts = train, test
    else:
        nested = [path.name for path in root.glob("*") if _is_class(path)] == ["train"]
        whole = _open(root / "train" if nested else root, load)
        train_rows, test_rows = split_rows(len(whole), test_fraction)
        folders, parts = (whole, whole), (Subset(whole, train_rows), Subset(whole, test_rows))
    sampled = range(0, len(parts[0]), -(-len(parts[0]) // _SAMPLED))
    standardise = Standardise.fit(torch.stack([parts[0][i][0] for i in sampled]).numpy())
    for folder in folders:
        folder.transform = Compose([load, standardise])
    return parts


def _open(root: Path, transform: Any) -> Any:
    from torchvision.datasets import ImageFolder, folder

    class Visible(ImageFolder):
        def find_classes(self, directory: str) -> tuple[list[str], dict[str, int]]:
            classes = sorted(path.name for path in Path(directory).iterdir() if _is_class(path))
            return classes, {name: i for i, name in enumerate(classes)}

    def is_image(path: str) -> bool:
        return folder.is_image_file(path) and not Path(path).name.startswith(".")

    try:
        return Visible(root, transform, loader=_read, is_valid_file=is_image)
    except (OSError, ValueError) as error:
        raise ValueError(f"Cannot read images from {root}: {error} Give it one folder of images per class.") from error


def _is_class(path: Path) -> bool:
    return path.is_dir() and not path.name.startswith((".", "__"))


def _read(path: str) -> Any:
    from torchvision.datasets.folder import pil_loader

    try:
        return pil_loader(path)
    except OSError as error:
        raise ValueError(f"Cannot read the image {path} ({error}). Repair or replace it.") from error
