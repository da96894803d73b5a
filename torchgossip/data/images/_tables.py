"""Labels and sites from tables that list the images."""

import os
import re
import warnings
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from torchgossip.data.encoders import Decoder, ImageEncoder
from torchgossip.data.images import _splits
from torchgossip.data.images._found import Found, composed, numbered
from torchgossip.files import headers, refusals, spelling
from torchgossip.support import checks

SUFFIXES = (".csv", ".tsv", ".jsonl", ".json", ".parquet", ".xlsx")

_USUAL_TARGETS = ("label", "labels", "class", "target", "category")
_USUAL_FILES = re.compile("(image|img)?(file)?(name|path|id)?")
_PROBED = 50


@dataclass(frozen=True)
class Columns:
    """As in `torchgossip.data.image_folder`."""

    target: Any
    group: str | None
    together: str | None
    task: str | None


class _Index:
    """Finds the image that a cell means: by its path from the table, or by the end of a path that only one has."""

    def __init__(self, images: list[Path]) -> None:
        self._by_stem: dict[str, list[Path]] = defaultdict(list)
        for path in images:
            self._by_stem[composed(path.stem)].append(path)

    def find(self, cell: str, folder: Path) -> Path | None:
        written = PurePosixPath(cell.strip().replace("\\", "/"))
        if os.path.isfile(folder / written):
            return Path(os.path.normpath(folder / written))
        wanted = [composed(part) for part in written.parts]
        named = {*self._by_stem.get(composed(written.stem), ()), *self._by_stem.get(composed(written.name), ())}
        ends = {path: _shared_end(wanted, path) for path in named}
        # Of a path from another machine, the start may differ. Its own folder may not, as cat/1.png is not dog/1.png.
        best = [path for path, end in ends.items() if end == max(ends.values()) and end >= min(len(wanted), 2)]
        near = [path for path in best if folder in path.parents] or best
        return near[0] if len(near) == 1 else None


def _shared_end(wanted: list[str], path: Path) -> int:
    parts = [composed(part) for part in path.parts]
    if wanted[-1] == composed(path.stem):
        parts[-1] = wanted[-1]
    are_alike = [one == other for one, other in zip(reversed(wanted), reversed(parts), strict=False)]
    return [*are_alike, False].index(False)


def find(root: Path, images: list[Path], tables: list[Path], columns: Columns, encoder: ImageEncoder | None) -> Found:
    import pandas as pd

    from torchgossip.data import tabular

    index, frames, targets = _Index(images), [], []
    paths: list[Path] = []
    homes: list[Path] = []
    marks: list[str | None] = []
    for table in tables:
        with refusals.prefixed(f"in {table}"):
            frame, files, kinds, target = _read(table, columns, index)
        frames.append(frame)
        targets += [target] if target else []
        paths, homes, marks = paths + files, homes + [table.parent] * len(files), marks + kinds
    if not targets:
        raise ValueError(
            f"the labels are not evident among the columns {checks.some(frames[0].columns)} of {tables[0]}. Name "
            "theirs in data.target, or set data.layout=class if the folders are the classes."
        )
    task, target = columns.task or "auto", targets[0]
    if encoder is not None and columns.task is None:
        task = "classification" if encoder.classes else "multi_label" if encoder.labels else "regression"
    whole = frames[0] if len(frames) == 1 else pd.concat(frames, ignore_index=True)
    listing = tabular.listing(whole, target, columns.group, columns.together, task, encoder is not None)
    rows, tested, lines = _split(root, paths, marks, listing.rows)
    kept = listing.rows[rows]
    answers = Decoder(listing.kind, listing.classes)
    found = Found([paths[row] for row in kept], listing.values[rows], tested, answers, listing.labels)
    found.sites = _sites(root, [homes[row] for row in kept]) if listing.sites is None else listing.sites[rows]
    found.units = None if listing.units is None else listing.units[rows]
    source = checks.some((os.path.relpath(table, root) for table in tables), 3)
    found.lines = {"Target": f"{checks.some(target, 4)} in {source}"} | lines
    _check_listed(images, paths)
    return found if encoder is None else _as_encoded(found, encoder)


