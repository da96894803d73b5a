"""Tables that would pass for edge lists, and give the wrong graph."""

import re

from torchgossip.topologies.readers._adjacency_list import is_closed
from torchgossip.topologies.readers._rows import NUMBER, Reading, Row, column, label, labels

_BINARY = {"0", "1", "-1", "True", "False"}
_OR_EDGES = "If it is an edge list, set topology.format=edgelist."


def refuse_other_layouts(
    rows: list[Row], ends: tuple[int, int], names: list[str], separator: str, reading: Reading
) -> None:
    """Raise if the rows look more like something else than like edges with their ends in these columns."""
    nodes = {name for i in ends for name in column(rows, i)}
    if broken := sorted(name for name in nodes if _is_fragment(name)):
        raise ValueError(f"{broken[0]!r} looks like a piece of a list or of markup, and not like a node. {_OR_EDGES}")
    if all(len(row.cells) <= 2 for row in rows):
        return
    if _is_like_a_matrix(rows, ends) or _repeats_labels(names, rows):
        raise ValueError(
            f"it looks like a matrix, but its {len(rows)} rows of up to {max(len(row.cells) for row in rows)} cells "
            f"do not make a square with one row for each node. Check for missing or extra ones. {_OR_EDGES}"
        )
    if names:
        return
    if separator == " " and (line := _line_with_split_name(rows, ends, nodes)):
        raise ValueError(
            f"line {line} has more than two names. If names have spaces, separate them with commas. "
            f"If it is an adjacency list, set topology.format=adjlist. {_OR_EDGES}"
        )
    if ends == (0, 1):
        _check_for_neighbours(rows, nodes, reading)


def _is_fragment(name: str) -> bool:
    unpaired = any(name.count(opening) != name.count(closing) for opening, closing in ("[]", "{}"))
    return unpaired or (name.startswith("(") and ")" not in name) or bool(re.match(r"</?\w+[ >].*[=<]", name))


def _is_like_a_matrix(rows: list[Row], ends: tuple[int, int]) -> bool:
    pairs = list(zip(*(column(rows, i) for i in ends), strict=True))
    nodes, wide = {name for pair in pairs for name in pair}, max(len(row.cells) for row in rows) > 3
    if len(rows) < 3 or nodes <= _BINARY:
        return len(rows) >= 3
    entries = {label(cell) for row in rows[1:] for cell in row.cells[1:] if cell}  # all but what may be labels
    if not all(NUMBER.fullmatch(entry) or entry in _BINARY for entry in entries):
        return False
    weights = any(re.match(r"-?0[.,]\d|.*\de-\d", name) for name in nodes if NUMBER.fullmatch(name))
    return weights or (wide and (("0" in entries and entries <= _BINARY) or pairs.count(("0", "0")) > 1))


def _repeats_labels(names: list[str], rows: list[Row]) -> bool:
    """Whether the header names the rows. pandas numbers both, so a few shared numbers say nothing."""
    shared = set(names[1:]) & set(column(rows, 0))
    return len(shared) > (4 if all(name.isdecimal() for name in shared) else 2)


def _line_with_split_name(rows: list[Row], ends: tuple[int, int], nodes: set[str]) -> int | None:
    for row in rows:
        further = labels(row)[max(ends) + 1 :]
        if further and (row.attributes or any(name in nodes and not NUMBER.fullmatch(name) for name in further)):
            return row.line
    return None


def _check_for_neighbours(rows: list[Row], nodes: set[str], reading: Reading) -> None:
    """Further cells may be weights, or more neighbours of the line's first node."""
    lists = [labels(row) for row in rows]
    widths = {len(names) for names in lists}
    further = {name for names in lists for name in names[2:]}
    possible = len({names[0] for names in lists}) == len(rows) and all(len({*names}) == len(names) for names in lists)
    edges = {frozenset(names[:2]) for names in lists}
    differs = possible and any({names[0], name} not in edges for names in lists for name in names[2:])
    worded = not any(map(NUMBER.fullmatch, further))
    unlike_weights = len(widths) > 1 or worded or (is_closed(rows) and widths != {3})
    if len(widths) > 2 or (differs and further & nodes and unlike_weights):
        raise ValueError(f"it may be an adjacency list. If it is, set topology.format=adjlist. {_OR_EDGES}")
    if differs and further <= nodes:
        reading.warnings.append("it is read as an edge list. If it lists neighbours, set topology.format=adjlist.")
