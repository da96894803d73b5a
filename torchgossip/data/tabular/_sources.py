"""Reading a table from wherever it is. A file's format is told by its content."""

import importlib
import os
import warnings
import zipfile
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from torchgossip.data.tabular import _delimited, _layout
from torchgossip.data.tabular._options import Options
from torchgossip.data.tabular._sheet import Sheet, require_memory
from torchgossip.files import headers, refusals, spelling
from torchgossip.support import checks, memory


def is_file(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def blaming(source: Any) -> AbstractContextManager[None]:
    return refusals.prefixed(f"Cannot use {source if is_file(source) else 'the table'}")


def read(source: Any, options: Options) -> Sheet:
    """A file, without its blank rows, or whatever `pd.DataFrame` takes."""
    if not is_file(source):
        return _from_frame(_as_frame(source), options)
    path = Path(source).expanduser()
    if not path.is_file():
        raise ValueError(
            "it is a folder. Name one file." if path.is_dir() else "there is no such file. Check the path."
        )
    memory.require(path.stat().st_size, "reading it", "Save a part of it.")
    with path.open("rb") as file:
        start = file.read(4)
    if start == b"\xd0\xcf\x11\xe0":
        raise ValueError("it is an old or a password-protected workbook. Save it as plain xlsx, or as CSV.")
    with refusals.of_damage("Save it again."):
        reader = _parquet if start == b"PAR1" else _workbook if _is_workbook(path, start) else _delimited.read
        sheet = reader(path, options)
    return sheet.keeping(_layout.without_blank_rows(sheet.frame))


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


def _from_frame(frame: pd.DataFrame, options: Options) -> Sheet:
    """An index is no column, unless it is asked for by name."""
    levels = {spelling.text(name): name for name in frame.index.names if name is not None and name not in frame}
    if asked := {headers.find(name, levels) for name in (*options.wanted, *options.as_text)} - {None}:
        frame = frame.reset_index([name for text, name in levels.items() if text in asked])
    names = [spelling.text(" ".join(map(str, name)) if isinstance(name, tuple) else name) for name in frame.columns]
    frame = _layout.named_columns(frame, names)
    frame.index = pd.RangeIndex(1, len(frame) + 1)
    return _with_mark(frame, options)


def _with_mark(frame: pd.DataFrame, options: Options) -> Sheet:
    written = ([spelling.text(c) for c in frame[name].iloc[:200] if isinstance(c, str)] for name in frame.columns)
    return Sheet(frame, options, options.decimal or spelling.usual_mark(written))


def _parquet(path: Path, options: Options) -> Sheet:
    parquet = _extra("pyarrow.parquet", "Parquet")
    try:
        size = parquet.read_metadata(path)
    except ValueError as error:
        raise OSError(error) from error
    require_memory(size.num_rows, size.num_columns)
    # Parquet stores repeated text as codes. Keeping them spares spelling each cell out, and coding it again.
    texts = [field.name for field in size.schema.to_arrow_schema() if str(field.type) in ("string", "large_string")]
    sheet = _from_frame(pd.read_parquet(path, read_dictionary=texts), options)
    return replace(sheet, coded_text=frozenset(map(spelling.text, texts)))


def _is_workbook(path: Path, start: bytes) -> bool:
    if start != b"PK\x03\x04":
        return False
    with zipfile.ZipFile(path) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
        if found := "xl/workbook.xml" in archive.namelist():
            memory.require(3 * unpacked, "reading it", "Save it as CSV.")
        return found


def _workbook(path: Path, options: Options) -> Sheet:
    _extra("openpyxl", "xlsx")
    with warnings.catch_warnings(), path.open("rb") as file:
        warnings.filterwarnings("ignore", module="openpyxl")  # of styles and extensions
        with pd.ExcelFile(file, engine="openpyxl") as book:
            cells = _cells(book, _sheet_name(book, options))
    header = headers.header_row(grid := _grid(cells), options.wanted, options.header)
    names = grid[header] if header >= 0 else [str(i + 1) for i in range(cells.shape[1])]
    cells.index += 1
    return _with_mark(_layout.named_columns(cells.iloc[header + 1 :].infer_objects(), names), options)


def _sheet_name(book: pd.ExcelFile, options: Options) -> str:
    names: list[str] = book.sheet_names
    if (chosen := options.sheet) is not None:
        if found := headers.find(str(chosen), names):
            return found
        if isinstance(chosen, int) and 1 <= chosen <= len(names):
            return names[chosen - 1]
        raise ValueError(f"it has no sheet {chosen!r}. Set data.sheet to one of {checks.some(names)}.")
    tops = {name: _grid(_cells(book, name, headers.HEADER_ROWS)) for name in names} if len(names) > 1 else {}
    rows = {name: headers.named_row(top, options.wanted) for name, top in tops.items()}
    widths = {name: sum(map(bool, tops[name][row])) for name, row in rows.items() if row is not None}
    fitting = [name for name, width in widths.items() if 2 * width > max(widths.values())]  # not a sheet of notes
    if len(fitting) > 1:
        raise ValueError(f"the sheets {checks.some(fitting)} could each be the table. Choose one with data.sheet.")
    return (fitting or sorted(names, key=lambda name: -len(tops.get(name, ()))))[0]


def _cells(book: pd.ExcelFile, name: str, rows: int | None = None) -> pd.DataFrame:
    return pd.read_excel(book, name, header=None, nrows=rows, dtype=object, keep_default_na=False, na_values=[""])


def _grid(cells: pd.DataFrame) -> list[list[str]]:
    return [[spelling.text(cell) for cell in row] for row in cells.iloc[: 2 * headers.HEADER_ROWS].to_numpy()]


def _extra(module: str, form: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ValueError(
            f"reading {form} needs {package}, of the extra 'tables'. Run pip install {package}, or save it as CSV."
        ) from error
