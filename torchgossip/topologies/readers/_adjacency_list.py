"""Adjacency lists: a node, and then its neighbours."""

import re

import networkx as nx

from torchgossip.topologies.readers._rows import Reading, Row, label, labels


def without_colons(text: str) -> str | None:
    """Lines such as `0: 1, 5` or `0: [1, 5]` as plain rows, or `None` if the text has other lines."""
    lines = [line if line.strip()[:1] not in "#" else "" for line in text.split("\n")]
    if not all(re.match(r"\s*[^:,;\t]+:(\s|$)", line) for line in lines if line) or not any(lines):
        return None
    rows = []
    for line in lines:
        node, _, rest = line.partition(":")
        rest = rest.strip(" \t[]")
        cells = rest.split(",") if "," in rest or " " in node.strip() else rest.split()
        rows.append("\t".join(cell.strip(" '\"") for cell in [node, *cells]))
    return "\n".join(rows)


def is_closed(rows: list[Row]) -> bool:
    """Whether every node that is mentioned starts exactly one line."""
    starts = {label(row.cells[0]) for row in rows}
    return len(starts) == len(rows) and all(starts.issuperset(labels(row)) for row in rows)


def is_adjacency_list(rows: list[Row]) -> bool:
    """Whether the rows have what no edge list has: nodes alone on their lines, or neighbours that name each other."""
    if all(len(row.cells) < 2 for row in rows) or not all(all(row.cells) for row in rows) or not is_closed(rows):
        return False
    if any(len(row.cells) == 1 for row in rows[1:]):  # alone on the first line, a number counts the nodes
        return True
    lists = [labels(row) for row in rows]
    pairs = [(node, other) for node, *others in lists for other in others]
    return max(map(len, lists)) > 2 and _are_mutual(pairs)


def lists_neighbours_only(rows: list[Row]) -> bool:
    """Whether line `i` holds the neighbours of node `i` without naming that node, as METIS writes them."""
    first = labels(rows[0]) if len(rows) > 3 else []
    if not first or len(set(first)) < len(first) or not all(name.isdecimal() for name in first):
        return False
    lists = [labels(row) for row in rows]
    return any(
        _are_mutual([(str(i), other) for i, others in enumerate(lists, start) for other in others]) for start in (0, 1)
    )


def _are_mutual(pairs: list[tuple[str, str]]) -> bool:
    known = set(pairs)
    return len(known) == len(pairs) and all(u != v and (v, u) in known for u, v in pairs)


def from_adjacency_list(rows: list[Row]) -> nx.Graph:
    if blank := [row.line for row in rows if not row.cells[0]]:
        raise ValueError(f"line {blank[0]} starts with an empty cell. Start it with its node.")
    return nx.parse_adjlist(["\t".join(labels(row)) for row in rows], comments="\n", delimiter="\t")


def is_multiline(rows: list[Row]) -> bool:
    """Whether it starts as networkx's other adjacency list does: a node and its degree, then a neighbour a line."""
    return any(len(row.cells) == 1 and row.attributes for row in rows) and not rows[0].attributes


def from_multiline(rows: list[Row], reading: Reading) -> nx.Graph:
    if any(row.attributes not in ("", "{}") for row in rows):
        reading.ignored.add("the edges' attributes")
    if wide := [row.line for row in rows if len(row.cells) > (1 if row.attributes else 2)]:
        raise ValueError(f"line {wide[0]} has too many words. If names have spaces, save it with delimiter=','.")
    lines = ["\t".join(labels(row)) for row in rows]
    return nx.parse_multiline_adjlist(iter(lines), comments="\n", delimiter="\t")
