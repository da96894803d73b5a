"""Well-known datasets."""

import contextlib
import gzip
import math
import os
import socket
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.utils.data import TensorDataset

from torchgossip.data.preparation import Splits, Standardise, Transformed, split_rows, to_tensor
from torchgossip.support import checks

Root = str | os.PathLike[str]

_IDX_FILES = (
    "train-images-idx3-ubyte",
    "train-labels-idx1-ubyte",
    "t10k-images-idx3-ubyte",
    "t10k-labels-idx1-ubyte",
)


def digits() -> Splits:
    """scikit-learn's 1,797 handwritten 8×8 digits, of which a fixed fifth is held out. No download."""
    from sklearn.datasets import load_digits

    data = load_digits()
    train, test = split_rows(len(data.target), 0.2)
    return _in_memory(data.images[train], data.target[train], data.images[test], data.target[test])


def mnist(root: Root = "datasets", download: bool = True) -> Splits:
    """`root` is torchvision's download folder, or a plain folder of the four IDX files, gzipped or not."""
    return _idx_dataset("MNIST", Path(root).expanduser(), download)


def fashion_mnist(root: Root = "datasets", download: bool = True) -> Splits:
    """`root` is torchvision's download folder, or a plain folder of the four IDX files, gzipped or not."""
    return _idx_dataset("FashionMNIST", Path(root).expanduser(), download)


def cifar10(root: Root = "datasets", download: bool = True, augment: bool = True) -> Splits:
    """With `augment`, training images are padded by 4, cropped at random, and flipped half of the time."""
    return _cifar("CIFAR10", Path(root).expanduser(), download, augment)


def cifar100(root: Root = "datasets", download: bool = True, augment: bool = True) -> Splits:
    """As `cifar10`."""
    return _cifar("CIFAR100", Path(root).expanduser(), download, augment)


def _in_memory(x: np.ndarray, y: np.ndarray, test_x: np.ndarray, test_y: np.ndarray) -> Splits:
    x, test_x = (images[:, None] if images.ndim == 3 else images for images in (x, test_x))
    standardise = Standardise.fit(x)
    return (
        TensorDataset(standardise(to_tensor(x)), to_tensor(y).long()),
        TensorDataset(standardise(to_tensor(test_x)), to_tensor(test_y).long()),
    )


def _idx_dataset(name: str, root: Path, download: bool) -> Splits:
    def complete() -> list[Path] | None:
        for folder in (root / name / "raw", root):
            if all(paths := [_find(folder, file) for file in _IDX_FILES]):
                return [path for path in paths if path]
        return None

    if (paths := complete()) is None:
        present = [file for file in _IDX_FILES if _find(root, file)]
        missing = ", ".join(file for file in _IDX_FILES if file not in present)
        remedy = f"Put {missing} (gzipped or not) in {root}, or set data.root to their folder."
        if present:
            raise ValueError(f"{root} holds only part of {name}. {remedy}")
        _from_torchvision(name, root, download, remedy)
        paths = complete()
        assert paths is not None
    x, y, test_x, test_y = map(_read_idx, paths)
    if (x.ndim, y.ndim) != (3, 1) or y.shape != x.shape[:1] or test_x.shape != (*test_y.shape, *x.shape[1:]):
        raise ValueError(f"The images and labels in {paths[0].parent} do not match. Fetch the four files again.")
    return _in_memory(x, y, test_x, test_y)


def _find(folder: Path, file: str) -> Path | None:
    names = [stem + suffix for stem in (file, file.replace("-idx", ".idx")) for suffix in ("", ".gz")]
    return next((folder / name for name in names if (folder / name).is_file()), None)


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

    source = getattr(torchvision.datasets, name)
    remedy = f"Put {source.filename} from {source.url} in {root}, or set data.root to its folder."
    train, test = _from_torchvision(name, root, download or (root / source.filename).is_file(), remedy)
    x, test_x = train.data.transpose(0, 3, 1, 2), test.data.transpose(0, 3, 1, 2)
    if not checks.flag("augment", augment):
        return _in_memory(x, np.array(train.targets), test_x, np.array(test.targets))
    standardise = Standardise.fit(x)
    crop, flip = v2.RandomCrop(32, padding=4), v2.RandomHorizontalFlip()
    return (
        Transformed(x, torch.tensor(train.targets), torchvision.transforms.Compose([crop, flip, standardise])),
        TensorDataset(standardise(to_tensor(test_x)), torch.tensor(test.targets)),
    )


def _from_torchvision(name: str, root: Path, download: bool, remedy: str) -> list[Any]:
    import torchvision

    source = getattr(torchvision.datasets, name)
    checks.flag("download", download)
    with contextlib.suppress(RuntimeError):
        return [source(root, train=train) for train in (True, False)]
    if not download:
        raise ValueError(f"{name} is not in {root}, and downloading is off. {remedy}")
    try:
        with _downloading(root / f".{name}.lock"):
            return [source(root, train=train, download=True) for train in (True, False)]
    except (RuntimeError, OSError) as error:
        cause = " ".join(str(error).split())[:160]
        raise ValueError(f"{name} is not in {root}, and the download failed ({cause}). {remedy}") from error


@contextlib.contextmanager
def _downloading(lock: Path) -> Iterator[None]:
    """One process at a time, and with a time-out, which torchvision does not set."""
    from filelock import FileLock

    lock.parent.mkdir(parents=True, exist_ok=True)
    before = socket.getdefaulttimeout()
    socket.setdefaulttimeout(20)
    try:
        with FileLock(lock):
            yield
    finally:
        socket.setdefaulttimeout(before)
