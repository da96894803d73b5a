"""What stands between the cells of a table of texts. The texts' own spaces, commas and semicolons must not count."""

from collections import Counter

from torchgossip.data.tabular._options import Options
from torchgossip.files import headers, quoting, separators

_MARKS = "\t;|,"
_ROWS = 150
_REGULAR = 0.9  # the share of the rows that have one length


def separator(lines: list[str], options: Options, is_named_csv: bool) -> str:
    hinted = separators.hinted(lines)
    if hinted:
        return hinted
    if options.header != 0:
        return _by_header(lines, options) or _regular(lines, _MARKS, 2) or separators.NONE
    needed = max((int(name) for name in (*options.wanted, *options.as_text) if name.isdecimal()), default=1)
    if needed > 1:
        return _regular(lines, _MARKS + " ", needed) or max(
            _MARKS, key=lambda mark: sum(mark in line for line in lines)
        )
    return _of_one_text(lines, is_named_csv)


def _by_header(lines: list[str], options: Options) -> str | None:
    """The one that brings out the most wanted names, in the first line that has as many."""
    most, found = 0, None
    marks = separators.NONE + _MARKS + (_regular(lines, " ", 2) or "")
    for line in lines[: headers.HEADER_ROWS]:
        for mark in marks:
            rows, _ = separators.split([line], mark, 1)
            named = sum(headers.find(name, cells) is not None for cells in rows for name in options.wanted)
            if named > most:
                most, found = named, mark
        if most == len(options.wanted):
            break
    return found


def _regular(lines: list[str], marks: str, fewest: int) -> str | None:
    """The first that makes rows of one length, with or without quoting."""
    for mark in marks:
        for style in (quoting.DOUBLED, quoting.LITERAL):
            rows, _ = separators.split(lines, mark, _ROWS, str, style)
            widths = Counter(len(row) for row in rows if any(row))
            if any(width >= fewest and count > _REGULAR * widths.total() for width, count in widths.items()):
                return mark
    return None


def _of_one_text(lines: list[str], is_named_csv: bool) -> str:
    """Each line is a text, unless all are parted alike. Punctuation has a space after it, and a separator has none."""
    mark = _regular(lines, _MARKS, 2)
    if mark is None or mark == "\t":
        return mark or separators.NONE
    is_punctuation = all(line.count(mark) == line.count(f"{mark} ") for line in lines[:_ROWS])
    if is_punctuation != is_named_csv:
        return separators.NONE if is_punctuation else mark
    raise ValueError(
        f"its lines have the same number of {mark!r}. Set data.separator to that if it parts columns, or to none if "
        "each line is one text."
    )
