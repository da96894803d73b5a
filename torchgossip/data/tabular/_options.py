"""The settings that say how a table is written, where the file itself leaves doubt."""

import codecs
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from torchgossip.support import checks

_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_DECIMALS = {".": ".", ",": ",", "point": ".", "comma": ","}


@dataclass
class Options:
    """As in `torchgossip.data.table`. None leaves the choice to the file.

    The header is the row with the `wanted` names. Columns in `as_text` keep their spelling.
    """

    missing: Sequence[str] | None = None
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: int | None = None
    sheet: str | int | None = None
    day_first: bool | None = None
    wanted: Sequence[str] = ()
    as_text: Sequence[str] = ()

    def __post_init__(self) -> None:
        if self.missing is not None:
            self.missing = listed(self.missing)
        if self.separator is not None:
            self.separator = _SEPARATORS.get(self.separator, str(self.separator))
            if len(self.separator) != 1:
                raise ValueError(
                    f"separator must be one character, or comma, semicolon, tab or space: {self.separator!r}."
                )
        if self.decimal is not None:
            self.decimal = _DECIMALS[checks.choice("decimal", self.decimal, ("point", "comma", ".", ","))]
        if self.encoding is not None:
            try:
                self.encoding = codecs.lookup(str(self.encoding)).name
            except LookupError:
                raise ValueError(f"There is no encoding {self.encoding!r}. Name one such as utf-8 or cp1250.") from None
        if self.header is not None:
            self.header = checks.count("header", int(self.header) if isinstance(self.header, bool) else self.header)
        if self.day_first is not None:
            checks.flag("day_first", self.day_first)


def listed(names: Any) -> list[str]:
    """None, one name or several, as text: the command line makes a number of a name like 2024."""
    if names is None:
        return []
    return [str(name) for name in (names if isinstance(names, Iterable) and not isinstance(names, str) else [names])]
