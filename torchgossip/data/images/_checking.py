"""Opening every image once before training, to name the damaged ones and to find the range of the deep ones."""

import math
import sys
import time
import warnings
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from torchgossip.data import encoders
from torchgossip.data.encoders import Levels
from torchgossip.support import checks

_WHITES = (1, 255, 1023, 4095, 16383, 65535)
_TOGETHER = 256
_QUIET_SECONDS = 2.0
_LOG_SECONDS = 30.0


class Seen(NamedTuple):
    """`span` is the least and the greatest pixel of an image of 16 bits or floats."""

    path: Path
    span: Levels | None = None
    has_pages: bool = False
    damage: str | None = None


def check(paths: list[Path]) -> list[Seen]:
    with warnings.catch_warnings(action="ignore"):  # Pillow's, about notes that it cannot read
        seen = list(_with_progress(_each(paths), len(paths)))
    damaged = [each for each in seen if each.damage]
    if damaged:
        raise ValueError(
            f"{len(damaged):,} of its {len(seen):,} images cannot be read: "
            f"{checks.some((each.path for each in damaged), 10)} ({damaged[0].damage}). Repair or remove them."
        )
    stacks = [each.path for each in seen if each.has_pages]
    if stacks:
        warnings.warn(f"Of images with several pages, only the first is used: {checks.some(stacks, 3)}.", stacklevel=2)
    return seen


def _each(paths: list[Path]) -> Iterator[Seen]:
    with ThreadPoolExecutor(torch.get_num_threads()) as pool:
        for start in range(0, len(paths), _TOGETHER):  # so that Ctrl-C need not wait for them all
            yield from pool.map(_look, paths[start : start + _TOGETHER])


def _look(path: Path) -> Seen:
    try:
        with encoders.opened(path) as picture:
            picture.draft(None, (1, 1))  # a JPEG is still read to its end, at an eighth of its size
            picture.load()
            span = None
            if encoders.is_deep(picture):
                values = np.asarray(picture)
                finite = values[np.isfinite(values)]
                span = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)
            return Seen(path, span, picture.format != "MPO" and getattr(picture, "is_animated", False))
    except ValueError as error:
        return Seen(path, damage=str(error.__cause__)[:100])


def _with_progress(seen: Iterable[Seen], total: int) -> Iterator[Seen]:
    is_live = sys.stderr.isatty()
    due, shown = time.monotonic() + _QUIET_SECONDS, ""
    for done, each in enumerate(seen, 1):
        if time.monotonic() >= due:
            shown = f"Checking images: {done:,}/{total:,}"
            print(shown, end="\r" if is_live else "\n", file=sys.stderr, flush=True)
            due = time.monotonic() + (0.25 if is_live else _LOG_SECONDS)
        yield each
    if is_live and shown:
        print(" " * len(shown), end="\r", file=sys.stderr, flush=True)


def levels_of(seen: list[Seen]) -> Levels | None:
    """Round ones that hold every pixel, so that sites with the same kind of images arrive at the same."""
    spans = [each.span for each in seen if each.span]
    if not spans:
        return None
    least, most = min(low for low, _ in spans), max(high for _, high in spans)
    if least >= 0 and 0.1 < most <= _WHITES[-1] and not 1.01 < most < 32:
        return 0.0, float(next(white for white in _WHITES if most <= 1.01 * white))
    return -_rounded_up(-least), _rounded_up(most) or float(least >= 0)


def _rounded_up(value: float) -> float:
    return 2.0 ** math.ceil(math.log2(value)) if value > 0 else 0.0


def warn_of_misfits(seen: list[Seen], levels: Levels, may_clip: bool) -> None:
    black, white = levels
    spans = {each.path: each.span for each in seen if each.span}
    margin = (white - black) / 100
    beyond = [path for path, (low, high) in spans.items() if low < black - margin or high > white + margin]
    dark = [path for path, (_, high) in spans.items() if black == 0 < high < margin]
    for paths, fate in ((dark, "are all but black"), ([] if may_clip else beyond, "are clipped")):
        if paths:
            warnings.warn(
                f"With {black:g} as black and {white:g} as white, {len(paths):,} of the images {fate}: "
                f"{checks.some(paths, 3)}. Store all images on one scale, or make the encoding with data.levels.",
                stacklevel=2,
            )
