"""The files in a user's folder, without those that systems and notebooks leave there."""

import os
from collections import Counter
from functools import cache
from pathlib import Path

from torchgossip.support import checks

_HIDDEN_FOLDERS = (".", "__", "@eaDir", "$RECYCLE.BIN")
_LEFTOVERS = {"thumbs.db", "ehthumbs.db", "desktop.ini", "icon\r"}
_NO_PICTURES = {"BUFR", "EPS", "GRIB", "HDF5", "IPTC", "MPEG", "WMF"}  # Pillow tells these formats, and reads no pixels
_NOTES = {".txt", ".md", ".xml", ".json", ".jsonl", ".yaml", ".yml", ".csv", ".tsv", ".parquet", ".xlsx"}


def walk(root: Path) -> tuple[list[Path], list[Path]]:
    """The files below it, in sorted order, and the folders that hold nothing."""

    def refuse(error: OSError) -> None:
        raise ValueError(f"{error.filename} cannot be listed ({error.strerror}). Check the path and its permissions.")

    files, empty = [], []
    for name, inner, names in os.walk(root, onerror=refuse, followlinks=True):
        folder = Path(name)
        inner[:] = [each for each in inner if not each.startswith(_HIDDEN_FOLDERS) and not _leads_back(folder / each)]
        found = [folder / each for each in names if not each.startswith(".") and each.lower() not in _LEFTOVERS]
        files += found
        if not (found or inner):
            empty.append(folder)
    return sorted(files, key=lambda path: path.parts), sorted(empty)


def _leads_back(folder: Path) -> bool:
    return folder.is_symlink() and any(folder.samefile(parent) for parent in folder.parents)


def is_image(path: Path) -> bool:
    return path.suffix.lower() in _image_suffixes()


@cache
def _image_suffixes() -> frozenset[str]:
    from PIL import Image

    known = Image.registered_extensions()
    read = {suffix for suffix, form in known.items() if form in Image.OPEN and form not in _NO_PICTURES}
    return frozenset(read | {".mpo"})


def unread(files: list[Path]) -> str | None:
    """A sentence about those that might be images, in a format that is not read."""
    others = [path for path in files if not is_image(path) and path.suffix.lower() not in _NOTES]
    if not others:
        return None
    counts = Counter(path.suffix.lower() or "without a suffix" for path in others)
    kinds = checks.some((f"{count:,} {suffix}" for suffix, count in counts.most_common()), 4)
    return f"These files are left out: {kinds}, such as {others[0]}. If they are images, save them as PNG or TIFF."
