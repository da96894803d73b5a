"""The formats that networkx, NumPy and SciPy read, with what real files need besides."""

import io
import re

import networkx as nx
import numpy as np

from torchgossip.support import checks
from torchgossip.topologies.readers._layouts import from_rows
from torchgossip.topologies.readers._matrix import from_matrix
from torchgossip.topologies.readers._rows import Reading, by_name, from_values

_LARGEST_AMBIGUOUS = 4  # a larger square array is a matrix


def from_graphml(text: str, reading: Reading) -> nx.Graph:
    return by_name(nx.parse_graphml(_without_declaration(text)), reading)


def from_gexf(text: str, reading: Reading) -> nx.Graph:
    return _by_label(nx.read_gexf(io.BytesIO(_without_declaration(text).encode())))


def _without_declaration(text: str) -> str:
    """It names an encoding, and the text is decoded already."""
    return re.sub(r"^\s*<\?xml[^>]*>", "", text).strip()


def from_gml(text: str, reading: Reading) -> nx.Graph:
    """Many files have parallel edges and do not say so, or give them all one key."""

    def mend(match: re.Match[str]) -> str:
        return match["kept"] or (f"{match[0]} multigraph 1 " if match["graph"] else "")

    text = re.sub(r'(?P<kept>"[^"]*"|#.*)|(?P<graph>\bgraph\s*\[)|\bkey\s+\d+(?=[\s\]])', mend, text)
    return by_name(_by_label(nx.parse_gml(text, label=None)), reading, ["name"])


def _by_label(graph: nx.Graph) -> nx.Graph:
    """Nodes go by their labels if each has its own, and otherwise by their ids."""
    labels = {node: str(label) for node, label in graph.nodes(data="label") if label is not None}
    return nx.relabel_nodes(graph, labels) if len(set(labels.values())) == len(graph) else graph


def from_leda(text: str, reading: Reading) -> nx.Graph:
    return nx.parse_leda(text)


def from_graph6(text: str, reading: Reading) -> nx.Graph:
    """Or sparse6, which starts with a colon."""
    codes = re.sub(">>(graph|sparse)6<<", "", text).encode().split()
    if len(codes) != 1:
        raise ValueError(f"it holds {len(codes)} graphs. Keep one.")
    return nx.from_sparse6_bytes(codes[0]) if codes[0].startswith(b":") else nx.from_graph6_bytes(codes[0])


def from_matrix_market(text: str, reading: Reading) -> nx.Graph:
    """Nodes count from 1, as in the file."""
    from scipy.io import mmread

    text = re.sub(r"(?i)^\s*%+MatrixMarket", "%%MatrixMarket", text)
    lines = [" ".join(line.split()) for line in text.split("\n")]
    kept = [lines[0], *(line for line in lines[1:] if line[:1] not in "%")]
    matrix = mmread(io.BytesIO("\n".join([*kept, ""]).encode()))
    return from_matrix(matrix, range(1, matrix.shape[0] + 1), reading)


def from_numpy(data: bytes, reading: Reading) -> nx.Graph:
    """From `numpy.save`, `numpy.savez` with one array, or `scipy.sparse.save_npz`."""
    from scipy.sparse import load_npz

    try:
        array = np.load(io.BytesIO(data))
        if not isinstance(array, np.ndarray):
            if {"format", "shape", "data"} <= set(array):
                matrix = load_npz(io.BytesIO(data))
                return from_matrix(matrix, range(matrix.shape[0]), reading)
            if len(array) != 1:
                raise ValueError(f"it holds the arrays {checks.some(array)}. Save only the graph's, with numpy.save.")
            (array,) = array.values()
    except ValueError as error:
        if "pickle" not in str(error):
            raise
        raise ValueError("it holds Python objects. Save an array of numbers, or use scipy.sparse.save_npz.") from error
    if array.ndim != 2:
        raise ValueError(f"its array has the shape {array.shape}. Save one square matrix, or a row for each edge.")
    numeric = array.dtype.kind in "biufc"
    square = numeric and len(array) == array.shape[1] and reading.format in (None, "matrix")
    if square and (len(array) == 1 or len(array) > _LARGEST_AMBIGUOUS or array.dtype.kind in "bc"):
        return from_matrix(array.astype(array.dtype.newbyteorder("=")), range(len(array)), reading)
    reading.header = reading.header or (False if numeric else None)
    return from_rows(from_values((array if numeric else array.astype(str)).tolist()), " ", reading)
