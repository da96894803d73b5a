"""Finding the row that names the columns, and a column by its name."""

import itertools
import re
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
    if (found := named_row(rows, wanted)) is None:
        usual = Counter(filter(None, map(_filled, rows))).most_common(1)[0][0]
        found = next(i for i, row in enumerate(rows) if _filled(row) >= usual - (usual > 2))
    named = [name for name in wanted if find(name, {*rows[found]})]
    if named and not any(map(spelling.is_word, named)) and not edition.is_first() and _is_like_the_rest(rows, found):
        raise ValueError(
            f"row {found + 1} holds {named[0]!r}, but looks like data and not like a header. If the table has no "
            f"header, set data.header=0, which names its columns 1, 2 and so on. If that row is one, set "
            f"data.header={found + 1}."
        )
    return found


def _is_like_the_rest(rows: Rows, index: int) -> bool:
    """A number as a name proves nothing, so each cell of the row votes. Names that are numbers come in order."""
    row, votes = rows[index], 0
    others = [other for other in rows[: index + 100] if other != row]
    numbers = [float(cell) for cell in row if re.fullmatch(r"-?\d+(\.\d+)?", cell, re.ASCII)]
    steps = {later - earlier for earlier, later in itertools.pairwise(numbers)}
    are_years = all(1800 <= number <= 2200 for number in numbers)
    are_ordered = steps == {1} or (len(numbers) > 3 and (min(steps) > 0 or max(steps) < 0))
    for i, cell in enumerate(row):
        column = [other[i] for other in others if i < len(other) and other[i]]
        if spelling.is_number(cell):
            votes += not (are_years or are_ordered)
        elif cell in column:
            votes += 2
        elif cell and (2 * len({*column}) < len(column) or not any(map(spelling.is_word, column))):
            votes -= 2 if index == 0 else 1
    return votes > 0


def _is_data(row: Sequence[str]) -> bool:
    """Names may be whole numbers, such as years, but are seldom fractions, and never repeat."""
    numbers = [cell for cell in row if spelling.is_number(cell)]
    return 2 * len(numbers) > _filled(row) and (
        len({*numbers}) < len(numbers) or (len(numbers) == _filled(row) and not all(map(str.isdecimal, numbers)))
    )


def _filled(row: Sequence[str]) -> int:
    return sum(map(bool, row))
