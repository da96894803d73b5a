"""Graphs from users' files."""

import os
import re
import unicodedata
import warnings
from collections.abc import Sequence
from pathlib import Path

import networkx as nx

from torchgossip.files import packing, refusals, spelling
from torchgossip.support import checks
from torchgossip.topologies.readers._formats import FORMATS, read
from torchgossip.topologies.readers._rows import Reading

_LONGEST_MESSAGE = 360
_MOST_UNPACKED = 2**27


def file(
    path: str | os.PathLike[str],
    header: bool | None = None,
    symmetrize: bool = False,
    encoding: str | None = None,
    format: str | None = None,
    columns: Sequence[int | str] | None = None,
) -> nx.Graph:
    """Read a graph from a list, a matrix or one of networkx's formats. Labels that are all whole numbers become `int`.

    Args:
        path: the file, which may be packed with gzip, bzip2, xz, zip or tar, if it unpacks to at most 128 MiB.
        header: whether a table's first row names the columns. By default it is told from the row.
        symmetrize: read a directed graph as if every edge went both ways.
        encoding: needed only for a file that is not UTF-8 and does not mark its encoding.
        format: `edgelist`, `adjlist`, `multiline_adjlist`, `matrix`, `npy`, `npz`, `mtx`, `json`, `graphml`, `gexf`,
            `gml`, `pajek`, `leda`, `graph6` or `sparse6`. By default it is told from the contents.
        columns: the two columns of an edge list that hold the nodes, by name or by position, counted from 1.
    """
    path = Path(path).expanduser()
    if not path.is_file():
        raise ValueError(f"There is no graph file at {path}. Check the path (topology.path).")
    reading = Reading(
        format=None if format is None else checks.choice("topology.format", format, FORMATS),
        suffix=Path(re.sub(r"(\.(gz|bz2|xz|zip|tar|tgz))+$", "", path.name.lower())).suffix,
        header=None if header is None else checks.flag("header", header),
        columns=None if columns is None else _check_columns(columns, format),
        symmetrize=checks.flag("symmetrize", symmetrize),
        encoding=encoding,
    )
    graph = _read(path, reading)
    if graph.is_directed() and not symmetrize:
        _check_both_ways(graph, path)
    simple = _simple(graph)
    for message in [*reading.warnings, *_left_out(graph, reading.ignored), *_slips(simple)]:
        warnings.warn(f"{path.name}: {_short(message)}", stacklevel=2)
    return simple


def _check_columns(columns: Sequence[int | str], format: str | None) -> tuple[int | str, ...]:
    chosen = tuple(columns) if isinstance(columns, Sequence) and not isinstance(columns, str) else ()
    if len(chosen) != 2 or not all(isinstance(name, str) or (type(name) is int and name > 0) for name in chosen):
        raise ValueError(
            f"topology.columns must be two names, or two positions counted from 1, such as [2,3], but is {columns!r}."
        )
    if format not in (None, "edgelist", "json", "npy", "npz"):
        raise ValueError(f"topology.columns is for edge lists, and topology.format is {format}. Leave one out.")
    return chosen


def _read(path: Path, reading: Reading) -> nx.Graph:
    try:
        with refusals.of_damage("Save it again, or set topology.format."):
            return read(packing.read(path, _MOST_UNPACKED), reading)
    except ValueError as error:
        raise ValueError(f"Cannot read the graph in {path}: {_short(str(error))}") from error


def _short(message: str) -> str:
    """A message may quote a cell, and a cell may be a whole file. The remedy at the end stays."""
    message = re.sub(r"(\S{60})\S+", r"\1…", " ".join(message.split()))
    half = _LONGEST_MESSAGE // 2
    return message if len(message) <= _LONGEST_MESSAGE else f"{message[:half]} … {message[-half:]}"


def _check_both_ways(graph: nx.Graph, path: Path) -> None:
    if one_way := next((f"{u} → {v}" for u, v in graph.edges() if not graph.has_edge(v, u)), None):
        raise ValueError(
            f"The graph in {path} is directed: {_short(one_way)} has no way back. Set "
            "topology.symmetrize=true (symmetrize=True in Python) to use every edge in both directions."
        )


def _left_out(graph: nx.Graph, ignored: set[str]) -> list[str]:
    pairs = (pair for *_, values in graph.edges(data=True) for pair in values.items())
    attributes = {str(key) for key, value in pairs if (key, value) != ("weight", 1)}
    messages = []
    if names := sorted(ignored | attributes - {"id", "key", "networkx_key", "source", "target"}):
        messages.append(f"ignoring {checks.some(names)}. All edges count alike.")
    if loops := dict.fromkeys(u for u, _ in nx.selfloop_edges(graph)):
        messages.append(f"ignoring the self-loops at {checks.some(loops)}.")
    return messages


def _slips(graph: nx.Graph) -> list[str]:
    """Labels that differ only in case, accents, spaces or punctuation are likely one node, typed in two ways."""

    def key(node: str) -> object:
        plain = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", node.casefold()))
        parts = re.findall(r"(?:(?<![\w)])-)?\d+|\D", plain)  # numbers stay whole: 1.11 is not 11.1
        return tuple(part.lstrip("0") for part in parts if unicodedata.category(part[-1])[0] in "LMN") or node

    alike = [" and ".join(map(repr, names)) for names in spelling.twins((n for n in graph if isinstance(n, str)), key)]
    return [f"{checks.some(alike, 3)} are read as different nodes. If they are one, spell them alike."] if alike else []


def _simple(graph: nx.Graph) -> nx.Graph:
    """The undirected graph without attributes. Numeric labels become numbers, so that 10 sorts after 9."""
    labels: dict[object, int | str] = {node: str(node) for node in graph}
    if all(re.fullmatch(r"[+-]?\d+", str(node)) for node in graph):
        numbers: dict[object, int | str] = {node: int(node) for node in graph}
        labels = numbers if len(set(numbers.values())) == len(set(labels.values())) else labels
    simple = nx.Graph()
    simple.add_nodes_from(labels.values())
    simple.add_edges_from((labels[u], labels[v]) for u, v in graph.edges() if labels[u] != labels[v])
    return simple
