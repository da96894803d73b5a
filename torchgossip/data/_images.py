"""A folder of images, read as they are needed."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.utils.data import Subset

from torchgossip.data.encoders import Decoder, ImageEncoder
from torchgossip.data.preparation import Splits, Standardise, encoded_by
from torchgossip.data.splitting import hold_out
from torchgossip.support import checks

_SAMPLED = 512  # images behind the mean and the standard deviation


def image_folder(
    root: str | os.PathLike[str], size: int = 32, test_fraction: float = 0.2, *, encoder: ImageEncoder | None = None
) -> Splits:
    """Images in `root/<class>/`, or in `root/train/<class>/` and `root/test/<class>/` (or `val`).

    Each is converted to RGB, scaled, and cropped to `size` × `size` about its centre. With another folder's `encoder`,
    this one gets that one's size, scaling and class numbers.
    """
    from torchvision.transforms import Compose

    from torchgossip.data._image_files import VisibleImages, class_names

    if encoder is not None and not isinstance(encoder, ImageEncoder):
        raise ValueError("The encoder is not one of image files. Take it from a run with data=image_folder.")
    root, side = Path(root).expanduser(), checks.count("size", size, 1)
    crop = (encoder or ImageEncoder((3, side, side))).cropped
    held_out = next((root / name for name in ("test", "val", "valid") if (root / name).is_dir()), None)
    if (root / "train").is_dir() and held_out is not None:
        folders = [VisibleImages(root / "train", crop), VisibleImages(held_out, crop)]
    else:
        folders = [VisibleImages(root / "train" if root.is_dir() and class_names(root) == ["train"] else root, crop)]
    classes = (encoder and encoder.classes) or folders[0].classes
    for folder in folders:
        folder.number_by(classes, "the encoder" if encoder else "train")
    parts: Any = folders
    if len(folders) == 1:
        rows = hold_out(len(folders[0]), test_fraction, targets=np.array(folders[0].targets))
        parts = [Subset(folders[0], part.tolist()) for part in rows]
    if encoder is None:
        sampled = range(0, len(parts[0]), -(-len(parts[0]) // _SAMPLED))
        standardise = Standardise.fit(torch.stack([parts[0][i][0] for i in sampled]).numpy())
        encoder = ImageEncoder((3, side, side), standardise, Decoder(classes=classes))
    for folder in folders:
        folder.transform = Compose([crop, encoder.scaled])
    return encoded_by(encoder, *parts)
