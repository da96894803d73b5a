"""Graphs from users' files."""

import os
import re
import warnings
from pathlib import Path
from xml.etree.ElementTree import ParseError

import networkx as nx

from torchgossip.support import checks
from torchgossip.support.text import decode
from torchgossip.topologies._edge_list import parse_edge_list

_DECLARATION = r"\s*<\?xml[^>]*>"


def file(
    path: str | os.PathLike[str],
    header: bool | None = None,
    symmetrize: bool = False,
    encoding: str | None = None,
) -> nx.Graph:
    """Read an edge list, GraphML or GML. Labels that are all whole numbers become `int`.

    Args:
        path: the file. Its format is told from its name or its first characters.
        header: whether an edge list's first row names the columns. By default it is told from the row.
        symmetrize: read a directed graph as if every edge went both ways.
        encoding: needed only for a file that is not UTF-8 and does not mark its encoding.
    """
    path = Path(path).expanduser()
    if not path.is_file():
        raise ValueError(f"There is no graph file at {path}. Check the path (topology.path).")
    if header is not None:
        checks.flag("header", header)
    try:
        graph = _parse(decode(path.read_bytes(), encoding, "topology.encoding"), path.suffix.lower(), header)
    except (ValueError, LookupError, ParseError, nx.NetworkXError) as error:
        raise ValueError(f"Cannot read the graph in {path}: {error}") from error
    if graph.is_directed() and not checks.flag("symmetrize", symmetrize):
        one_way = [(u, v) for u, v in graph.edges() if not graph.has_edge(v, u)]
        if one_way:
            raise ValueError(
                f"The graph in {path} is directed: {one_way[0][0]} → {one_way[0][1]} has no way back. Set "
                "topology.symmetrize=true (symmetrize=True in Python) to use every edge in both directions."
            )
    if attributes := sorted({key for *_, values in graph.edges(data=True) for key in values} - {"id"}):
        warnings.warn(f"{path.name}: ignoring {checks.some(attributes)}. All edges count alike.", stacklevel=2)
    if loops := [u for u, _ in nx.selfloop_edges(graph)]:
        warnings.warn(f"{path.name}: ignoring the self-loops at {checks.some(loops)}.", stacklevel=2)
    return _simple(graph)


def _parse(text: str, suffix: str, header: bool | None) -> nx.Graph:
    if suffix == ".graphml" or re.match(r"\s*<(\?xml|graphml|!--)", text):
        return nx.parse_graphml(re.sub(f"^{_DECLARATION}", "", text).strip())
    if suffix == ".gml" or re.search(r"^\s*graph\s*\[", text, re.MULTILINE):
        graph = nx.parse_gml(text, label=None)
        labels = nx.get_node_attributes(graph, "label")
        return nx.relabel_nodes(graph, labels) if len(set(labels.values())) == len(graph) else graph
    return parse_edge_list(text, header)


def _simple(graph: nx.Graph) -> nx.Graph:
    """The undirected graph without attributes. Numeric labels become numbers, so that 10 sorts after 9."""
    labels: dict[object, int | str] = {node: str(node) for node in graph}
    if all(re.fullmatch(r"[+-]?\d+", str(node)) for node in graph):
        numbers: dict[object, int | str] = {node: int(node) for node in graph}
        labels = numbers if len(set(numbers.values())) == len(graph) else labels
    simple = nx.Graph()
    simple.add_nodes_from(labels.values())
    simple.add_edges_from((labels[u], labels[v]) for u, v in graph.edges() if u != v)
    return simple
