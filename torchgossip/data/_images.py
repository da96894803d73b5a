"""A folder of images, read as they are needed."""

import os
from pathlib import Path
from typing import Any

import torch
from torch.utils.data import Subset

from torchgossip.data.preparation import Splits, Standardise
from torchgossip.data.splitting import split_rows
from torchgossip.support import checks

_SAMPLED = 512  # images behind the mean and the standard deviation


def image_folder(root: str | os.PathLike[str], size: int = 32, test_fraction: float = 0.2) -> Splits:
    """Images in `root/<class>/`, or in `root/train/<class>/` and `root/test/<class>/` (or `val`).

    Each is converted to RGB, scaled, and cropped to `size` × `size` about its centre.
    """
    from torchvision.transforms import CenterCrop, Compose, PILToTensor, Resize

    from torchgossip.data._image_files import VisibleImages, class_names

    root = Path(root).expanduser()
    load = Compose([Resize(checks.count("size", size, 1)), CenterCrop(size), PILToTensor()])
    held_out = next((root / name for name in ("test", "val", "valid") if (root / name).is_dir()), None)
    parts: tuple[Any, Any]
    if (root / "train").is_dir() and held_out is not None:
        train, test = folders = VisibleImages(root / "train", load), VisibleImages(held_out, load)
        if unknown := sorted(set(test.classes) - set(train.classes)):
            raise ValueError(f"{held_out} has classes that train lacks: {checks.some(unknown)}. Remove them.")
        test.samples = [(path, train.class_to_idx[test.classes[label]]) for path, label in test.samples]
        test.targets = [label for _, label in test.samples]
        parts = train, test
    else:
        nested = root.is_dir() and class_names(root) == ["train"]
        whole = VisibleImages(root / "train" if nested else root, load)
        train_rows, test_rows = split_rows(len(whole), test_fraction)
        folders, parts = (whole, whole), (Subset(whole, train_rows), Subset(whole, test_rows))
    sampled = range(0, len(parts[0]), -(-len(parts[0]) // _SAMPLED))
    standardise = Standardise.fit(torch.stack([parts[0][i][0] for i in sampled]).numpy())
    for folder in folders:
        folder.transform = Compose([load, standardise])
    return parts
