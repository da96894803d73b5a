"""CSV, TSV and their kin. The top of the file tells how it is written, and pandas reads the rest."""

import codecs
import io
import itertools
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from torchgossip.data.tabular import _dialect, _layout, _threads
from torchgossip.data.tabular._options import Options
from torchgossip.data.tabular._sheet import Sheet, require_memory
from torchgossip.files import edition, packing, quoting, spelling, text
from torchgossip.support import memory

_TOP_BYTES = 2**20
_TOP_LINES = 2000
_BYTES_PER_BYTE = 4
_GAPS = sorted({form for gap in spelling.GAPS for form in (gap, gap.upper(), gap.title())} | {"NaN"})
_UTF_8 = (("utf-8", "strict"), ("utf-8-sig", "strict"))
_LONE_CR = rb"[^\r\n]*\r[^\n]"


def read(path: Path, options: Options, cells: int | None = None) -> Iterator[Sheet]:
    """The whole table, or with `cells` in pieces of about so many."""
    with packing.opened(path) as (file, raw):
        top = file.read(_TOP_BYTES)
        scale = path.stat().st_size / max(1, raw.tell()) if len(top) == _TOP_BYTES else 1
    encoding, cells = _encoding(top, options.encoding), cells if len(top) == _TOP_BYTES else None
    try:
        if cells:  # once a piece is given, it is too late to read it otherwise
            _require_decodable(path, encoding)
        yield from _read(path, top, scale, (encoding, "strict"), options, cells)
        return
    except UnicodeError as error:
        if options.encoding or not encoding.startswith("utf-8"):
            raise ValueError(f"it is not {encoding} text. Set data.encoding, or save it as UTF-8.") from error
    if options.code_page and not options.code_page.startswith("utf"):
        yield from read(path, replace(options, encoding=options.code_page), cells)
    else:
        yield from _read(path, top, scale, (encoding, text.western(path.name, "data.encoding")), options, cells)


def _require_decodable(path: Path, encoding: str) -> None:
    decoder = codecs.getincrementaldecoder(encoding)()
    with packing.opened(path) as (file, _):
        while block := file.read(_TOP_BYTES):
            decoder.decode(block)
    decoder.decode(b"", final=True)


def _read(
    path: Path, top: bytes, scale: float, codec: tuple[str, str], options: Options, cells: int | None
) -> Iterator[Sheet]:
    is_whole = len(top) < _TOP_BYTES
    lines = io.StringIO(codecs.getincrementaldecoder(codec[0])(codec[1]).decode(top, is_whole), None).readlines()
    rows, lines = scale * len(lines), lines if is_whole or len(lines) == 1 else lines[:-1]
    written = "".join(lines)
    if options.has_prose() and not is_whole:  # the first quotation mark may come anywhere, and one text fill the top
        memory.require(_BYTES_PER_BYTE * scale * len(top), "reading its texts", "Save a part of it.")
        with packing.opened(path) as (file, _), io.TextIOWrapper(file, *codec) as stream:
            lines = list(itertools.islice(stream, max(len(lines), _TOP_LINES)))
            written = "".join(lines) + stream.read()
    dialect = _dialect.Dialect(lines, written, options, ".csv" in path.name.lower())
    del written
    # Only a path lets pandas use several cores. It skips the header wrongly if that ends with a lone CR.
    is_plain = codec in _UTF_8 and dialect.skipped == 1 and (edition.is_first() or not re.match(_LONE_CR, top))
    parse, texts = partial(_parse, path, codec, is_plain, dialect), {*range(len(dialect.names))} - dialect.numbers
    is_fenced = options.has_prose() and dialect.skipped > 1 and lines[0].startswith("```")  # a pasted block
    if cells:
        yield from (_sheet(frame, dialect, options, is_fenced) for frame in parse(texts, cells))
        return
    require_memory(rows, len(dialect.names))
    (frame,) = parse(dialect.codes)
    if any(pd.api.types.infer_dtype(frame[i]) not in ("string", "boolean") for i in texts - dialect.codes):
        (frame,) = parse(texts)  # pandas took a stretch of them for numbers
    yield _sheet(frame, dialect, options, is_fenced)


