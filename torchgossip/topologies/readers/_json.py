"""Graphs in JSON: networkx's four kinds, dicts of neighbours, and tables as lists or as pandas writes them."""

import ast
import json
from typing import Any

import networkx as nx

from torchgossip.support import checks
from torchgossip.topologies.readers._layouts import from_rows
from torchgossip.topologies.readers._rows import Reading, by_name, from_values, named_ends

_UNKNOWN = "its JSON is not a graph of a known kind. Save networkx.node_link_data(graph), or a list of pairs."


def from_json(text: str, reading: Reading) -> nx.Graph:
    data = _load(text)
    if isinstance(data, list):
        return _from_list(data, reading)
    if not isinstance(data, dict):
        raise ValueError(_UNKNOWN)
    graph = _from_document(data, reading)
    return _from_mapping(data, reading) if graph is None else by_name(graph, reading)


def _load(text: str) -> Any:
    """JSON, or one JSON value a line, or what Python prints."""
    lines = ",".join(line for line in text.split("\n") if line.strip())
    failures = []
    for load, source in ((_loads, text), (_loads, f"[{lines}]"), (ast.literal_eval, text.strip())):
        try:
            return load(source)
        except (ValueError, SyntaxError) as error:
            failures.append(error)
    raise ValueError(f"it is not valid JSON ({failures[0]}). Repair it, or save it again.")


def _loads(text: str) -> Any:
    def restore(item: dict[str, Any]) -> dict[str, Any]:
        """JSON has made lists of nodes that were tuples."""
        return item | {key: _hashable(item[key]) for key in ("id", "value", "source", "target") if key in item}

    return json.loads(text, object_hook=restore)


def _hashable(value: Any) -> Any:
    return tuple(map(_hashable, value)) if isinstance(value, list) else value


def _holds(items: Any, *kinds: type) -> bool:
    return isinstance(items, list | tuple) and all(isinstance(item, kinds) for item in items)


def _from_document(data: dict[str, Any], reading: Reading) -> nx.Graph | None:
    """The graph, if the keys are those of a known kind and not the names of nodes."""
    if _holds(data.get("adjacency"), list) and _holds(data.get("nodes"), dict):
        return nx.adjacency_graph(data, multigraph=False)
    if isinstance(elements := data.get("elements"), dict) and "nodes" in elements:
        nodes, edges = ([item["data"] for item in elements.get(part, [])] for part in ("nodes", "edges"))
        if all("value" in node for node in nodes) and "directed" in data:
            return nx.cytoscape_graph(data)
        return _from_links({"nodes": nodes}, edges, reading)
    if "id" in data and _holds(data.get("children"), dict):
        return nx.tree_graph(data).to_undirected()
    for key in ("edges", "links"):
        if _holds(data.get(key), list, tuple) and not {"nodes", "directed"} & set(data):
            return _from_list(data[key], reading)
        if _holds(data.get(key), dict, list, tuple):
            return _from_links(data, data[key], reading)
    if _holds(data.get("data"), list) and "columns" in data:
        return _from_frame(data["columns"], data.get("index", range(len(data["data"]))), data["data"], reading)
    if isinstance(inner := data.get("graph"), dict) and "nodes" in inner:
        return _from_document(inner, reading)
    return _from_only_table(data, reading)


def _from_only_table(data: dict[str, Any], reading: Reading) -> nx.Graph | None:
    """A table under any name, perhaps beside a list of the nodes of its rows."""
    tables = [value for value in data.values() if value and _holds(value, list)]
    if len(tables) != 1 or str(_hashable(tables[0][0])) in data:
        return None
    (table,) = tables
    for names in data.values():
        if _holds(names, str, int) and all(len(names) == len(each) for each in [table, *table]):
            return _from_frame(names, names, table, reading)
    return _from_list(table, reading)


def _from_links(data: dict[str, Any], links: list[Any], reading: Reading) -> nx.Graph:
    """networkx's node-link kind, and its relatives with bare nodes, bare pairs or other words for the ends."""
    listed = data.get("nodes", [])
    if isinstance(listed, int):  # their number
        start = int(not any(0 in link[:2] for link in links if isinstance(link, list)))
        listed = range(start, start + min(listed, 2 * len(links) + 1))
    nodes = [node if isinstance(node, dict) else {"id": _hashable(node)} for node in listed]
    links = [_link(link, reading) for link in links]
    if any(None in (link["source"], link["target"]) for link in links):
        raise ValueError("one of its edges has null for an end. Complete it, or remove it.")
    ends = {str(link[end]) for link in links for end in ("source", "target")}
    keys = [key for key in ("id", "name", "key", "label") if all(key in node for node in nodes)]
    key = next((key for key in keys if ends <= {str(node[key]) for node in nodes}), "id")
    document = {"directed": data.get("directed", False), "nodes": nodes, "edges": links}
    graph = nx.node_link_graph(document, name=key, edges="edges")
    known = {str(node.get(key, i)) for i, node in enumerate(nodes)}
    if nodes and (unknown := sorted(ends - known)):
        raise ValueError(f"its edges name nodes that it does not list: {checks.some(unknown)}. Add or correct them.")
    return graph


