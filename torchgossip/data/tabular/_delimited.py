"""CSV, TSV and their kin. The top of the file tells how it is written, and pandas reads the rest."""

import bz2
import codecs
import csv
import gzip
import io
import itertools
import lzma
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import pandas as pd

from torchgossip.data.tabular import _layout, _spelling
from torchgossip.data.tabular._options import Options
from torchgossip.data.tabular._sheet import Request, Sheet, require_memory, usual_mark
from torchgossip.support import text

_TOP_BYTES = 2**20
_TOP_ROWS = 1000
_UNPACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ": lzma.open}
_GAPS = sorted({form for gap in _spelling.GAPS for form in (gap, gap.upper(), gap.title())} | {"NaN"})
_WESTERN = "torchgossip.cp1252"


def read(path: Path, request: Request, options: Options) -> Sheet:
    with _opened(path) as (file, raw):
        top = file.read(_TOP_BYTES)
        scale = path.stat().st_size / max(1, raw.tell()) if len(top) == _TOP_BYTES else 1
    encoding = _encoding(top, options.encoding)
    try:
        return _read(path, top, scale, (encoding, "strict"), request, options)
    except UnicodeError as error:
        if options.encoding or not encoding.startswith("utf-8"):
            raise ValueError(f"it is not {encoding} text. Set data.encoding, or save it as UTF-8.") from error
    warnings.warn(
        f"{path.name} is not UTF-8, and is read as Western European (cp1252). If names look wrong, set data.encoding.",
        stacklevel=2,
    )
    codecs.register_error(_WESTERN, _as_western)
    return _read(path, top, scale, (encoding, _WESTERN), request, options)


def _read(path: Path, top: bytes, scale: float, codec: tuple[str, str], request: Request, options: Options) -> Sheet:
    lines = io.StringIO(codecs.getincrementaldecoder(codec[0])(codec[1]).decode(top, len(top) < _TOP_BYTES), None)
    whole = lines.readlines()[: -1 if len(top) == _TOP_BYTES and top.count(b"\n") > 1 else None]
    separator = options.separator or _separator(whole, request.wanted)
    rows, ends = _rows(whole, separator, _TOP_ROWS)
    header = _layout.header_row(rows, request.wanted, options.header)
    body, skipped = rows[header + 1 :], ends[header] if header >= 0 else 0
    names = _names(rows[header] if header >= 0 else None, body, skipped)
    require_memory(scale * len(whole), len(names))

    columns = [[row[i] for row in body if i < len(row)] for i in range(len(names))]
    usual = options.decimal or usual_mark(columns)
    as_text = {_layout.find(name, names) for name in request.as_text}
    mark = "," if usual == "," != separator else "."
    sure = usual == mark or (usual is None and separator != ";")
    plain = {i for i, cells in enumerate(columns) if names[i] not in as_text and _is_plain(cells, mark, sure)}
    with _opened(path) as (file, _), io.TextIOWrapper(file, *codec) as stream:
        for _line in range(skipped):
            stream.readline()
        frame = _parse(stream, separator, mark, len(names), plain, skipped)
    frame.index += skipped + 1
    _check_quotes(frame, separator)
    return Sheet(_layout.named_columns(frame, names), replace(options, separator=separator), usual)


def _parse(stream: IO[str], separator: str, decimal: str, width: int, plain: set[int], skipped: int) -> pd.DataFrame:
    """Only `plain` columns may become numbers. The others stay as they are written, with NA and leading zeros."""
    try:
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            return pd.read_csv(
                stream,
                sep=r"\s+" if separator == " " else separator,
                decimal=decimal,
                header=None,
                names=range(width),
                dtype=dict.fromkeys({*range(width)} - plain, object),
                na_values={i: _GAPS if i in plain else [""] for i in range(width)},
                keep_default_na=False,
                skipinitialspace=True,
                skip_blank_lines=False,
            )
    except pd.errors.ParserError as error:
        if long := re.search(r"in line (\d+), saw", str(error)):
            raise _too_long(skipped + int(long[1])) from error
        raise ValueError("a quotation mark opens a cell and is never closed. Remove it, or double it.") from error


def _check_quotes(frame: pd.DataFrame, separator: str) -> None:
    """Two stray quotation marks make one cell of all the rows between them."""
    for _, cells in frame.items():
        for cell in cells.unique() if cells.dtype.kind == "O" and separator != " " else ():
            if (
                isinstance(cell, str)
                and "\n" in cell
                and cell.count(separator) == cell.count("\n") * (frame.shape[1] - 1) > 0
            ):
                warnings.warn(
                    f"A quotation mark in row {cells.index[cells == cell][0]} seems to make one cell of several rows. "
                    "If so, remove it.",
                    stacklevel=2,
                )
                return


