"""A folder of images, read as they are needed."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchgossip.data import fitting
from torchgossip.data.encoders import ImageEncoder, Levels
from torchgossip.data.images import _checking, _folders, _splits, _tables
from torchgossip.data.images._found import Found, ImageFiles
from torchgossip.data.images._tables import Columns
from torchgossip.data.preparation import Splits, Standardise, encoded_by, to_tensor
from torchgossip.data.splitting import hold_out, part_of
from torchgossip.files import edition, folders, refusals
from torchgossip.support import checks

_SAMPLED = 512  # images behind the mean and the standard deviation
_COMPARED = 64  # with an encoder's
_SIZE = 32

PathLike = str | os.PathLike[str]


def image_folder(
    root: PathLike,
    size: int = _SIZE,
    test_fraction: float = 0.2,
    *,
    encoder: ImageEncoder | None = None,
    layout: str | None = None,
    table: PathLike | None = None,
    target: str | Sequence[str] | None = None,
    group: str | None = None,
    together: str | None = None,
    task: str | None = None,
    levels: Sequence[float] | None = None,
) -> Splits:
    """Images in a folder for each class, or with a table of their labels. Folders of splits and sites are recognised.

    Every file is checked once. Both datasets have an `encoder`, and `groups` if there are sites.

    Args:
        root: the folder, or a table whose paths start beside it.
        size: the side that images are scaled and cropped to, about their centre.
        test_fraction: of each class and site, held out if there is no folder to test on.
        encoder: another folder's, whose size, scaling and class numbers this one gets.
        layout: what the folders at each depth are, such as site/class, class/site or class/together.
        table: with a row for each image. By default any `metadata.csv`, `.jsonl` or `.parquet` in the folder.
        target: the table's column of labels, or several. By default, `label`.
        group: the table's column of sites.
        together: a column such as the patient, whose images are all held out or none is.
        task: classification, regression or multi_label, where the target leaves doubt.
        levels: the values of black and white in images of 16 bits or floats. By default, round ones that hold all.
    """
    root, side = Path(root).expanduser(), checks.count("size", size, 1)
    window = None if levels is None else _checked(levels)
    if encoder is not None:
        _require_alike(encoder, side, window)
    with refusals.prefixed(f"Cannot read images from {root}"):
        found = _find(root, layout, table, Columns(target, group, together, task), encoder)
        train, test = _parts(found, test_fraction)
        seen = _checking.check(found.paths) if edition.since(3) else []
        if encoder is None:
            encoder = _fitted(found, train, side, window or _checking.levels_of(seen))
        else:
            _compare(found, train, seen, encoder)
        _checking.warn_of_misfits(seen, encoder.levels or (0, 65535), may_clip=window is not None)
    if found.sites is not None:
        sites = np.unique(found.sites)
        found.lines["Sites"] = f"{len(sites):,} ({checks.some(sites)})"
    encoder = replace(encoder, lines=found.lines)
    if found.tested.any():
        return ImageFiles(found, train, encoder), ImageFiles(found, test, encoder)
    whole = ImageFiles(found, np.arange(len(found.paths)), encoder)
    return encoded_by(encoder, part_of(whole, train), part_of(whole, test))


def _checked(levels: Any) -> Levels:
    are_numbers = isinstance(levels, Sequence) and all(isinstance(level, int | float) for level in levels)
    if not (are_numbers and len(levels) == 2 and -np.inf < levels[0] < levels[1] < np.inf):
        raise ValueError(f"data.levels is {levels!r}. Give the values of black and of white, as in [0,4095].")
    return float(levels[0]), float(levels[1])


def _require_alike(encoder: Any, side: int, levels: Levels | None) -> None:
    if not isinstance(encoder, ImageEncoder):
        raise ValueError("The encoder is not one of image files. Take it from a run with data=image_folder.")
    if side not in (_SIZE, encoder.shape[-1]):
        fitting.overruled(f"data.size is {side}, and the encoder's is {encoder.shape[-1]}")
    if levels not in (None, encoder.levels):
        fitting.overruled(f"data.levels is {levels}, and the encoder's are {encoder.levels}")


def _find(root: Path, layout: str | None, table: PathLike | None, columns: Columns, encoder: Any) -> Found:
    known = encoder and encoder.classes
    if root.is_file() and table is None and root.suffix.lower() in _tables.SUFFIXES:
        root, table = root.parent, root
    if not root.is_dir():
        raise ValueError("it is no folder. Check data.root, and unpack an archive first.")
    asked = [name for name, value in (vars(columns) | {"table": table}).items() if value is not None]
    if layout is not None and asked:
        raise ValueError(
            f"data.layout takes the classes from folders, and data.{asked[0]} from a table. Leave one out."
        )
    if not (edition.since(3) or layout or asked):
        return _folders.as_before_edition_3(root, known)

    files, empty = folders.walk(root)
    images, unread = [path for path in files if folders.is_image(path)], folders.unread(files)
    if not images and table is None:
        raise ValueError(f"it holds no images. {unread or 'Check data.root.'}")
    if unread:
        warnings.warn(unread, stacklevel=2)
    tables = [] if layout else _label_tables(root, files, images, table, bool(asked))
    if tables:
        return _tables.find(root, images, tables, columns, encoder)
    if encoder is not None and not known:
        raise ValueError("the encoder's target is no class, so folders cannot give it. Name a table in data.table.")
    found = _folders.find(root, images, None if layout is None else _folders.levels_of(layout), known)
    if empty and not known:
        warnings.warn(f"These folders are empty, and give no class: {checks.some(empty, 3)}.", stacklevel=2)
    return found


def _label_tables(root: Path, files: list[Path], images: list[Path], named: Any, is_needed: bool) -> list[Path]:
    """The one that is named, else those called metadata, else the only one where folders cannot be the classes."""
    if named is not None:
        return [root / named if (root / named).is_file() else Path(named).expanduser()]
    stems = {path.with_suffix("") for path in images}  # a file beside an image, of the same name, is a note on it
    tables = [path for path in files if path.suffix.lower() in _tables.SUFFIXES and path.with_suffix("") not in stems]
    usual = [path for path in tables if path.stem.lower() == "metadata" and path.suffix.lower() != ".json"]
    if usual:
        return usual
    places = _splits.places(path.parts[len(root.parts) : -1] for path in images)
    is_flat = len({place.rest for place in places.values() if place.kind == "train"}) < 2
    if (is_needed or is_flat) and len(tables) == 1:
        return tables
    if is_needed:
        raise ValueError("data.target, group, together and task are about a table of labels. Name one in data.table.")
    if tables:
        warnings.warn(
            f"The classes are taken from the folders, and not from {checks.some(tables, 3)}. Set data.layout=class if "
            "that is right, or else name the table of labels in data.table.",
            stacklevel=2,
        )
    return []


def _parts(found: Found, test_fraction: float) -> tuple[np.ndarray, np.ndarray]:
    if not found.tested.any():
        return hold_out(
            len(found.paths), test_fraction, targets=found.targets, groups=found.sites, together=found.units
        )
    train, test = np.flatnonzero(~found.tested), np.flatnonzero(found.tested)
    if found.units is not None and len(np.intersect1d(found.units[train], found.units[test])):
        raise ValueError("images that belong together are both trained and tested on. Move them to one side.")
    untested: Any = [] if found.sites is None else np.setdiff1d(found.sites[train], found.sites[test])
    if len(untested):
        warnings.warn(
            f"These sites have no images to test on, and get no score: {checks.some(untested)}.", stacklevel=2
        )
    return train, test


def _some(found: Found, rows: np.ndarray, most: int) -> list[Path]:
    return [found.paths[row] for row in rows[:: -(-len(rows) // most)]]


def _fitted(found: Found, train: np.ndarray, side: int, levels: Levels | None) -> ImageEncoder:
    unscaled = ImageEncoder((3, side, side), None, found.answers, 0, levels, found.labels, edition.current())
    return replace(unscaled, standardise=Standardise.fit(unscaled.samples(_some(found, train, _SAMPLED))))


def _compare(found: Found, train: np.ndarray, seen: list[_checking.Seen], encoder: ImageEncoder) -> None:
    deep = [each.path for each in seen if each.span]
    if deep and encoder.levels is None:
        raise ValueError(
            f"{deep[0]} has more than 8 bits, and the encoder has no scale for such images. Make the encoding with "
            "data.levels, or save the images with 8 bits."
        )
    pixels = encoder.scaled(to_tensor(encoder.samples(_some(found, train, _COMPARED)))).numpy()
    fitting.warn_of_misfit("The images' brightness", pixels.ravel(), samples=len(pixels))