def _link(link: Any, reading: Reading) -> dict[str, Any]:
    if not isinstance(link, dict):
        source, target, *more = link
        return {"source": _hashable(source), "target": _hashable(target)} | ({"weights": more} if any(more) else {})
    names = list(link)
    if reading.columns:
        source, target = (name if isinstance(name, str) else names[name - 1] for name in reading.columns)
    elif "source" in link and "target" in link:
        source, target = "source", "target"
    elif ends := named_ends(names):
        source, target = names[ends[0]], names[ends[1]]
    else:
        raise ValueError(f"an edge has {checks.some(names)}, but no source and target. Name them in topology.columns.")
    rest = {name: value for name, value in link.items() if name not in (source, target)}
    return rest | {"source": _hashable(link[source]), "target": _hashable(link[target])}


def _from_list(data: list[Any], reading: Reading) -> nx.Graph:
    if data and _holds(data, dict):
        names = list(data[0])
        return _from_frame(names, range(len(data)), [[item.get(name) for name in names] for item in data], reading)
    if not _holds(data, list, tuple):
        raise ValueError(_UNKNOWN)
    if any(isinstance(value, dict) for row in data for value in row):
        return _from_links({}, data, reading)
    reading.header = reading.header or False
    return from_rows(from_values(map(_hashable, data)), " ", reading)


def _from_mapping(data: dict[Any, Any], reading: Reading) -> nx.Graph:
    """Each node's neighbours, or each column's values."""
    values = list(data.values())
    if _holds(values, dict):
        entries = [entry for inner in values for entry in inner.values()]
        if _holds(entries, dict):
            return nx.from_dict_of_dicts({u: {v: _named(d) for v, d in inner.items()} for u, inner in data.items()})
        index = list(values[0])
        if all(list(inner) == index for inner in values) and not any(isinstance(e, dict | list) for e in entries):
            if named_ends(index) and not set(index) & set(data):
                return _from_list(values, reading)
            return _from_frame(list(data), index, [[inner[row] for inner in values] for row in index], reading)
        if not _holds(entries, int, float) or not {str(v) for inner in values for v in inner} & set(map(str, data)):
            raise ValueError(_UNKNOWN)
        reading.ignored.add("the weights")
        data = {node: [other for other, weight in inner.items() if weight] for node, inner in data.items()}
    elif not _holds(values, list, tuple, set) or any(isinstance(item, dict) for inner in values for item in inner):
        raise ValueError(_UNKNOWN)
    elif _are_columns(data, reading):
        return _from_frame(list(data), range(len(values[0])), list(zip(*values, strict=True)), reading)
    return nx.from_dict_of_lists({str(u): [str(_hashable(v)) for v in others] for u, others in data.items()})


def _named(attributes: dict[Any, Any]) -> dict[str, Any]:
    """A multigraph has another level of dicts, one for each parallel edge."""
    return {str(key): value for key, value in attributes.items() if not isinstance(value, dict)}


def _are_columns(data: dict[Any, Any], reading: Reading) -> bool:
    lists = [[str(_hashable(item)) for item in inner] for inner in data.values()]
    if len(data) < 2 or len(set(map(len, lists))) > 1 or not lists[0] or reading.format == "adjlist":
        return False
    square = len(lists[0]) == len(data) and any(len(set(inner)) < len(inner) for inner in lists)
    return square or not set(map(str, data)) & {item for inner in lists for item in inner}


def _from_frame(names: Any, index: Any, values: list[Any], reading: Reading) -> nx.Graph:
    """As pandas would have saved it as CSV. The positions in `columns` do not count the index."""
    reading.header = True
    table = [names, *(_hashable(list(row)) for row in values)]
    if not reading.columns:
        table = [[start, *row] for start, row in zip(["", *index], table, strict=True)]
    return from_rows(from_values(table), ",", reading)
