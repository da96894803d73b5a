"""Text cut into rows of cells, as people, spreadsheets and networkx write them."""

import csv
import functools
import itertools
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import networkx as nx

from torchgossip.files import edition, separators, spelling

NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)([eE][+-]?\d+)?")
SPREADSHEET_ERROR = re.compile(r"#(N/A|(REF|VALUE|NUM|NULL|DIV/0)!|NAME\?)")

_SOURCES = {"source", "src", "from", "start", "head", "origin", "sender", "u", "i", "node1", "nodea", "id1"}
_TARGETS = {"target", "dst", "dest", "destination", "to", "end", "tail", "receiver", "v", "j", "node2"}
_TARGETS |= {"nodeb", "id2", "neighbor", "neighbour", "peer"}
_SIDE = r"[a-z]|\d+|left|right|first|second|one|two|local|remote"
_NODE = re.compile(r"site|node|host|peer|server|vertex|end|name|\bid\b|city|office|hospital|clinic|cent(re|er)")
_COMMENT = re.compile(rf"""^[\s"]*(?!{SPREADSHEET_ERROR.pattern})(#|%|//).*|\s#(\s.*)?$""")
_ATTRIBUTES = re.compile(r"[\s,;|](\{(?:[^{}]*:.*)?\})\s*$")  # networkx ends an edge with a dict
_ITEM = r"""[-\d., ]|'[^'"]*'"""
_TUPLE = re.compile(rf"""("[^"]*")|(?<![^\s,;|])\((?=[^)]*,)(?:{_ITEM}|\((?:{_ITEM})+\))+\)(?![^\s,;|])""")
_ARROWS = {"-", "--", "->", "-->", "<->", "=>", "→", "↔", "–", "—"}


@dataclass
class Reading:
    """The user's settings, the file's suffix under any compression, and the warnings that have come up."""

    format: str | None
    suffix: str
    header: bool | None
    columns: tuple[int | str, ...] | None
    symmetrize: bool
    encoding: str | None
    ignored: set[str] = field(default_factory=set)
    warnings: list[str] = field(default_factory=list)


class Row(NamedTuple):
    """A line's cells up to its last filled one, and the dict of attributes that ends it, if any."""

    line: int
    cells: list[str]
    attributes: str = ""


def split(text: str, ragged: bool = False, keep_margin: bool = False) -> tuple[list[Row], str]:
    """The rows and their separator. With `ragged`, lines may well hold one cell, and so no separator."""
    lines = []
    for i, line in enumerate(text.split("\n"), 1):
        line, attributes = _take_apart(line)
        if line.strip() and not separators.HINT.fullmatch(line):
            lines.append((i, line, attributes))
    separator = separators.by_votes([line for _, line, _ in lines], ragged)
    rows = [Row(i, cells, attributes) for i, line, attributes in lines if (cells := _cells(i, line, separator))]
    margin = min((next(i for i, cell in enumerate(row.cells) if cell) for row in rows), default=0)
    if margin and not keep_margin:
        rows = [row._replace(cells=row.cells[margin:]) for row in rows]
    if all(len(row.cells) > 2 and row.cells[1] in _ARROWS for row in rows):
        rows = [row._replace(cells=row.cells[:1] + row.cells[2:]) for row in rows]
    return rows, separator


def _take_apart(line: str) -> tuple[str, str]:
    """The line without its comment and with its tuples in quotes, and its attributes."""
    if not any(mark in line for mark in "#%/{("):
        return line, ""
    line, attributes, *_ = [*_ATTRIBUTES.split(_COMMENT.sub("", line)), ""]
    return _TUPLE.sub(lambda match: match[1] or f'"{match[0]}"', line), attributes


def _cells(number: int, line: str, separator: str) -> list[str]:
    line = " ".join(line.split()) if separator == " " else line
    if line.count('"') % 2:
        raise ValueError(f"line {number} has a quote that is not closed. Keep each row on one line.")
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error as error:
        raise ValueError(f"line {number} is not a row of a table ({error}).") from error
    return _trimmed([cell.strip() for cell in cells])


def _trimmed(cells: list[str]) -> list[str]:
    while cells and not cells[-1]:
        cells.pop()
    return cells


