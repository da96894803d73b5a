"""Adjacency, mixing and Laplacian matrices."""

import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import networkx as nx
import numpy as np

from torchgossip.files import edition
from torchgossip.topologies.readers._rows import (
    NUMBER,
    Reading,
    Row,
    are_tidy_edges,
    column,
    counts_up,
    label,
    named_ends,
)

_WORDS = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0, "x": 1.0} | dict.fromkeys(["", "-", "na", "n/a"], math.nan)
_ENTRY = re.compile(rf"{NUMBER.pattern}|\d+/\d+|true|false|nan|inf", re.IGNORECASE)
_ROUNDING = 1e-12  # an entry this much smaller than the largest is a zero that was computed


class Grid(NamedTuple):
    """A square table of entries, with the labels to its left and above it. Either list may be empty."""

    body: list[Row]
    left: list[str]
    top: list[str]


def find_grid(rows: list[Row], header: bool | None) -> Grid | None:
    """The rows as a square, if their shape allows it."""
    if not rows:
        return None
    first, size, width = [label(cell) for cell in rows[0].cells], len(rows), max(len(row.cells) for row in rows)
    left, beside = column(rows, 0), [row._replace(cells=row.cells[1:]) for row in rows]
    top = first[1:] if len(first) == width else first  # R leaves out the corner
    spellings = {name.casefold(): name for name in left[1:]} | {name: name for name in left[1:]}
    top = [spellings.get(name, spellings.get(name.casefold(), name)) for name in top]
    titled = len(first) < width or not all(map(_ENTRY.fullmatch, first)) if header is None else header
    if width == size and titled and _are_names(size - 1, top, left[1:]):
        labelled = Grid(beside[1:], left[1:], top)
        if header or {*top} == {*left[1:]} or _numbers(rows) is None:
            return labelled
    if width == size and not header:
        return Grid(rows, [], [])
    if width == size - 1 and header is not False and _are_names(width, first):
        return Grid(rows[1:], [], first)
    if width == size + 1 and not header and _are_names(size, left):
        return Grid(beside, left, [])
    return None


def _are_names(count: int, *lists: list[str]) -> bool:
    return all(len(names) == len(set(names) - {""}) == count > 0 for names in lists)


def is_matrix(grid: Grid) -> bool:
    """Whether a square is a matrix, and not a short edge list that happens to have that shape."""
    size, values = len(grid.body), _numbers(grid.body)
    matched = bool(grid.left) and set(grid.left) == set(grid.top)
    if size < 2:
        return False
    if matched and not counts_up(grid.top):
        return True
    if size <= 4 and named_ends(grid.top):
        return False
    if values is None:  # a matrix with a damaged cell, if its first columns cannot be edges
        words = sum(not NUMBER.fullmatch(cell) for row in grid.body for cell in row.cells)
        return words < 3 < size and len({*column(grid.body, 0), *column(grid.body, 1)}) < size
    if size < 4 and not matched and (_is_mislabelled(grid) or any(len(row.cells) < size for row in grid.body)):
        return False
    values = np.nan_to_num(values, posinf=0, neginf=0)
    symmetric, binary = np.array_equal(values, values.T), bool(np.isin(values, (0, 1)).all())
    ends = column(grid.body, 0), column(grid.body, 1)
    whole = all(name.isdecimal() for name in ends[0] + ends[1])
    if size == 2 and whole and len({*ends[0], *ends[1]}) > 1:  # bare, it is the same graph either way
        return binary and (matched or bool(grid.left and not grid.top and not are_tidy_edges(grid.left, ends[0])))
    if whole and are_tidy_edges(*ends):
        return symmetric and size > 3
    if not matched and are_tidy_edges(*_other_ends(grid)):
        return size > 2 and (binary or (symmetric and (size > 3 or _is_typical(values))))
    mirrored = (
        size > 3
        and bool(grid.left) == bool(grid.top)
        and not values.all()
        and np.array_equal(values != 0, values.T != 0)
    )
    return binary or (symmetric and size > 2) or mirrored or _is_typical(values)


def _is_mislabelled(grid: Grid) -> bool:
    """Whether rows and columns both have labels, which differ, and not because one side is merely numbered."""
    left, top = set(grid.left), set(grid.top)
    if not left or not top or left == top:
        return False
    return bool(left & top) or not (counts_up(grid.left) or counts_up(grid.top))


def _other_ends(grid: Grid) -> tuple[list[str], list[str]]:
    """The ends of the edges if what seem to be labels are data, or if a bare square starts with row numbers."""
    if grid.left:
        return grid.left, column(grid.body, 0)
    if grid.top and all(name.isdecimal() for name in grid.top):
        return [grid.top[0], *column(grid.body, 0)], [grid.top[1], *column(grid.body, 1)]
    return (column(grid.body, 1), column(grid.body, 2)) if counts_up(column(grid.body, 0)) else ([], [])


