"""Tell which layout a table has: an edge list, an adjacency list or a matrix."""

import re

import networkx as nx

from torchgossip.files import edition
from torchgossip.topologies.readers import _adjacency_list as lists
from torchgossip.topologies.readers._edge_list import from_edge_list
from torchgossip.topologies.readers._matrix import find_grid, from_grid, is_matrix
from torchgossip.topologies.readers._rows import (
    NUMBER,
    Reading,
    Row,
    are_tidy_edges,
    column,
    from_values,
    has_no_gaps,
    labels,
    named_ends,
    split,
)

LAYOUTS = ("edgelist", "adjlist", "multiline_adjlist", "matrix")

_BANNER = re.compile(r"^# GMT \w{3} \w{3} [ \d]\d [\d:]{8} \d{4}\s*$", re.MULTILINE)  # of networkx's adjacency lists
_TITLE_LINES = 4


def from_text(text: str, reading: Reading) -> nx.Graph:
    if reading.format in (None, "adjlist") and (plain := lists.without_colons(text)):
        return lists.from_adjacency_list(split(plain, ragged=True)[0])
    marked = reading.format is None and bool(_BANNER.search(text))
    ragged = marked or reading.format in ("adjlist", "multiline_adjlist")
    rows, separator = split(text, ragged, keep_margin=reading.columns is not None)
    edgeless = marked and all(row.cells[1:] == ["0"] for row in rows)
    if edgeless or reading.format == "multiline_adjlist" or (reading.format is None and lists.is_multiline(rows)):
        return lists.from_multiline(rows, reading)
    if marked and not lists.is_closed(rows):
        raise ValueError(
            "it is an adjacency list of networkx's, but not every node has one line. If names have spaces, save it "
            "with delimiter=','. To read it as it is, set topology.format=adjlist."
        )
    if marked or (reading.format is None and reading.suffix == ".adjlist"):
        reading.format = "adjlist"
    return from_rows(rows, separator, reading)


def from_rows(rows: list[Row], separator: str, reading: Reading) -> nx.Graph:
    """The graph in the layout that was asked for, or else in the one that the rows have."""
    if reading.format == "adjlist":
        return lists.from_adjacency_list(rows[1:] if reading.header else rows)
    if reading.format is None and not any(row.attributes for row in rows):
        if (graph := _adjacency_list(rows, reading)) is not None:
            return graph
        if any(lists.lists_neighbours_only(part) for part in (rows, rows[1:])):
            raise ValueError(
                "each line seems to hold the neighbours of a node that it does not name. Start each line with its "
                "node. If it is an edge list, set topology.format=edgelist."
            )
    if reading.format != "edgelist" and (graph := _matrix(rows, reading)) is not None:
        return graph
    if reading.format == "matrix":
        width = max((len(row.cells) for row in rows), default=0)
        raise ValueError(f"it has {len(rows)} rows of up to {width} cells. A matrix needs one of each for each node.")
    if reading.columns is None and not reading.header and _is_transposed(rows):
        reading.warnings.append("its two rows are read as the two ends of the edges.")
        rows = from_values(zip(*(row.cells for row in rows), strict=True))
    return from_edge_list(_without_title(rows, reading), separator, reading)


def _adjacency_list(rows: list[Row], reading: Reading) -> nx.Graph | None:
    """A header or the number of nodes may stand above it."""
    if not reading.header and lists.is_adjacency_list(rows):
        return lists.from_adjacency_list(rows)
    if reading.header is False or not lists.is_adjacency_list(rows[1:]) or named_ends(rows[0].cells):
        return None
    first, nodes = rows[0].cells, set(column(rows[1:], 0))
    titled = not first[0] or (len(first) > 1 and not nodes & set(first) and not NUMBER.fullmatch(first[0]))
    return lists.from_adjacency_list(rows[1:]) if reading.header or titled or first == [str(len(nodes))] else None


def _matrix(rows: list[Row], reading: Reading) -> nx.Graph | None:
    """A title or the number of nodes may stand above it, pandas' row numbers before its labels, and those last."""
    if not rows or any(row.attributes for row in rows):
        return None
    start = next((i for i, row in enumerate(rows[:_TITLE_LINES]) if len(row.cells) > 1), 0)
    above, rows = [row.cells[0] for row in rows[:start]], rows[start:]
    if not rows[0].cells[0] and rows[0].cells[2:] == column(rows[1:], 1) and len(rows) > 2:
        rows = [row._replace(cells=row.cells[1:]) for row in rows]
    size, last = len(rows) - 1, {row.cells[-1] for row in rows[1:] if not NUMBER.fullmatch(row.cells[-1])}
    are_labels = len(last) == size > 2 and last == {*rows[0].cells[:size]} and not edition.is_first()
    if are_labels and all(len(row.cells) == size + 1 for row in rows[1:]):
        rows = [row._replace(cells=["".join(row.cells[size:]), *row.cells[:size]]) for row in rows]
    grid = find_grid(rows, reading.header)
    if grid is None or any(NUMBER.fullmatch(cell) and cell != str(len(grid.body)) for cell in above):
        return None
    return from_grid(grid, reading) if reading.format == "matrix" or is_matrix(grid) else None


def _is_transposed(rows: list[Row]) -> bool:
    """Whether the sources fill one row and the targets another, as in PyTorch Geometric's `edge_index`."""
    if len(rows) != 2 or not 2 < len(rows[0].cells) == len(rows[1].cells):
        return False
    sources, targets = map(labels, rows)
    if len(sources) != len(targets) or not all(name.isdecimal() for name in sources + targets):
        return False
    if len(sources) > 3:
        return len(sources) > 5 or (has_no_gaps(sources + targets) and are_tidy_edges(sources, targets))
    return are_tidy_edges(sources, targets) and not are_tidy_edges(column(rows, 0), column(rows, 1))


def _without_title(rows: list[Row], reading: Reading) -> list[Row]:
    """Drop what stands above a row that clearly names the columns."""
    wanted = {name.casefold() for name in reading.columns or () if isinstance(name, str)}
    for i, row in enumerate(rows[: _TITLE_LINES + 1] if reading.header is not False else []):
        if named_ends(row.cells) or (wanted and wanted <= {cell.casefold() for cell in row.cells}):
            titles = [title.cells for title in rows[:i]]
            if not titles or any(NUMBER.fullmatch(cells[0]) for cells in titles):
                return rows
            below = {*column(rows[i + 1 :], 0), *column(rows[i + 1 :], 1)}
            set_apart = all(len(cells) == 1 for cells in titles) or all(map(NUMBER.fullmatch, below))
            return rows[i:] if wanted or (below and set_apart) else rows
    return rows
