"""Finding the row that names the columns, and a column by its name."""

import itertools
import math
from collections import Counter
from collections.abc import Collection, Sequence

from torchgossip.files import edition, spelling

Rows = Sequence[Sequence[str]]

HEADER_ROWS = 100  # how far down the header is sought


def find(name: str, names: Collection[str]) -> str | None:
    """The column of that name, or else the only one that differs just in case and spacing."""
    name = spelling.text(name)
    close = [name] if name in names else [other for other in names if spelling.loose(other) == spelling.loose(name)]
    return close[0] if len(close) == 1 else None


def named_row(rows: Rows, wanted: Sequence[str]) -> int | None:
    """The row that names the most of the wanted columns, and among those the fullest."""
    keys = {spelling.loose(spelling.text(name)) for name in wanted}
    best, found = (0, 0), None
    for i, row in enumerate(rows[:HEADER_ROWS]):
        named = [j for j, cell in enumerate(row) if cell and spelling.loose(cell) in keys]
        # A value recurs in its column, and a name does not, unless the whole header does.
        named = [
            j for j in named if all(other[j : j + 1] != row[j : j + 1] or other == row for other in rows[: i + 50])
        ]
        if named and (score := (len(named), _filled(row))) > best and not _is_data(row):
            best, found = score, i
    return found


def header_row(rows: Rows, wanted: Sequence[str], header: int | None) -> int:
    """Its index, or −1 for none. Where no row has the wanted names, the likeliest, for the message to quote."""
    if not any(map(any, rows)):
        raise ValueError("it is empty. Save the table again.")
    if header is not None:
        if header > len(rows):
            raise ValueError(f"it has no row {header} near its top. Lower data.header.")
        return header - 1
    if (found := (evident := named_row(rows, wanted))) is None:
        usual = Counter(filter(None, map(_filled, rows))).most_common(1)[0][0]
        found = next(i for i, row in enumerate(rows) if _filled(row) >= usual - (usual > 2))
    cells = {*rows[found]}
    named = [name for name in wanted if find(name, cells)]
    is_sure = not any(map(spelling.is_number, cells)) or (evident == 0 and any(map(spelling.is_word, named)))
    if named and not is_sure and not edition.is_first() and _is_like_the_rest(rows, found):
        raise ValueError(
            f"row {found + 1} holds {named[0]!r}, but looks like data and not like a header. If the table has no "
            f"header, set data.header=0, which names its columns 1, 2 and so on. If that row is one, set "
            f"data.header={found + 1}."
        )
    return found


def _is_like_the_rest(rows: Rows, index: int) -> bool:
    """A number as a name proves nothing, so each cell votes on whether it fits its column."""
    row, votes = rows[index], 0
    others = [other for other in rows[: index + 100] if other != row]
    steps = [later - earlier for earlier, later in itertools.pairwise(_values(row))]
    is_series = index == 0 and ({*steps} == {1} or (len(steps) > 8 and min(steps) > 0))  # positions or wavelengths
    for i, cell in enumerate(row):
        column = [other[i] for other in others if i < len(other) and other[i]]
        if spelling.is_number(cell) and not is_series:
            (value,), values = _values([cell]), _values(column)
            low, high = min(values, default=math.inf), max(values, default=-math.inf)
            votes += 1 if 2 * low - high <= value <= 2 * high - low else -1
        elif spelling.is_word(cell) and cell in column:
            votes += 2
        elif spelling.is_word(cell) and (2 * len({*column}) < len(column) or not any(map(spelling.is_word, column))):
            votes -= 1 if index else 2
    return votes > 0 or (index > 2 and len({*map(_filled, rows[: index + 1])}) == 1)  # the rows above are no titles


def _values(cells: Sequence[str]) -> list[float]:
    numbers = (cell for cell in cells if spelling.is_number(cell))
    return [spelling.number(cell, ".") or spelling.number(cell, ",") or 0.0 for cell in numbers]


def _is_data(row: Sequence[str]) -> bool:
    """Names may be whole numbers, such as years, but are seldom fractions, and never repeat."""
    numbers = [cell for cell in row if spelling.is_number(cell)]
    return 2 * len(numbers) > _filled(row) and (
        len({*numbers}) < len(numbers) or (len(numbers) == _filled(row) and not all(map(str.isdecimal, numbers)))
    )


def _filled(row: Sequence[str]) -> int:
    return sum(map(bool, row))
