"""Well-known datasets."""

import contextlib
import gzip
import importlib.util
import math
import os
import shutil
import zlib
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.utils.data import TensorDataset

from torchgossip.data._downloads import FAILURES, download_into, fetch, install, unpack
from torchgossip.data.encoders import ArrayEncoder, Decoder, padded
from torchgossip.data.preparation import Splits, Standardise, Transformed, encoded_by, to_tensor
from torchgossip.data.splitting import split_rows
from torchgossip.support import checks

Root = str | os.PathLike[str]

_DIGITS_FILE = "datasets/data/digits.csv.gz"
_IDX_FILES = (
    "train-images-idx3-ubyte",
    "train-labels-idx1-ubyte",
    "t10k-images-idx3-ubyte",
    "t10k-labels-idx1-ubyte",
)


def digits() -> Splits:
    """scikit-learn's 1,797 handwritten 8×8 digits, of which a fixed fifth is held out. No download."""
    images, labels = _read_digits()
    train, test = split_rows(len(labels), 0.2)
    return _in_memory(images[train], labels[train], images[test], labels[test])


def _read_digits() -> tuple[np.ndarray, np.ndarray]:
    """From scikit-learn's own file where it is found, since importing the package takes far longer."""
    package = importlib.util.find_spec("sklearn")
    if package and package.origin:
        with contextlib.suppress(OSError, ValueError):
            table = np.loadtxt(Path(package.origin).parent / _DIGITS_FILE, delimiter=",").reshape(1797, 65)
            return table[:, :-1].reshape(-1, 8, 8), table[:, -1].astype(int)
    from sklearn.datasets import load_digits

    data = load_digits()
    return data.images, data.target


def mnist(
    root: Root = "datasets",
    download: bool = True,
    samples: int | None = None,
    test_samples: int | None = None,
    padding: int | None = None,
) -> Splits:
    """Handwritten digits of 28 × 28 pixels.

    Args:
        root: torchvision's download folder, or a plain folder of the four IDX files, gzipped or not.
        samples, test_samples: only the first so many images of each part.
        padding: black pixels on each side of an image.
    """
    return _idx_dataset("MNIST", Path(root).expanduser(), download, samples, test_samples, padding)


def fashion_mnist(
    root: Root = "datasets",
    download: bool = True,
    samples: int | None = None,
    test_samples: int | None = None,
    padding: int | None = None,
) -> Splits:
    """As `mnist`, with clothes."""
    return _idx_dataset("FashionMNIST", Path(root).expanduser(), download, samples, test_samples, padding)


def cifar10(root: Root = "datasets", download: bool = True, augment: bool = True) -> Splits:
    """With `augment`, training images are padded by 4, cropped at random, and flipped half of the time."""
    return _cifar("CIFAR10", Path(root).expanduser(), download, augment)


def cifar100(root: Root = "datasets", download: bool = True, augment: bool = True) -> Splits:
    """As `cifar10`."""
    return _cifar("CIFAR100", Path(root).expanduser(), download, augment)


def _in_memory(x: np.ndarray, y: np.ndarray, test_x: np.ndarray, test_y: np.ndarray, padding: int = 0) -> Splits:
    x, test_x = (padded(images[:, None] if images.ndim == 3 else images, padding) for images in (x, test_x))
    encoder = _encoder(x, y, padding)
    train = TensorDataset(encoder.scaled(to_tensor(x)), to_tensor(y).long())
    return encoded_by(encoder, train, TensorDataset(encoder.scaled(to_tensor(test_x)), to_tensor(test_y).long()))


def _encoder(x: np.ndarray, y: Any, padding: int = 0) -> ArrayEncoder:
    return ArrayEncoder(x.shape[1:], Standardise.fit(x), Decoder(classes=[*range(int(np.max(y)) + 1)]), padding)


def _idx_dataset(
    name: str, root: Path, download: bool, samples: int | None, test_samples: int | None, padding: int | None
) -> Splits:
    train, test = (
        slice(None if count is None else checks.count(key, count, 1))
        for key, count in (("samples", samples), ("test_samples", test_samples))
    )
    padding = checks.count("padding", padding or 0)
    checks.flag("download", download)
    raw = root / name / "raw"
    arrays, damage = None, None
    try:
        arrays = _read_idx_folder(raw)
    except ValueError as error:  # a download that was cut off
        damage = error
    if (arrays := arrays or _read_idx_folder(root)) is None:
        missing = [file for file in _IDX_FILES if not _find(root, file)]
        remedy = f"Put {', '.join(missing)} (gzipped or not) in {root}, or set data.root to their folder."
        if len(missing) < len(_IDX_FILES):
            raise ValueError(f"{root} holds only part of {name}. {remedy}")
        if not download:
            raise damage or ValueError(f"{name} is not in {root}, and downloading is off. {remedy}")
        arrays = fetch(name, root, remedy, lambda: _read_idx_folder(raw), partial(_download_idx, name, raw))
    x, y, test_x, test_y = arrays
    return _in_memory(x[train], y[train], test_x[test], test_y[test], padding)


