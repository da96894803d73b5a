"""Classes and sites by the folders that the images are in."""

import warnings
from collections import Counter, defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from torchgossip.data.encoders import Decoder
from torchgossip.data.images import _splits
from torchgossip.data.images._found import Found, composed, numbered, position
from torchgossip.data.images._splits import Folder, Place
from torchgossip.support import checks

_LEVELS = ("class", "site", "together", "any")
_NO_CLASSES = "Give it one folder of images per class, or name a table of their labels in data.table."


def levels_of(layout: str) -> list[str]:
    levels = [checks.choice("each part of data.layout", part, _LEVELS) for part in str(layout).strip("/").split("/")]
    if "class" not in levels or any(levels.count(level) > 1 for level in _LEVELS[:3]):
        raise ValueError(f"data.layout is {layout}. Name the class once, as in class, site/class or class/site.")
    return levels


def find(root: Path, images: list[Path], levels: list[str] | None, known: list[Any] | None) -> Found:
    """`levels` say what the folders at each depth are, and `known` are an encoder's classes."""
    folders = [tuple(map(composed, path.parts[len(root.parts) : -1])) for path in images]
    counts = Counter(folders)
    places = _unwrapped(_splits.places(counts), known)
    training = Counter[Folder]()
    for folder, place in places.items():
        if place.kind == "train":
            training[place.rest] += counts[folder]
    if not training:
        raise ValueError(
            "it has folders to test on, and none to train on. Name that one train, or give it as data.root."
        )
    levels = levels or _guessed(training, known)
    roles = {folder: dict(zip(levels, place.rest, strict=False)) for folder, place in places.items()}
    classed = {folder: roles[folder]["class"] for folder in places if len(places[folder].rest) >= len(levels)}
    classes = known or sorted({name for folder, name in classed.items() if places[folder].kind == "train"})
    if len(classes) < 2:
        raise ValueError(f"it has {f'one class, {classes[0]}' if classes else 'no classes'}. {_NO_CLASSES}")

    # A folder such as test/unknown has no labels.
    fitting = [places[folder] for folder, name in classed.items() if position(name, classes) is not None]
    tests = _splits.chosen(fitting)
    used = {folder for folder in classed if places[folder].kind == "train" or places[folder].folder in tests}
    if not any(places[folder].kind == "train" for folder in used):
        raise ValueError(f"no image to train on lies in folders {'/'.join(levels)}. Set data.layout.")
    spare = {place.folder for place in fitting if place.kind in _splits.HELD_OUT} - tests
    _warn_of_unused({folder: n for folder, n in counts.items() if folder not in used}, places, spare, root)

    rows = sorted((row for row, folder in enumerate(folders) if folder in used), key=lambda row: classed[folders[row]])
    kept = [folders[row] for row in rows]
    found = Found(
        [images[row] for row in rows],
        numbered([classed[folder] for folder in kept], classes, "the encoder" if known else "train"),
        np.array([places[folder].kind != "train" for folder in kept]),
        Decoder(classes=list(classes)),
    )
    if "site" in levels:
        found.sites = np.array([roles[folder]["site"] for folder in kept])
    if "together" in levels:
        found.units = np.array([f"{roles[folder].get('site', '')}/{roles[folder]['together']}" for folder in kept])
    for key, splits in {"Held out": tests, "Left out": spare}.items():
        if splits:
            found.lines[key] = checks.some(sorted("/".join(folder) for folder in splits), 4)
    return found


def _unwrapped(places: dict[Folder, Place], known: list[Any] | None) -> dict[Folder, Place]:
    """Without the depths at which all folders have one name, as that of an archive or of `images`."""
    depth = 0
    while True:
        training = [place.rest for place in places.values() if place.kind == "train" and len(place.rest) > depth]
        if all(len(rest) == depth + 1 for rest in training):
            return places
        name = training[0][depth]
        if any(rest[depth] != name for rest in training) or position(name, known or []) is not None:
            depth += 1
            continue
        for folder, place in places.items():
            if place.rest[depth : depth + 1] == (name,):
                places[folder] = place._replace(rest=place.rest[:depth] + place.rest[depth + 1 :])


def _guessed(training: Counter[Folder], known: list[Any] | None) -> list[str]:
    """Where the same names recur within different folders, those folders are sites."""
    outer: dict[str, set[str]] = defaultdict(set)
    for folder in training:
        if len(folder) > 1:
            outer[folder[1]].add(folder[0])
    if known:
        is_outer = any(position(folder[0], known) is not None for folder in training if folder)
        is_inner = any(position(name, known) is not None for name in outer)
        return ["site", "class"] if is_inner and not is_outer else ["class"]
    recurring = sum(count for folder, count in training.items() if len(folder) > 1 and len(outer[folder[1]]) > 1)
    if len(outer) < 2 or 3 * recurring < training.total():
        return ["class"]
    sites = sorted(set().union(*outer.values()))
    warnings.warn(
        f"The folders {checks.some(sites, 4)} are taken for sites, and {checks.some(sorted(outer), 4)} within them for "
        "classes. Set data.layout=site/class if that is right, and otherwise class/site or class.",
        stacklevel=2,
    )
    return ["site", "class"]


def _warn_of_unused(counts: dict[Folder, int], places: dict[Folder, Place], spare: set[Folder], root: Path) -> None:
    unused = {folder: count for folder, count in counts.items() if places[folder].folder not in spare}
    if unused:
        where = checks.some(sorted("/".join(folder) or str(root) for folder in unused), 3)
        warnings.warn(
            f"{sum(unused.values()):,} of the images are in no folder of a class, and are left out: those in {where}.",
            stacklevel=2,
        )


def as_before_edition_3(root: Path, known: list[Any] | None) -> Found:
    """Each folder is a class, in the root or in train and test, and torchvision says what an image is."""
    from torchvision.datasets import folder

    def visible(parent: Path) -> list[str]:
        return sorted(path.name for path in parent.iterdir() if path.is_dir() and not path.name.startswith((".", "__")))

    def is_image(path: str) -> bool:
        return folder.is_image_file(path) and not Path(path).name.startswith(".")

    held_out = [root / name for name in ("test", "val", "valid") if (root / name).is_dir()][:1]
    parts = [root / "train" if visible(root) == ["train"] else root]
    if (root / "train").is_dir() and held_out:
        parts = [root / "train", *held_out]
    samples = []
    for part in parts:
        names = visible(part)
        try:
            listed = folder.make_dataset(part, {name: i for i, name in enumerate(names)}, is_valid_file=is_image)
        except (OSError, ValueError) as error:
            raise ValueError(f"{error} Give it one folder of images per class.") from error
        samples += [(Path(path), names[number], part != parts[0]) for path, number in listed]
    paths, named, tested = map(list, zip(*samples, strict=True))
    classes = known or visible(parts[0])
    targets = numbered(named, classes, "the encoder" if known else "train")
    return Found(paths, targets, np.array(tested), Decoder(classes=list(classes)))