def _names(header: list[str] | None, body: _layout.Grid, skipped: int) -> list[str]:
    """One for each cell of the longest row."""
    width = max(map(len, body), default=0)
    if header is None:
        return [str(i + 1) for i in range(width)]
    filled = [row for row in body if any(row)]
    shifted = all(len(row) == len(header) + 1 for row in filled) and any(row[-1] for row in filled)
    if shifted and _are_row_names([row[0] for row in filled]):
        return ["", *header]
    named = max((i + 1 for i, name in enumerate(header) if name), default=0)
    for number, row in enumerate(body, skipped + 1):
        if any(row[len(header) :]):
            raise _too_long(number)
    if short := [number for number, row in enumerate(body, skipped + 1) if 1 < len(row) < named and any(row)]:
        warnings.warn(f"Row {short[0]} has fewer cells than the header. Its last columns count as gaps.", stacklevel=2)
    return header + [""] * (width - len(header))


def _are_row_names(cells: list[str]) -> bool:
    """As R writes them, with no cell in the header."""
    numbers = [int(cell) for cell in cells if cell.lstrip("-").isdecimal()]
    return len({*cells}) == len(cells) > 2 and numbers == sorted(numbers)


def _too_long(row: int) -> ValueError:
    return ValueError(
        f"row {row} has more cells than the header. Put quotes around cells that hold the separator, "
        "or set data.separator or data.header."
    )


def _is_plain(cells: Sequence[str], mark: str, sure: bool) -> bool:
    """Whether pandas would read these cells as we do. Unless `sure`, 1.234 may be a thousand."""
    pattern = re.compile(rf"[+-]?(?!0\d)(\d+([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d+)?")
    in_doubt = not sure and _spelling.decimal_marks(cells) == ".,"
    filled = [cell for cell in cells if cell.lower() not in _spelling.GAPS]
    return bool(filled) and not in_doubt and all(map(pattern.fullmatch, filled))


def _separator(lines: list[str], wanted: Sequence[str]) -> str:
    """The one that brings out the wanted names, and then rows of one length."""
    if lines and (hint := re.fullmatch(r'"?sep=(.)"?\s*', lines[0])):  # Excel's
        return hint[1]

    def merit(separator: str) -> tuple[bool, bool, float]:
        rows, _ = _rows(lines, separator, _layout.HEADER_ROWS + 50)
        widths = Counter(len(row) for row in rows if any(row))
        width, count = widths.most_common(1)[0] if widths else (0, 0)
        header = _layout.named_row(rows, wanted)
        fits = header is not None and (len(rows[header]) > 1 or len(wanted) == 1) and abs(len(rows[header]) - width) < 2
        return fits and (width > 1 or separator == ";"), separator != " " and width > 1, count / (widths.total() or 1)

    return max(",\t;| ", key=merit)


def _rows(lines: list[str], separator: str, most: int) -> tuple[list[list[str]], list[int]]:
    """The first rows, and the line on which each ends."""
    source = (line.replace("\t", " ").strip() for line in lines) if separator == " " else lines
    reader = csv.reader(source, delimiter=separator, skipinitialspace=True)
    rows, ends = [], []
    try:
        for row in itertools.islice(reader, most):
            rows.append([_spelling.text(cell) for cell in row])
            ends.append(reader.line_num)
    except csv.Error:  # a very long cell, which pandas can take
        pass
    return rows, ends


def _encoding(top: bytes, named: str | None) -> str:
    start = top[:1000]
    encoding = text.encoding_of(start if start.count(0) > len(start) / 4 else start.replace(b"\0", b""), named)
    if len(re.findall(r"[\x01-\x08\x0e-\x19]", start.decode(encoding, "replace"))) > 10:
        raise ValueError("it is not a table that can be read. Save it as CSV, TSV, Parquet or xlsx.")
    return encoding


def _as_western(error: Any) -> tuple[str, int]:
    """Only the bytes that are not UTF-8, since a file that was edited on two systems holds both."""
    return error.object[error.start : error.end].decode("cp1252", "backslashreplace"), error.end


@contextmanager
def _opened(path: Path) -> Iterator[tuple[IO[bytes], IO[bytes]]]:
    """The content, unpacked if need be, and the file itself."""
    with path.open("rb") as raw:
        start = raw.peek(8)
        if start.startswith(b"PK\x03\x04"):
            archive = zipfile.ZipFile(raw)
            names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
            if len(names) != 1:
                raise ValueError(f"it is an archive of {len(names)} files. Give a CSV, TSV, Parquet or xlsx file.")
            yield archive.open(names[0]), raw
        else:
            yield next((unpack(raw) for mark, unpack in _UNPACKERS.items() if start.startswith(mark)), raw), raw