def _read(table: Path, columns: Columns, index: _Index) -> tuple[Any, list[Path], list[str | None], list[str]]:
    """Its cells, each row's image and the split that the row names, and the target's columns if they are evident."""
    from torchgossip.data import tabular

    frame = tabular.cells(table, tabular.listed(columns.target))
    texts = {name: [cell if isinstance(cell, str) else spelling.text(cell) for cell in frame[name]] for name in frame}
    files = _column_of_files(texts, index, table.parent)
    found = [index.find(cell, table.parent) for cell in texts[files]]
    lost = [
        f"{cell!r} (row {row})" for row, cell, path in zip(frame.index, texts[files], found, strict=True) if not path
    ]
    if lost:
        raise ValueError(f"{len(lost):,} rows name no image, or several: {checks.some(lost, 3)}. Correct their paths.")
    split = headers.find("split", texts)
    marks = [_splits.kind_of(cell) or "other" for cell in texts[split]] if split else []
    others = [name for name in texts if name not in (files, split, columns.group, columns.together)]
    likely = [name for name in (headers.find(name, others) for name in _USUAL_TARGETS) if name] or others
    target = tabular.listed(columns.target) or (likely if len(likely) == 1 else [])
    return frame, [path for path in found if path], [*marks] if "train" in marks else [None] * len(found), target


def _column_of_files(texts: dict[str, list[str]], index: _Index, folder: Path) -> str:
    """Whole names of files come before ids, and a usual name before that of a column such as the masks."""
    merits = {}
    for name, cells in texts.items():
        found = {cell: index.find(cell, folder) for cell in cells[:_PROBED]}
        is_whole = any(path and cell.strip().endswith(path.suffix) for cell, path in found.items())
        if is_whole or 2 * len({*found.values()} - {None}) > len(cells[:_PROBED]):
            merits[name] = is_whole, bool(_USUAL_FILES.fullmatch(spelling.letters(name)))
    best = [name for name in merits if merits[name] == max(merits.values())]
    if len(best) != 1:
        doubt = f"each of {checks.some(best)} names images" if best else "no column names the images"
        raise ValueError(f"{doubt}. Give their paths from {folder}, in one column called file_name.")
    return best[0]


def _folder(root: Path, folder: Path) -> _splits.Folder:
    return folder.relative_to(root).parts if folder.is_relative_to(root) else ()


def _split(
    root: Path, paths: list[Path], marks: list[str | None], labelled: np.ndarray
) -> tuple[np.ndarray, np.ndarray, dict[str, str]]:
    """Which of the labelled rows are used, which of those are for testing, and the banner's lines."""
    folders = [_folder(root, path.parent) for path in paths]
    by_folder = _splits.places(folders)
    places = [by_folder[folders[row]] for row in labelled]
    for i, row in enumerate(labelled):
        mark = marks[row]
        if mark is not None:
            places[i] = _splits.Place(mark, (mark,), ())
    if not any(place.kind == "train" for place in places):
        raise ValueError("all of its labelled images are to test on. List those to train on too.")
    tests = _splits.chosen(places)
    rows = np.flatnonzero([place.kind == "train" or place.folder in tests for place in places])
    spare = {place.folder for place in places if place.kind != "train"} - tests
    named = {"Held out": tests, "Left out": spare}
    lines = {key: checks.some(sorted("/".join(each) or "." for each in named[key]), 4) for key in named if named[key]}
    return rows, np.array([places[row].kind != "train" for row in rows]), lines


def _sites(root: Path, homes: list[Path]) -> np.ndarray | None:
    """Tables in several folders, other than splits, are those of sites."""
    names = {home: "/".join(part for part in _folder(root, home) if not _splits.kind_of(part)) for home in set(homes)}
    if len({*names.values()}) == 1:
        return None
    shared = os.path.commonpath(list(names.values()))
    return np.array([composed(names[home].removeprefix(shared).strip("/")) for home in homes])


def _check_listed(images: list[Path], paths: list[Path]) -> None:
    seen: set[str] = set()
    for path in paths:
        if os.path.abspath(path) in seen:
            raise ValueError(f"{path} is listed twice. Give each image one row, with a list if it has several labels.")
        seen.add(os.path.abspath(path))
    unlisted = [path for path in images if os.path.abspath(path) not in seen]
    if unlisted:
        warnings.warn(
            f"{len(unlisted):,} of the images have no row, and are left out: {checks.some(unlisted, 3)}.", stacklevel=2
        )


def _as_encoded(found: Found, encoder: ImageEncoder) -> Found:
    if bool(encoder.classes) != bool(found.answers.classes) or bool(encoder.labels) != bool(found.labels):
        raise ValueError("its target is of another kind than the encoder's. Check data.target and data.task.")
    if encoder.classes and found.answers.classes:
        found.targets = numbered(found.answers.classes, encoder.classes, "the encoder")[found.targets]
    if encoder.labels and found.labels:
        own, found.targets = found.targets, np.zeros((len(found.paths), len(encoder.labels)), np.int64)
        found.targets[:, numbered(found.labels, encoder.labels, "the encoder")] = own
    found.answers, found.labels = Decoder(encoder.answers.kind, encoder.classes), encoder.labels
    return found
