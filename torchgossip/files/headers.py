"""Finding the row that names the columns, and a column by its name."""

from collections import Counter
from collections.abc import Collection, Sequence

from torchgossip.files import spelling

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
    if (found := named_row(rows, wanted)) is not None:
        return found
    usual = Counter(filter(None, map(_filled, rows))).most_common(1)[0][0]
    return next(i for i, row in enumerate(rows) if _filled(row) >= usual - (usual > 2))


def _is_data(row: Sequence[str]) -> bool:
    """Names may be whole numbers, such as years, but are seldom fractions, and never repeat."""
    numbers = [cell for cell in row if spelling.is_number(cell)]
    return 2 * len(numbers) > _filled(row) and (
        len({*numbers}) < len(numbers) or (len(numbers) == _filled(row) and not all(map(str.isdecimal, numbers)))
    )


def _filled(row: Sequence[str]) -> int:
    return sum(map(bool, row))