def _sheet(frame: pd.DataFrame, dialect: _dialect.Dialect, options: Options, is_fenced: bool) -> Sheet:
    frame.index += dialect.skipped + 1
    if is_fenced:
        frame = frame[frame[0] != "```"]
    frame = _layout.named_columns(frame, dialect.names, options)
    sheet = Sheet(frame, replace(options, separator=dialect.separator), dialect.usual, dialect.gaps)
    if dialect.style != quoting.LITERAL:
        _check_quotes(sheet, dialect)
    return sheet


def _parse(
    path: Path, codec: tuple[str, str], is_plain: bool, dialect: _dialect.Dialect, as_text: set[int], cells: int = 0
) -> Iterator[pd.DataFrame]:
    columns = range(len(dialect.names))
    try:
        with _body(path, codec, is_plain, dialect) as (source, skipped):
            read = partial(
                pd.read_csv,
                source,
                sep=r"\s+" if dialect.separator == " " else dialect.separator,
                decimal=dialect.decimal,
                header=None,
                names=columns,
                skiprows=skipped,
                dtype=dict.fromkeys(as_text, object) or None,
                na_values={i: _GAPS if i in dialect.numbers else [""] for i in columns},
                keep_default_na=False,
                skipinitialspace=dialect.padded,
                skip_blank_lines=dialect.skips_empty_lines,
                compression=None,
                **dialect.style,
            )
            if cells:
                with read(chunksize=max(1, cells // len(columns)), low_memory=False) as pieces:
                    yield from pieces
                return
            with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
                frame = read()
            yield frame
    except pd.errors.ParserError as error:
        if long := re.search(r"in line (\d+), saw", str(error)):
            raise _dialect.too_long(dialect.skipped - skipped + int(long[1])) from error
        if "EOF inside string" not in str(error):
            raise OSError(error) from error
        raise ValueError(
            "a quotation mark opens a cell and is never closed. Double it, or set data.quoted=false."
        ) from error


@contextmanager
def _body(path: Path, codec: tuple[str, str], is_plain: bool, dialect: _dialect.Dialect) -> Iterator[tuple[Any, int]]:
    """What pandas is to read, and the lines for it to skip."""
    with packing.opened(path) as (file, raw):
        if file is raw and is_plain:
            yield path.absolute(), 1
            return
        with io.TextIOWrapper(file, *codec) as stream:
            for _ in range(dialect.skipped):
                stream.readline()
            yield stream, 0


def _check_quotes(sheet: Sheet, dialect: _dialect.Dialect) -> None:
    """Two stray quotation marks make one cell of all the rows between them."""
    punctuation = re.compile(rf"{re.escape(dialect.separator)}(?<=[,;])\s")
    texts = [sheet.column(name) for name, dtype in sheet.frame.dtypes.items() if dtype.kind == "O"]
    for codes, distinct in _threads.each(lambda column: column.distinct, texts, len(sheet.frame)):
        for cell in (cell for cell in distinct if isinstance(cell, str) and "\n" in cell):
            is_punctuated = not dialect.padded and cell.count(dialect.separator) == len(punctuation.findall(cell))
            if cell.count(dialect.separator) == cell.count("\n") * (len(dialect.names) - 1) > 0 and not is_punctuated:
                row = sheet.frame.index[(distinct == cell)[codes].argmax()]
                warnings.warn(
                    f"A quotation mark in row {row} seems to join several rows. If so, remove it.", stacklevel=2
                )
                return


def _encoding(top: bytes, named: str | None) -> str:
    start = top[:1000]
    encoding = text.encoding_of(start if start.count(0) > len(start) / 4 else start.replace(b"\0", b""), named)
    shown = start.decode(encoding, "replace")
    is_markup = re.match(r"\s*(<[?!]|<html|<table)", shown)
    if is_markup or len(re.findall(r"[\x01-\x08\x0e-\x19]", shown)) > 10:
        raise ValueError("it is not a table that can be read. Save it as CSV, TSV, JSON, Parquet or xlsx.")
    return encoding
