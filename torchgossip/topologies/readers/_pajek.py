"""Pajek's networks. networkx reads only one section of them, and neither lists nor two modes."""

import re

import networkx as nx
import numpy as np

from torchgossip.files import spelling
from torchgossip.topologies.readers._matrix import from_matrix
from torchgossip.topologies.readers._rows import Reading

_WORD = re.compile(r""""([^"]*)"|'([^']*)'(?!\S)|(\S+)""")
_OF_VERTICES = re.compile(r"(?im)^\*(partition|vector|permutation|cluster|hierarchy)")  # the rest of a project file

_Lines = list[list[str]]


def from_pajek(text: str, reading: Reading) -> nx.Graph:
    text = "\n".join(line.strip() for line in text.split("\n") if line.strip()[:1] not in "%")
    parts = re.split(r"(?m)^\*", _OF_VERTICES.split(text)[0])[1:]
    sections = [[["".join(word) for word in _WORD.findall(line)] for line in part.splitlines()] for part in parts]
    sections = [lines for lines in sections if lines[0][0].lower() not in ("network", "description")]
    if [lines[0][0].lower() == "vertices" for lines in sections] != [True] + [False] * (len(sections) - 1):
        raise ValueError("a Pajek file needs one section *Vertices, and then its links. Keep one network.")
    (_, *sizes), *listed = sections[0]
    if (count := int(sizes[0])) > len(text):
        raise ValueError(f"it is disconnected, with too few edges for {count:,} vertices. Check that number.")
    labels = {words[0]: words[min(1, len(words) - 1)] for words in listed}
    labels = labels if len(labels) >= count else {str(i): str(i) for i in range(1, count + 1)} | labels
    graph = nx.empty_graph(labels.values(), nx.MultiDiGraph)
    for (kind, *_), *lines in (lines for lines in sections[1:] if lines[1:]):
        if kind.lower() == "matrix":
            links = _from_matrix(lines, list(labels.values()), int(sizes[1]) if sizes[1:] else None, reading)
        else:
            links = _from_lines(lines, kind.lower(), labels)
        graph.add_edges_from(links.to_directed().edges(data=True))
    if len(graph) != count:
        raise ValueError(f"it says {count} vertices, but names {len(graph)}. Give each a line and its own label.")
    return graph


def _from_lines(lines: _Lines, kind: str, labels: dict[str, str]) -> nx.Graph:
    if kind not in ("edges", "arcs", "edgeslist", "arcslist"):
        raise ValueError(f"its section *{kind} is not read. Use *Edges, *Arcs, *Edgeslist, *Arcslist or *Matrix.")
    graph = nx.DiGraph() if kind.startswith("arcs") else nx.Graph()
    for node, *rest in lines:
        others, more = (rest, []) if kind.endswith("list") else (rest[:1], rest[1:])
        values = {"weight": spelling.number(more[0], ".")} if more else {}
        graph.add_edges_from(((labels.get(node, node), labels.get(other, other)) for other in others), **values)
    return graph


def _from_matrix(lines: _Lines, nodes: list[str], first_mode: int | None, reading: Reading) -> nx.Graph:
    """With two modes, it has a row for each vertex of the first, and a column for each of the second."""
    entries, size = np.array([word for words in lines for word in words], float), len(nodes)
    if len(entries) == size**2:
        return from_matrix(entries.reshape(size, size), nodes, reading)
    if not first_mode or len(entries) != first_mode * (size - first_mode):
        raise ValueError(f"its *Matrix has {len(entries):,} entries, which does not fit *Vertices. Correct either.")
    matrix = np.zeros((size, size))
    matrix[:first_mode, first_mode:] = entries.reshape(first_mode, -1)
    return from_matrix(matrix + matrix.T, nodes, reading)
