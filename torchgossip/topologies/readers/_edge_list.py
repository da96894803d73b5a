"""Edge lists as people and spreadsheets write them."""

import re

import networkx as nx

from torchgossip.files import edition
from torchgossip.support import checks
from torchgossip.topologies.readers._lookalikes import refuse_other_layouts
from torchgossip.topologies.readers._rows import (
    NUMBER,
    SPREADSHEET_ERROR,
    Reading,
    Row,
    are_tidy_edges,
    column,
    counts_up,
    has_no_gaps,
    label,
    named_ends,
    stem,
)

_MISSING = re.compile(r"nan|[+-]?inf(inity)?|n/?a|null|none|[-?]", re.IGNORECASE)
_INDEX_NAME = re.compile(r"|unnamed: 0|index", re.IGNORECASE)


def from_edge_list(rows: list[Row], separator: str, reading: Reading) -> nx.Graph:
    declared, rows = _take_counts(rows, reading)
    if lone := next((row for row in rows if len(row.cells) < 2), None):
        raise ValueError(
            f"line {lone.line} holds only {lone.cells[0]!r}. Write two nodes per line, with the same separator "
            "throughout, or start the line with # to skip it. For an adjacency list, set topology.format=adjlist."
        )
    names, rows = (rows[0].cells, rows[1:]) if rows and _has_header(rows, reading) else ([], rows)
    if not rows and declared == 1:
        return nx.empty_graph(1)
    if not rows:
        raise ValueError("it holds no edge. Write one per line, such as '0 1'.")
    ends = _chosen_ends(reading.columns, names, rows) if reading.columns else named_ends(names)
    shifted = ends == (0, 1) and not reading.columns and all(len(row.cells) > len(names) for row in rows)
    if ends is None or shifted:  # R, and pandas with spaces, leave out the name of the index column
        ends = _unnamed_ends(names, rows, separator, reading)
        names = ["", *names] if shifted and ends == (1, 2) else names
        if reading.format is None and not shifted:
            refuse_other_layouts(rows, ends, names, separator, reading)
    graph = nx.Graph([_edge(row, ends) for row in rows])
    _check_labels(rows, ends, reading)
    if reading.header is None and not names and separator != " " and _may_start_with_numbered_columns(rows):
        reading.warnings.append(
            f"line {rows[0].line} is read as an edge. If it only numbers the columns, set topology.header=true."
        )
    _note_the_rest(names, rows, ends, len(graph), reading)
    if declared is not None and declared != len(graph):
        raise ValueError(
            f"its first line says {declared} nodes, but its edges join {len(graph)}. A node without an edge "
            "leaves the graph disconnected. Correct the count, or add the missing edges."
        )
    return graph


def _take_counts(rows: list[Row], reading: Reading) -> tuple[int | None, list[Row]]:
    """The number of nodes, if the first line gives it, alone or before the number of edges; and the other rows."""
    if not rows or not all(cell.isdecimal() for cell in rows[0].cells):
        return None, rows
    (nodes, *more), rest = map(int, rows[0].cells), rows[1:]
    if not more:
        return nodes, rest
    if reading.header is not None or more not in ([len(rest)], [nodes, len(rest)]) or len(rest) < 2:
        return None, rows
    known = {*column(rest, 0), *column(rest, 1)}
    if len(more) == 2:  # the size line of a sparse matrix
        return (nodes, rest) if nodes >= len(known) and not known - set(map(str, range(nodes + 1))) else (None, rows)
    if nodes != len(known):
        return None, rows
    if nodes == len(rest) or (len(rest) > nodes + 1 and str(len(rest)) not in known) or not known & {*rows[0].cells}:
        return nodes, rest
    reading.warnings.append(
        f"line {rows[0].line} is read as an edge. If it counts the nodes and edges, set topology.header=true."
    )
    return None, rows


def _has_header(rows: list[Row], reading: Reading) -> bool:
    if reading.header is not None:
        return reading.header
    first, rest = rows[0], rows[1:]
    if any(isinstance(name, str) for name in reading.columns or ()):
        return True
    numbered = bool(rest) and all(name.isdecimal() for name in column(rest, 0))
    indexed = numbered if first.cells[0] else any(column(rest, 0))
    if len(first.cells) > 2 and indexed and _INDEX_NAME.fullmatch(first.cells[0]):
        return True
    places = [int(place) - 1 for place in reading.columns or (1, 2)]
    ends, known = ({name for place in places for name in column(part, place)} for part in ([first], rest))
    if known & ends:
        return False
    if all(map(NUMBER.fullmatch, ends)):  # pandas numbers the columns that have no name
        return counts_up(first.cells) and bool(known) and not any(map(NUMBER.fullmatch, known))
    if first.attributes or (len(first.cells) > 2 and numbered and first.cells[0].isdecimal()):  # after an index
        return False
    if named_ends(first.cells) and not _names_nodes(first, known):
        return True
    if all(map(NUMBER.fullmatch, known)):
        return bool(rest)
    # As an edge, this row would be cut off from the rest, so neither reading can be taken for granted.
    raise ValueError(
        f"line {first.line} ({checks.some(first.cells, 4)}) shares no node with the other lines. If it names "
        "the columns, set topology.header=true. If it is an edge, the graph is disconnected."
    )