def _is_typical(values: np.ndarray) -> bool:
    """Of an adjacency matrix, a mixing matrix or a Laplacian."""
    sums = [values.sum(axis) for axis in (0, 1)]
    balanced = any(np.allclose(total, target, atol=0.02) for total in sums for target in (0, 1))
    triangular = len(values) > 2 and not (np.tril(values, -1).any() and np.triu(values, 1).any())
    return bool(balanced or triangular or not values.diagonal().any())


def _numbers(rows: list[Row]) -> np.ndarray | None:
    """The entries, with NaN for empty cells, or `None` if one is text."""
    values = np.full((len(rows), max(len(rows), *(len(row.cells) for row in rows))), np.nan)
    for target, row in zip(values, rows, strict=True):
        try:
            known = {cell: _number(cell) for cell in set(row.cells)}
        except ValueError:
            return None
        target[: len(row.cells)] = [known[cell] for cell in row.cells]
    return values


def _number(cell: str) -> float:
    if cell.lower() in _WORDS:
        return _WORDS[cell.lower()]
    above, _, below = cell.replace(",", ".").replace("−", "-").partition("/")
    return float(above) / (float(below or 1) or math.nan)


def from_grid(grid: Grid, reading: Reading) -> nx.Graph:
    if (values := _numbers(grid.body)) is None:
        line, cell = next((r.line, c) for r in grid.body for c in r.cells if _numbers([Row(0, [c])]) is None)
        raise ValueError(f"line {line} of the matrix has {cell!r} in place of a number. Write 0 where no edge is.")
    present = np.nan_to_num(values) != 0
    if not (grid.left and grid.top) and np.isnan(values).any() and (present != present.T).any():
        line = grid.body[np.isnan(values).any(1).argmax()].line  # empty rows and columns may have gone unseen
        raise ValueError(f"line {line} of the matrix has an empty cell. Write 0 where no edge is.")
    left, top = grid.left or grid.top, grid.top or grid.left
    if _is_mislabelled(grid):
        raise ValueError(f"the matrix has a row {min({*left} - {*top})!r} but no such column. Label both alike.")
    if set(left) != set(top):
        left = top if counts_up(left) else left
    elif left != top:
        values = values[:, [top.index(name) for name in left]]
    return from_matrix(values, left or range(len(values)), reading)


def from_matrix(matrix: Any, nodes: Sequence[Any], reading: Reading) -> nx.Graph:
    """Each entry off the diagonal is an edge, unless it is 0, NaN, infinite or a mark. `matrix` may be sparse."""
    from scipy.sparse import coo_array

    if len(matrix.shape) != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"its matrix has the shape {matrix.shape}. Save a row and a column for each node.")
    entries = coo_array(matrix.astype(np.float32) if matrix.dtype == np.float16 else matrix)
    if len(nodes) > 2 * entries.nnz + 10**5:
        raise ValueError(f"it is disconnected, with {entries.nnz} entries for {len(nodes):,} nodes. Check its size.")
    sizes = np.nan_to_num(np.abs(entries.data.astype(np.complex128)), posinf=0)
    off = entries.row != entries.col
    if (mark := _mark_of_no_link(entries, off & (sizes > 0), reading)) is not None:
        reading.warnings.append(f"{mark:g} in the matrix is taken to mean no link. Write 0 for that, and 1 for a link.")
        sizes[entries.data == mark] = 0
    present = sizes > _ROUNDING * sizes.max(initial=0)
    if (sizes[present & off] != 1).any():
        reading.warnings.append("the matrix's weights are not used. Every entry but 0 is a plain edge.")
        present &= off
    elif (entries.data[present & off].real < 0).any():  # a Laplacian's diagonal holds degrees
        present &= off
    rows, columns = entries.row[present], entries.col[present]
    triangular = (rows < columns).any() != (rows > columns).any()
    if triangular and not reading.symmetrize:
        reading.warnings.append("only one triangle of the matrix is filled. Its edges are used in both directions.")
    graph = nx.Graph() if triangular else nx.DiGraph()
    graph.add_nodes_from(nodes)
    graph.add_edges_from((nodes[i], nodes[j]) for i, j in zip(rows.tolist(), columns.tolist(), strict=True))
    return graph


def _mark_of_no_link(entries: Any, filled: np.ndarray, reading: Reading) -> float | None:
    """Among distances, that is the one negative value, or a huge one such as 9999 where no entry is 0."""
    values, size = np.unique(entries.data[filled].real), entries.shape[0]
    if edition.is_first() or len(values) < 2 or values[-1] < -_ROUNDING * values[0]:  # as in a Laplacian
        return None
    if values[0] < -_ROUNDING * values[-1]:
        if values[0] <= -1 and values[1] > 0:  # a mixing matrix may have a small negative weight
            return values[0]
        reading.warnings.append("the matrix's negative entries are edges too. Write 0 where no edge is.")
    is_full = np.count_nonzero(filled) in (size * (size - 1), size * (size - 1) // 2)
    is_huge = values[-1] >= 999 and (values[-1] > 1000 * values[-2] or set(f"{values[-1]:.0f}") == {"9"})
    return values[-1] if is_full and is_huge else None