def _download_idx(name: str, raw: Path, staged: Path) -> None:
    import torchvision

    download_into(staged, getattr(torchvision.datasets, name))
    install(staged / name / "raw", raw)


def _read_idx_folder(folder: Path) -> list[np.ndarray] | None:
    """The four arrays, or `None` if a file is missing."""
    found = [_find(folder, file) for file in _IDX_FILES]
    if not all(found):
        return None
    x, y, test_x, test_y = arrays = [_read_any(paths) for paths in found]
    if (x.ndim, y.ndim) != (3, 1) or y.shape != x.shape[:1] or test_x.shape != (*test_y.shape, *x.shape[1:]):
        raise ValueError(f"The images and labels in {folder} do not match. Fetch the four files again.")
    return arrays


def _find(folder: Path, file: str) -> list[Path]:
    names = [stem + suffix for stem in (file, file.replace("-idx", ".idx")) for suffix in ("", ".gz")]
    return [folder / name for name in names if (folder / name).is_file()]


def _read_any(copies: list[Path]) -> np.ndarray:
    """If unpacking was cut off, the gzipped copy is still whole."""
    for path in copies[:-1]:
        with contextlib.suppress(ValueError):
            return _read_idx(path)
    return _read_idx(copies[-1])


def _read_idx(path: Path) -> np.ndarray:
    try:
        data = path.read_bytes()
        data = gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data
        if len(data) < 8 or data[:3] != b"\0\0\x08":
            raise ValueError("it does not start like one")
        shape = np.frombuffer(data, ">u4", data[3], 4).tolist()
        if len(data) != 4 + 4 * len(shape) + math.prod(shape):
            raise ValueError("its length does not match its header")
        return np.frombuffer(data, np.uint8, offset=4 + 4 * len(shape)).reshape(shape)
    except (ValueError, EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise ValueError(f"{path} is not a whole IDX file ({error}). Fetch it again.") from error


def _cifar(name: str, root: Path, download: bool, augment: bool) -> Splits:
    import torchvision
    from torchvision.transforms import v2

    train, test = _cifar_parts(getattr(torchvision.datasets, name), root, checks.flag("download", download))
    x, test_x = train.data.transpose(0, 3, 1, 2), test.data.transpose(0, 3, 1, 2)
    if not checks.flag("augment", augment):
        return _in_memory(x, np.array(train.targets), test_x, np.array(test.targets))
    encoder = _encoder(x, train.targets)
    crop, flip = v2.RandomCrop(32, padding=4), v2.RandomHorizontalFlip()
    return encoded_by(
        encoder,
        Transformed(x, torch.tensor(train.targets), torchvision.transforms.Compose([crop, flip, encoder.scaled])),
        TensorDataset(encoder.scaled(to_tensor(test_x)), torch.tensor(test.targets)),
    )


def _cifar_parts(source: Any, root: Path, download: bool) -> list[Any]:
    """From the unpacked folder, or else from the archive, or else from a download. The archive is only ever read."""
    name, archive = source.__name__, root / source.filename
    remedy = f"Put {source.filename} from {source.url} in {root}, or set data.root to its folder."

    def read() -> list[Any] | None:
        with contextlib.suppress(RuntimeError):
            return [source(root, train=train) for train in (True, False)]
        return None

    def gather(staged: Path) -> None:
        if not (archive.is_file() and _unpacks(source, archive, staged)):
            if not download:
                raise ValueError(f"{archive} is damaged or not {name}, and downloading is off. {remedy}")
            download_into(staged, source)
            if (staged / archive.name).is_file() and not archive.exists():
                (staged / archive.name).replace(archive)
        install(staged / source.base_folder, root / source.base_folder)

    if parts := read():
        return parts
    if not (download or archive.is_file()):
        raise ValueError(f"{name} is not in {root}, and downloading is off. {remedy}")
    return fetch(name, root, remedy, read, gather, "the download" if download else "unpacking")


def _unpacks(source: Any, archive: Path, staged: Path) -> bool:
    """Whether the archive gives files that pass torchvision's checksums."""
    try:
        unpack(archive, staged / source.base_folder)
        source(staged, train=False)
    except FAILURES as error:
        if getattr(error, "errno", None):  # the disk's fault, and not the archive's
            raise
        shutil.rmtree(staged / source.base_folder)
        return False
    return True