def _names_nodes(row: Row, others: set[str]) -> bool:
    """Beside site_c and site_d, the row site_a,site_b is an edge that is cut off. Beside site_1, it is a header."""
    one, other = map(stem, row.cells[:2])
    kin = (name for name in others if stem(name) == one and name[-1].isdecimal() == row.cells[1][-1].isdecimal())
    return one == other != "" and not edition.is_first() and any(kin)


def _may_start_with_numbered_columns(rows: list[Row]) -> bool:
    """Whether a first line `0,1` is out of keeping with the rest, and so may be pandas' names for the columns."""
    first, rest = rows[0].cells, rows[1:]
    if first[0] != "0" or not counts_up(first) or len(rest) < 3:
        return False
    nodes = {*column(rest, 0), *column(rest, 1)}
    fractional = len(first) > 2 and all("." in row.cells[-1] for row in rest)
    return fractional or ("0" not in nodes and len(rest) >= len(nodes))


def _chosen_ends(columns: tuple[int | str, ...], names: list[str], rows: list[Row]) -> tuple[int, int]:
    width, folded = max(len(row.cells) for row in rows), [name.casefold() for name in names]
    places = []
    for chosen in columns:
        if isinstance(chosen, int) and chosen <= width:
            places.append(chosen - 1)
        elif isinstance(chosen, str) and chosen.casefold() in folded:
            places.append(names.index(chosen) if chosen in names else folded.index(chosen.casefold()))
        else:
            has = checks.some(names) if names else f"1 to {width}"
            raise ValueError(f"it has no column {chosen!r}. Set topology.columns to two of {has}.")
    if places[0] == places[1]:
        raise ValueError(f"topology.columns names column {places[0] + 1} twice. Name one for each end of an edge.")
    return places[0], places[1]


def _unnamed_ends(names: list[str], rows: list[Row], separator: str, reading: Reading) -> tuple[int, int]:
    """The first two columns, or the next two if the first is an index."""
    if len(names) > 2 and _INDEX_NAME.fullmatch(names[0]):
        if not names[1]:  # an index of two levels, as of a stacked matrix
            return 0, 1
        return (2, 3) if len(names) > 3 and _INDEX_NAME.fullmatch(names[1]) else (1, 2)
    if any(len(row.cells) < 3 for row in rows) or (len(rows) == 1 and rows[0].cells[:2] != ["0", "0"]):
        return 0, 1
    first, second, third = (column(rows, i) for i in range(3))
    if len(set(first)) < len(rows) or not all(name.isdecimal() for name in first):
        return 0, 1
    if not any(map(NUMBER.fullmatch, second + third)) and set(second) & set(third):
        return 1, 2
    if not all(cell.isdecimal() for row in rows for cell in row.cells[:3]) and not are_tidy_edges(second, third):
        return 0, 1
    plain, shifted, numbered = are_tidy_edges(first, second), are_tidy_edges(second, third), counts_up(first)
    remedy = "Set topology.columns=[2,3] if it is, and topology.columns=[1,2] if it holds nodes."
    like_weights = set(third) == {"1"} or (has_no_gaps(first + second) and not has_no_gaps(second + third))
    like_pandas = numbered and not names and separator != " " and not like_weights
    if plain and shifted and not like_pandas:
        reading.warnings.append(f"column 1 is read as nodes, but could be an index column. {remedy}")
        return 0, 1
    if (plain and not shifted) or not (shifted or numbered):
        return 0, 1
    if shifted and numbered and not plain:
        return 1, 2
    raise ValueError(f"its first column may be an index column, which numbers the rows. {remedy}")


def _edge(row: Row, ends: tuple[int, int]) -> tuple[str, str]:
    if len(row.cells) <= max(ends) or not all(row.cells[i] for i in ends):
        raise ValueError(f"line {row.line} lacks one end of its edge. Complete the line, or remove it.")
    return label(row.cells[ends[0]]), label(row.cells[ends[1]])


def _check_labels(rows: list[Row], ends: tuple[int, int], reading: Reading) -> None:
    """Among numbered nodes, a word is more likely a damaged cell than a name."""
    cells = [(row.line, row.cells[i]) for row in rows for i in ends]
    words = [(line, cell) for line, cell in cells if not NUMBER.fullmatch(cell)]
    for line, cell in words:
        if SPREADSHEET_ERROR.match(cell) or (_MISSING.fullmatch(cell) and len(words) < len(cells) / 2):
            raise ValueError(f"line {line} has {cell!r} in place of a node. Complete the line, or remove it.")
    if 0 < len(words) < len(cells) / 4:
        line, cell = words[0]
        reading.warnings.append(f"most nodes are numbers, but line {line} has {cell!r}. It is read as a name.")


def _note_the_rest(names: list[str], rows: list[Row], ends: tuple[int, int], nodes: int, reading: Reading) -> None:
    further = {i for row in rows for i, cell in enumerate(row.cells) if cell and i not in ends}
    titles = {i: f" ({name})" for i, name in enumerate(names) if name}
    further -= {i for i, name in enumerate(names[: min(ends)]) if _INDEX_NAME.fullmatch(name)}
    if reading.columns is None:
        reading.ignored |= {f"column {i + 1}{titles.get(i, '')}" for i in further}
    if any(row.attributes not in ("", "{}") for row in rows):
        reading.ignored.add("the edges' attributes")
    if further and 2 * len(rows) >= nodes * (nodes - 1) > 2:
        for mark in sorted({"0", "-1", "-1.0"} & {*column(rows, max(further))})[:1]:
            reading.warnings.append(f"every pair is listed, and so is an edge, even with a {mark}. Remove such lines.")
