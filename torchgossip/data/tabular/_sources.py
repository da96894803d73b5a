"""Reading a table from wherever it is. A file's format is told by its content."""

import itertools
import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchgossip.data.tabular import _delimited, _json, _layout, _nested, _worksheet
from torchgossip.data.tabular._options import Options
from torchgossip.data.tabular._sheet import Sheet, require_memory
from torchgossip.files import edition, headers, kinds, packing, refusals, spelling
from torchgossip.files.parquet import Parquet
from torchgossip.files.workbooks import Workbook
from torchgossip.support import memory

_TELLING_BYTES = 256


def is_file(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def are_one(source: Any, other: Any) -> bool:
    are_files = is_file(source) and is_file(other)
    return Path(source).expanduser().samefile(Path(other).expanduser()) if are_files else source is other


def blaming(source: Any) -> AbstractContextManager[None]:
    return refusals.prefixed(f"Cannot use {source if is_file(source) else 'the table'}")


def read(source: Any, options: Options) -> Sheet:
    """A file, without its blank rows unless it `lines_up`, or whatever `pd.DataFrame` takes."""
    (sheet,) = pieces(source, options, None)
    return sheet


def pieces(source: Any, options: Options, cells: int | None) -> Iterator[Sheet]:
    """As `read`. With `cells`, a large file of delimited text or Parquet comes in pieces of about so many."""
    if not is_file(source):
        yield _from_frame(_as_frame(source), options)
        return
    path = Path(source).expanduser()
    if not path.is_file():
        raise ValueError(
            "it is a folder. Name one file." if path.is_dir() else "there is no such file. Check the path."
        )
    with refusals.of_damage("Save it again."), packing.opened(path) as (content, raw):
        start = content.read(_TELLING_BYTES)
        content.seek(0)
        kind = kinds.of(start)
        is_json = kind is None and _json.is_json(start, path.name, options)
        if is_json or not cells:
            memory.require(path.stat().st_size, "reading it", "Save a part of it.")
        if is_json:
            sheets = iter([_from_frame(_json.read(content.read(), path.name, options), options)])
        elif kind is None:
            sheets = _delimited.read(path, options, cells)
        elif kind == kinds.PARQUET:
            sheets = _parquet(Parquet(path if content is raw else content), options, cells)
        elif kind == kinds.ZIPPED:
            sheets = iter([_with_mark(_worksheet.read(Workbook(content), options), options)])
        else:
            raise kinds.not_read(kind, "Save it as plain xlsx, as CSV or as Parquet.")
        if not options.lines_up:
            yield from (sheet.keeping(_layout.without_blank_rows(sheet.frame)) for sheet in sheets)
        else:
            yield from _without_last_lines(sheets) if kind is None and not is_json else sheets


def _without_last_lines(sheets: Iterator[Sheet]) -> Iterator[Sheet]:
    """In a text file of one column, empty lines are its gaps, but for those at the end."""
    sheet = next(sheets)
    if sheet.frame.shape[1] > 1:
        yield from itertools.chain([sheet], sheets)
        return
    for following in sheets:
        filled = _layout.without_blank_rows(following.frame)
        if len(filled):
            yield sheet
        sheet = following if len(filled) else replace(sheet, frame=pd.concat([sheet.frame, following.frame]))
    yield sheet.keeping(sheet.frame.loc[: max(_layout.without_blank_rows(sheet.frame).index, default=0)])


def stacked(paths: Sequence[Any], options: Options) -> pd.DataFrame:
    """The files' rows below each other, under the names that the first gives to its columns."""
    frames: list[pd.DataFrame] = []
    for path in paths:
        with blaming(path):
            sheet = read(path, options)
            columns = {name: _read_by_itself(sheet, name) for name in sheet.frame.columns}
        names = frames[0].columns if frames else ()
        frames.append(pd.DataFrame({headers.find(name, names) or name: cells for name, cells in columns.items()}))
    return pd.concat(frames, ignore_index=True)


def _read_by_itself(sheet: Sheet, name: str) -> pd.Series:
    """Numbers and dates by their own file's marks, which the other files need not share."""
    column, is_text = sheet.column(name), name in {headers.find(n, sheet.frame.columns) for n in sheet.options.as_text}
    with suppress(ValueError), warnings.catch_warnings(action="ignore"):  # it is read again, and says so then
        kind = "category" if is_text or column.is_nested() else column.kind()
        if kind == "number":
            return pd.Series(column.numbers())
        if kind == "date":
            return pd.Series(np.rint(column.days() * 86_400).astype("M8[s]"))
    return column.cells.astype(object).reset_index(drop=True)


def _as_frame(source: Any) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame):
        return source
    if hasattr(source, "to_pandas"):
        return source.to_pandas()
    if isinstance(source, pd.Series) or (
        isinstance(source, dict) and all(map(pd.api.types.is_scalar, source.values()))
    ):
        return pd.DataFrame([dict(source)])  # one row
    if isinstance(source, dict | list):
        return pd.DataFrame(source)
    raise TypeError(f"A table must be a path, a DataFrame or a list of dicts, not a {type(source).__name__}.")


def _from_frame(frame: pd.DataFrame, options: Options, with_index: bool = False) -> Sheet:
    """A named index is a column if it is asked for, or `with_index`."""
    levels = {spelling.text(name): name for name in frame.index.names if name is not None and name not in frame}
    if asked := levels.keys() if with_index else options.asked(levels):
        frame = frame.reset_index([name for text, name in levels.items() if text in asked])
    names = [spelling.text(" ".join(map(str, name)) if isinstance(name, tuple) else name) for name in frame.columns]
    frame = _layout.named_columns(frame, names, options)
    frame.index = pd.RangeIndex(1, len(frame) + 1)
    return _with_mark(_nested.flattened(frame, options), options)


def _with_mark(frame: pd.DataFrame, options: Options) -> Sheet:
    columns = (frame[name].iloc[:200] for name in options.telling(frame.columns))
    written = ([spelling.text(cell) for cell in cells if isinstance(cell, str)] for cells in columns)
    return Sheet(frame, options, options.decimal or spelling.usual_mark(written))


def _parquet(file: Parquet, options: Options, cells: int | None) -> Iterator[Sheet]:
    """Only pandas knows of an index. To every other program, it is one of the file's columns."""
    (rows, columns), done = file.shape, 0
    is_whole = not cells or rows * columns <= cells
    if is_whole:
        require_memory(rows, columns)
    for frame in [file.frame()] if is_whole or not cells else file.pieces(max(1, cells // columns)):
        sheet = _from_frame(frame, options, with_index=not edition.is_first())
        sheet.frame.index += done
        done += len(frame)
        yield replace(sheet, coded_text=frozenset(map(spelling.text, file.coded)))
