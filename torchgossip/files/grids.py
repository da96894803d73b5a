"""A small table as rows of text, whichever format holds it."""

import io
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from torchgossip.files import kinds, packing, refusals, separators, spelling, text

_MOST_UNPACKED = 2**24

Numbered = list[tuple[int, list[str]]]  # each row's line, and its cells


def readings(path: Path, encoding: str | None, setting: str) -> Iterator[Numbered]:
    """One for each sheet of a workbook, or for each separator that a text may have. The caller knows its header.

    `setting` is how the user names an encoding.
    """
    with refusals.of_damage("Save it again."):
        data = packing.read(path, _MOST_UNPACKED)
        if (kind := kinds.of(data)) is not None:
            yield from ([*enumerate(rows, 1)] for rows in _sheets(data, kind))
            return
    lines = io.StringIO(text.decode(data, encoding, setting, path.name)).readlines()
    for separator in (separators.hinted(lines) or "") + separators.USUAL:
        rows, ends = separators.split(lines, separator, spell=str.strip)
        if ends[-1:] == [len(lines)]:
            yield [*zip(ends, rows, strict=True)]


def _sheets(data: bytes, kind: str) -> Iterator[list[list[str]]]:
    if kind not in (kinds.PARQUET, kinds.ZIPPED):
        raise kinds.not_read(kind, "Save it as CSV, or as plain xlsx.")
    from torchgossip.files import parquet, workbooks

    if kind == kinds.PARQUET:
        frame = parquet.Parquet(io.BytesIO(data)).frame().reset_index()
        yield _as_text([frame.columns, *frame.to_numpy(object)])
        return
    book = workbooks.Workbook(io.BytesIO(data))
    for name in book.names:
        merges, unsaved = book.marks(name)
        if unsaved:
            warnings.warn(workbooks.UNSAVED.format(f"Row {unsaved[0][0] + 1} of {name!r}") + ".", stacklevel=2)
        yield _as_text(workbooks.spread(book.cells(name), merges).to_numpy())


def _as_text(rows: Iterable[Iterable[Any]]) -> list[list[str]]:
    return [[spelling.unescaped(c).strip() if isinstance(c, str) else spelling.text(c) for c in row] for row in rows]
