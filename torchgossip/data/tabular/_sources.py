"""Reading a table from wherever it is. A file's format is told by its content."""

import os
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from torchgossip.data.tabular import _delimited, _json, _layout, _nested, _worksheet
from torchgossip.data.tabular._options import Options
from torchgossip.data.tabular._sheet import Sheet, require_memory
from torchgossip.files import edition, kinds, packing, refusals, spelling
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
    if not is_file(source):
        return _from_frame(_as_frame(source), options)
    path = Path(source).expanduser()
    if not path.is_file():
        raise ValueError(
            "it is a folder. Name one file." if path.is_dir() else "there is no such file. Check the path."
        )
    memory.require(path.stat().st_size, "reading it", "Save a part of it.")
    with refusals.of_damage("Save it again."), packing.opened(path) as (content, raw):
        start = content.read(_TELLING_BYTES)
        content.seek(0)
        kind = kinds.of(start)
        is_json = kind is None and _json.is_json(start, path.name, options)
        if is_json:
            sheet = _from_frame(_json.read(content.read(), path.name, options), options)
        elif kind is None:
            sheet = _delimited.read(path, options)
        elif kind == kinds.PARQUET:
            sheet = _parquet(Parquet(path if content is raw else content), options)
        elif kind == kinds.ZIPPED:
            sheet = _with_mark(_worksheet.read(Workbook(content), options), options)
        else:
            raise kinds.not_read(kind, "Save it as plain xlsx, as CSV or as Parquet.")
    if not options.lines_up:
        return sheet.keeping(_layout.without_blank_rows(sheet.frame))
    if kind is None and not is_json and sheet.frame.shape[1] == 1:  # empty lines are its gaps, but for those at the end
        return sheet.keeping(sheet.frame.loc[: max(_layout.without_blank_rows(sheet.frame).index, default=0)])
    return sheet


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


def _parquet(file: Parquet, options: Options) -> Sheet:
    """Only pandas knows of an index. To every other program, it is one of the file's columns."""
    require_memory(*file.shape)
    sheet = _from_frame(file.frame(), options, with_index=not edition.is_first())
    return replace(sheet, coded_text=frozenset(map(spelling.text, file.coded)))
