"""JSON and JSON Lines as a table."""

import json
import re
from typing import Any

import pandas as pd

from torchgossip.data.tabular import _chats
from torchgossip.data.tabular._options import Options
from torchgossip.files import edition, text
from torchgossip.support import checks, memory

_BYTES_PER_BYTE = 8  # the text, and Python's objects for it
_RECORDS = re.compile(r'\s*\[?\s*\{\s*"')
_SUFFIX = re.compile(r"\.(nd)?jsonl?(\.\w+)?$", re.IGNORECASE)
_REMARK = re.compile(r"\n(//.*|```\w*\r?$)", re.MULTILINE)  # a comment, or the fence of a pasted block
_SPACE = re.compile(r"\s*")
_SURROGATE = re.compile(r"\\u[dD][89a-fA-F]")


def is_json(start: bytes, name: str, options: Options) -> bool:
    """Records tell by themselves. A line that starts with a bracket or a quotation mark may well be a text."""
    shown = start.decode(text.encoding_of(start, options.encoding), "replace")
    is_named = edition.since(3) and _SUFFIX.search(name) and shown.lstrip().startswith(("[", "{", '"', "//", "```"))
    return bool(_RECORDS.match(shown) or is_named)


def read(data: bytes, name: str, options: Options) -> pd.DataFrame:
    """Values without keys are columns named 1, 2 and so on."""
    memory.require(_BYTES_PER_BYTE * len(data), "reading it", "Save a part of it, or save it as Parquet.")
    values = _values(_decoded(data, name, options))
    if len(values) == 1 and isinstance(values[0], dict):
        return _from_object(values[0], options)
    is_array = len(values) == 1 and isinstance(values[0], list) and not _is_one_chat(values[0], options)
    return _from_rows(values[0] if is_array else values)


def _decoded(data: bytes, name: str, options: Options) -> str:
    encoding = text.encoding_of(data[:1000], options.encoding)
    try:
        return data.decode(encoding)
    except UnicodeError as error:
        if options.encoding or not encoding.startswith("utf-8"):
            raise ValueError(f"it is not {encoding} text. Set data.encoding, or save it as UTF-8.") from error
        return data.decode(encoding, text.western(name, "data.encoding"))


def _values(written: str) -> list[Any]:
    """One document, or several that follow each other, on a line each or not."""
    decoder, values, end = json.JSONDecoder(strict=False), [], 0
    written = written.replace("\n\ufeff", "\n")  # files that were joined keep their marks
    written = _REMARK.sub("\n", f"\n{written}")[1:].rstrip("\x1a\0 \t\r\n")
    try:
        while end < len(written):
            value, end = decoder.raw_decode(written, _SPACE.match(written, end).end())  # type: ignore[union-attr]
            values.append(value)
    except json.JSONDecodeError as error:
        raise ValueError(
            f"line {error.lineno} is not valid JSON at character {error.colno} ({error.msg}). Mend it, or save the "
            "file again."
        ) from error
    if _SURROGATE.search(written):  # half an emoji, where a text was cut, is no Unicode and stops a tokenizer
        units = json.dumps(values, ensure_ascii=False).encode("utf-16", "surrogatepass")
        return json.loads(units.decode("utf-16", "replace"))
    return values


def _is_one_chat(values: list[Any], options: Options) -> bool:
    return _chats.is_chat(values) and not options.asked(values[0])


def _from_rows(rows: list[Any]) -> pd.DataFrame:
    if not rows:
        raise ValueError("it is empty. Save the table again.")
    are_records = [isinstance(row, dict) for row in rows]
    if all(are_records):
        return pd.DataFrame(rows)
    if any(are_records):
        raise ValueError(f"row {are_records.index(False) + 1} is no record with keys, as others are. Mend it.")
    cells = [row if isinstance(row, list) and not _chats.is_chat(row) else [row] for row in rows]
    return pd.DataFrame(cells).rename(columns=lambda position: position + 1)


def _from_object(whole: dict[str, Any], options: Options) -> pd.DataFrame:
    """The names that the settings ask for show whether its keys are columns, rows, or wrap the table."""
    parts = list(whole.values())
    are_objects = bool(parts) and all(isinstance(part, dict) for part in parts)
    if options.asked(whole):
        are_lists = all(isinstance(part, list) and not _chats.is_chat(part) for part in parts)
        if are_objects:
            return pd.DataFrame(whole, index=[*dict.fromkeys(key for part in parts for key in part)])
        return pd.DataFrame(whole if are_lists and len({*map(len, parts)}) == 1 else [whole])
    if isinstance(whole.get("columns"), list) and isinstance(whole.get("data"), list):
        return pd.DataFrame(whole["data"], columns=whole["columns"])
    tables = [key for key, part in whole.items() if isinstance(part, list) and part and isinstance(part[0], dict)]
    tables = [key for key in tables if options.asked(whole[key][0])] or tables
    if len(tables) > 1:
        raise ValueError(f"it holds several tables: {checks.some(tables)}. Save each in a file of its own.")
    if tables and not _is_one_chat(whole[tables[0]], options):
        return _from_rows(whole[tables[0]])
    if are_objects and options.asked(parts[0]):
        return pd.DataFrame(parts)
    return pd.DataFrame([whole])
