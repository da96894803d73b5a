"""Edge lists as people and spreadsheets write them."""

import csv
import re
import warnings
from collections import Counter
from typing import NamedTuple

import networkx as nx

from torchgossip.support import checks

_SOURCES = {"source", "src", "from", "start", "head", "origin", "sender", "u", "i", "node1", "nodea", "id1"}
_TARGETS = {"target", "dst", "dest", "destination", "to", "end", "tail", "receiver", "v", "j", "node2"}
_TARGETS |= {"nodeb", "id2", "neighbor", "neighbour", "peer"}
_NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)([eE][+-]?\d+)?")
_MISSING = re.compile(r"nan|[+-]?inf(inity)?|n/?a|null|none|[-?]", re.IGNORECASE)
_SPREADSHEET_ERROR = re.compile(r"#(N/A|(REF|VALUE|NUM|NULL|DIV/0)!|NAME\?)")
_COMMENT = re.compile(rf"""^[\s"]*(?!{_SPREADSHEET_ERROR.pattern})(#|%|//).*|\s#(\s.*)?$""")


class _Row(NamedTuple):
    line: int
    cells: list[str]


def parse_edge_list(text: str, header: bool | None) -> nx.Graph:
    """The graph, with the names of further columns as attributes of its first edge."""
    rows = _split(text)
    declared = None
    if rows and len(rows[0].cells) == 1 and rows[0].cells[0].isdecimal():
        declared = int(rows.pop(0).cells[0])
    for row in rows:
        if len(row.cells) < 2:
            raise ValueError(
                f"line {row.line} holds only {row.cells[0]!r}. Write two nodes per line, with the same "
                "separator throughout, or start the line with # to skip it."
            )
    names = rows.pop(0).cells if rows and (_has_header(rows) if header is None else header) else []
    if not rows and declared != 1:
        raise ValueError("it holds no edge. Write one per line, such as '0 1'.")
    ends = _end_columns(names, rows)
    graph = nx.Graph([_edge(row, ends) for row in rows])
    _check_labels(rows, ends)
    if graph.edges:
        further = {i for row in rows for i, cell in enumerate(row.cells) if cell and i not in ends}
        titles = {i: f" ({name})" for i, name in enumerate(names) if name}
        graph.edges[next(iter(graph.edges))].update({f"column {i + 1}{titles.get(i, '')}": 1 for i in further})
    if declared == 1 and not rows:
        graph.add_node("0")
    if declared is not None and declared != len(graph):
        raise ValueError(
            f"its first line says {declared} nodes, but its edges join {len(graph)}. A node without an edge "
            "leaves the graph disconnected. Correct the count, or add the missing edges."
        )
    return graph


def _split(text: str) -> list[_Row]:
    lines = [(i, _COMMENT.sub("", line)) for i, line in enumerate(text.split("\n"), 1)]
    # Drop blank lines and Excel's separator hint. networkx ends each line with a dict of attributes.
    lines = [(i, re.sub(r"\s\{.*\}\s*$", _attributes, line)) for i, line in lines]
    lines = [(i, line) for i, line in lines if line.strip() and not re.fullmatch(r'"?sep=.?"?\s*', line)]
    unquoted = [re.sub(r'"[^"]*"', "x", line).strip() for _, line in lines]
    votes = {mark: sum(mark in line for line in unquoted) for mark in "\t;,|"}
    separator = next((mark for mark, vote in votes.items() if vote and 2 * vote >= len(lines)), " ")
    rows = []
    for i, line in lines:
        line = re.sub(r"\s", " ", line).strip() if separator == " " else line
        if line.count('"') % 2:
            raise ValueError(f"line {i} has a quote that is not closed. Keep each edge on one line.")
        try:
            cells = [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
        except csv.Error as error:
            raise ValueError(f"line {i} is not a row of an edge list ({error}).") from error
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append(_Row(i, cells))
    margin = min((next(i for i, cell in enumerate(row.cells) if cell) for row in rows), default=0)
    return [_Row(row.line, row.cells[margin:]) for row in rows]


def _attributes(match: re.Match[str]) -> str:
    return "" if match[0].strip() == "{}" else " attributes"


def _key(name: str) -> str:
    return re.sub(r"(?<=\w\w)(node)?(id)?$", "", re.sub(r"[\W_]", "", name.lower()), count=1)


def _has_header(rows: list[_Row]) -> bool:
    first, rest = rows[0], rows[1:]
    labels = {cell for row in rest for cell in row.cells[:2]}
    if labels & set(first.cells[:2]) or all(map(_NUMBER.fullmatch, first.cells[:2])):
        return False
    keys = set(map(_key, first.cells))
    if keys & _SOURCES and keys & _TARGETS:
        return True
    if all(map(_NUMBER.fullmatch, labels)):
        return bool(rest)
    # As an edge, this row would be cut off from the rest, so neither reading can be taken for granted.
    raise ValueError(
        f"line {first.line} ({checks.some(first.cells)}) shares no node with the other lines. If it names "
        "the columns, set topology.header=true. If it is an edge, the graph is disconnected."
    )


def _end_columns(names: list[str], rows: list[_Row]) -> tuple[int, int]:
    """The columns that the header calls source and target, or else the first two."""
    sources = [i for i, name in enumerate(names) if _key(name) in _SOURCES]
    targets = [i for i, name in enumerate(names) if _key(name) in _TARGETS]
    if sources and targets:
        return sources[0], targets[0]
    widths = Counter(len(row.cells) for row in rows)
    if len(widths) > 2 or (set(widths) == {len(rows)} and len(rows) > 3 and _is_binary(rows)):
        raise ValueError(
            "it looks like an adjacency list or matrix. Write one edge per line, or load it with networkx "
            "and save it as GraphML."
        )
    return (1, 2) if len(names) > 2 and not names[0] else (0, 1)  # pandas leaves its index column unnamed


def _is_binary(rows: list[_Row]) -> bool:
    return all(cell in ("0", "1", "0.0", "1.0") for row in rows for cell in row.cells)


def _edge(row: _Row, ends: tuple[int, int]) -> tuple[str, str]:
    if len(row.cells) <= max(ends) or not all(row.cells[i] for i in ends):
        raise ValueError(f"line {row.line} lacks one end of its edge. Complete the line, or remove it.")
    return _label(row.cells[ends[0]]), _label(row.cells[ends[1]])


def _label(cell: str) -> str:
    """NumPy and spreadsheets write node 3 as 3.0 or 3.000e+00, and some keyboards as ３."""
    if re.fullmatch(r"\d+\.0+|\d(\.\d+)?[eE]\+\d\d", cell) and float(cell).is_integer():
        return str(int(float(cell)))
    return "".join(str(int(digit)) for digit in cell) if cell.isdecimal() else " ".join(cell.split())


def _check_labels(rows: list[_Row], ends: tuple[int, int]) -> None:
    """Among numbered nodes, a word is more likely a damaged cell than a name."""
    cells = [(row.line, row.cells[i]) for row in rows for i in ends]
    words = [(line, cell) for line, cell in cells if not _NUMBER.fullmatch(cell)]
    for line, cell in words:
        if _SPREADSHEET_ERROR.match(cell) or (_MISSING.fullmatch(cell) and len(words) < len(cells) / 2):
            raise ValueError(f"line {line} has {cell!r} in place of a node. Complete the line, or remove it.")
    if 0 < len(words) < len(cells) / 4:
        line, cell = words[0]
        warnings.warn(f"Most nodes are numbers, but line {line} has {cell!r}. It is read as a name.", stacklevel=5)