def from_values(table: Iterable[Iterable[Any]]) -> list[Row]:
    """The rows of an array or of nested lists, as if they had been saved as text."""
    rows = (_trimmed(["" if value is None else str(value) for value in values]) for values in table)
    return [Row(i, cells) for i, cells in enumerate(rows, 1) if cells]


@functools.lru_cache(1024)  # a matrix repeats a few entries
def label(cell: str) -> str:
    """NumPy and spreadsheets write node 3 as 3.0 or 3.000e+00, and some keyboards as ３."""
    if cell.isdecimal():
        return cell if cell.isascii() else "".join(str(int(digit)) for digit in cell)
    if re.fullmatch(r"\d+\.0+|\d(\.\d+)?[eE]\+\d\d", cell) and float(cell).is_integer():
        return str(int(float(cell)))
    return " ".join(cell.split())


def labels(row: Row) -> list[str]:
    return [label(cell) for cell in row.cells if cell]


def column(rows: list[Row], index: int) -> list[str]:
    return [label(row.cells[index]) if index < len(row.cells) else "" for row in rows]


def counts_up(names: list[str]) -> bool:
    """Whether these are 0, 1, 2, … or 1, 2, 3, …, as programs number rows and columns."""
    return any(all(name == str(i) for i, name in enumerate(names, start)) for start in (0, 1))


def has_no_gaps(names: list[str]) -> bool:
    """Whether these are the nodes 0 to n − 1, or 1 to n, in any order and any number of times."""
    return all(name.isdecimal() for name in names) and counts_up(sorted(set(names), key=int))


def named_ends(names: list[str]) -> tuple[int, int] | None:
    """The columns whose names mean source and target."""
    keys = [re.sub(r"(?<=\w\w)(node)?(id)?$", "", spelling.letters(name), count=1) for name in names]
    sources, targets = ([i for i, key in enumerate(keys) if key in words] for words in (_SOURCES, _TARGETS))
    if sources and targets:
        return sources[0], targets[0]
    return None if edition.is_first() else _paired_ends(names)


def _paired_ends(names: list[str]) -> tuple[int, int] | None:
    """Two names such as site_a and site_b, or from_city and to_city, with no third of their kind."""
    stems = [stem(name) for name in names]
    for i, j in itertools.combinations([i for i, one in enumerate(stems) if one and stems.count(one) == 2], 2):
        if stems[i] == stems[j] and names[i] != names[j] and (not any(names[:i]) or _NODE.search(stems[i])):
            return i, j
    return None


def stem(name: str) -> str:
    """A name without the word or sign that tells one end of an edge from the other, or "" if it has none."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=\D)(?=\d)|[\W_]+", " ", name).lower().split()
    kept = [word for word in words if word not in _SOURCES | _TARGETS and not re.fullmatch(_SIDE, word)]
    return " ".join(kept) if len(kept) == len(words) - 1 else ""


def are_tidy_edges(sources: list[str], targets: list[str]) -> bool:
    """Whether the pairs are what people mean to write: a connected graph, with each edge once or once each way.

    Columns that were not meant as edges seldom are, which tells the readings of an ambiguous table apart.
    """
    if not sources or not all(name and (name.isdecimal() or not NUMBER.fullmatch(name)) for name in sources + targets):
        return False
    pairs = set(zip(sources, targets, strict=True))
    graph = nx.Graph(list(pairs))
    once = len(pairs) == len(sources) and len(pairs) / graph.number_of_edges() in (1, 2)
    return once and not nx.number_of_selfloops(graph) and nx.is_connected(graph)


def by_name(graph: nx.Graph, reading: Reading, keys: Sequence[str] = ("label", "name")) -> nx.Graph:
    """Programs give nodes ids such as n0, and keep what the user called them under one of these keys."""
    if edition.is_first() or all(re.fullmatch(r"\D{3,}", str(node)) for node in graph):  # the ids are names
        return graph
    found = {key for _, values in graph.nodes(data=True) for key in values if str(key).lower() in keys}
    for key in sorted(found, key=str.lower):
        names = {node: " ".join(str(name).split()) for node, name in graph.nodes(data=key, default="")}
        if len({*names.values()} - {""}) == len(graph):
            return nx.relabel_nodes(graph, names)
    if found:
        reading.warnings.append(f"not every node has a {min(found)} of its own, so all go by their ids.")
    return graph
