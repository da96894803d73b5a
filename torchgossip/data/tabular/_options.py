"""The settings that say how a table is written, where the file itself leaves doubt."""

import codecs
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from torchgossip.files import edition, headers, separators
from torchgossip.support import checks

LAYOUT = ("separator", "encoding", "header", "sheet", "quoted")

_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "none": separators.NONE}
_DECIMALS = {".": ".", ",": ",", "point": ".", "comma": ","}


@dataclass
class Options:
    """As in `torchgossip.data.table`. None leaves the choice to the file.

    Attributes:
        wanted: names by which the header is found.
        targets: those of them that are the target.
        as_text: columns that keep their spelling.
        prose: those of them that a language model gets.
        also: further columns that are asked for.
        unused: columns that are left out.
        takes_all: whether the columns that nobody asks for are used too.
        lines_up: whether empty rows are kept, because each row gets an answer.
        code_page: the encoding of a file that is not UTF-8, if that is known from another file.
    """

    missing: Sequence[str] | None = None
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: int | None = None
    sheet: str | int | None = None
    day_first: bool | None = None
    quoted: bool | None = None
    wanted: Sequence[str] = ()
    targets: Sequence[str] = ()
    as_text: Sequence[str] = ()
    prose: Sequence[str] = ()
    also: Sequence[str] = ()
    unused: Sequence[str] = ()
    takes_all: bool = True
    lines_up: bool = False
    code_page: str | None = None

    def __post_init__(self) -> None:
        if self.missing is not None:
            self.missing = listed(self.missing)
        if self.separator is not None:
            self.separator = _SEPARATORS.get(self.separator, str(self.separator))
            if len(self.separator) != 1:
                raise ValueError(
                    f"separator must be one character, or comma, semicolon, tab, space or none: {self.separator!r}."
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
        for name in ("day_first", "quoted"):
            if getattr(self, name) is not None:
                checks.flag(name, getattr(self, name))

    def given(self) -> dict[str, Any]:
        """What an encoder remembers of them, beside the decimal mark and each column's order of day and month."""
        return {key: getattr(self, key) for key in ("missing", *LAYOUT)}

    def has_prose(self) -> bool:
        """Whether the rules for tables of texts apply."""
        return bool(self.prose) and edition.since(3)

    def asked(self, names: Collection[str]) -> set[str]:
        """Those of a table's columns that are named in a setting."""
        return _found([*self.wanted, *self.as_text, *self.also], names)

    def used(self, names: Collection[str]) -> set[str]:
        """Those of a table's columns whose cells matter."""
        return ({*names} if self.takes_all else self.asked(names)) - _found(self.unused, names)

    def telling(self, names: Collection[str]) -> set[str]:
        """Those of a table's columns that may show its decimal mark."""
        return {*names} if edition.is_first() else {*names} - _found([*self.as_text, *self.unused], names)


def _found(given: Sequence[str], names: Collection[str]) -> set[str]:
    distinct = {*names}
    return {found for name in given if (found := headers.find(name, distinct)) is not None}


def listed(names: Any) -> list[str]:
    """None, one name or several, as text: the command line makes a number of a name like 2024."""
    if names is None:
        return []
    return [str(name) for name in (names if isinstance(names, Iterable) and not isinstance(names, str) else [names])]
