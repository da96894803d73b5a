"""Users' text files, whichever way they were saved."""

import codecs
import re
import unicodedata
import warnings
from typing import Any

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def encoding_of(start: bytes, named: str | None = None) -> str:
    """The encoding that a file's first bytes mark, else `named`, else the one that they declare, else UTF-8."""
    if marked := next((name for mark, name in _MARKS if start.startswith(mark)), None):
        return marked
    if named:
        return named
    if start.count(0) > max(1, len(start) / 50):  # UTF-16 without a mark has a zero for each ASCII character
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    declared = re.match(rb"""\s*<\?xml[^>]*encoding=["']([\w-]+)""", start)
    return declared[1].decode() if declared else "utf-8"


def western(name: str, setting: str) -> str:
    """Warns that the file is not UTF-8, and gives the name of an error handler that reads the rest as cp1252.

    It takes only the bytes that are not UTF-8, since a file that was edited on two systems holds both.
    """

    def handle(error: Any) -> tuple[str, int]:
        return error.object[error.start : error.end].decode("cp1252", "backslashreplace"), error.end

    warnings.warn(
        f"{name} is not UTF-8, and is read as Western European (cp1252). If names look wrong, set {setting}.",
        stacklevel=2,
    )
    codecs.register_error("torchgossip.cp1252", handle)
    return "torchgossip.cp1252"


def decode(data: bytes, encoding: str | None = None, setting: str | None = None, name: str | None = None) -> str:
    """The text, with plain line ends, composed accents and no invisible marks.

    A `ValueError` continues the sentence "Cannot read FILE: ". It names `setting`, such as `topology.encoding`,
    as the way to give an encoding. With the file's `name`, what is not UTF-8 is read as `western` instead.
    """
    is_named, encoding = encoding is not None, encoding_of(data, encoding)
    try:
        text = data.decode(encoding)
    except LookupError as error:
        raise ValueError(f"there is no text encoding called {encoding!r}. Try utf-8 or cp1252.") from error
    except UnicodeDecodeError as error:
        if name and setting and not is_named and encoding.startswith("utf-8"):
            return _plain(data.decode(encoding, western(name, setting)))
        line = data.count(b"\n", 0, error.start) + 1
        otherwise = f", or name its encoding ({setting}=cp1252, for example)" if setting else ""
        raise ValueError(f"line {line} is not {encoding} text. Save it as UTF-8{otherwise}.") from error
    return _plain(text)


def _plain(text: str) -> str:
    text = re.sub("[\ufeff\u200b]", "", text).rstrip("\x1a")
    return unicodedata.normalize("NFC", re.sub("\r+\n?", "\n", text))
