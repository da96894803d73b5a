"""Tell a graph file's format, and hand it to that format's reader."""

import re
from collections.abc import Callable

import networkx as nx

from torchgossip.files import kinds
from torchgossip.files.text import decode
from torchgossip.support import memory
from torchgossip.topologies.readers import _libraries as libraries
from torchgossip.topologies.readers._json import from_json
from torchgossip.topologies.readers._layouts import LAYOUTS, from_text
from torchgossip.topologies.readers._pajek import from_pajek
from torchgossip.topologies.readers._rows import Reading

_READERS: dict[str, Callable[[str, Reading], nx.Graph]] = {
    "graphml": libraries.from_graphml,
    "gexf": libraries.from_gexf,
    "gml": libraries.from_gml,
    "json": from_json,
    "mtx": libraries.from_matrix_market,
    "pajek": from_pajek,
    "leda": libraries.from_leda,
    "graph6": libraries.from_graph6,
    "sparse6": libraries.from_graph6,
}
FORMATS = (*LAYOUTS, *_READERS, "npy", "npz")

_REMEDY = "Save the graph as CSV, GraphML or JSON."
_BYTES_PER_CHARACTER = 20  # at the least, once the text is cut into cells
_TELLING = 10**5  # characters in which a format shows itself
_FENCE = re.compile(r"\A\s*```\w*|```\s*\Z")  # of a block that was copied from Markdown
_SIGNATURES = {
    "gexf": r"(?s)\A\s*(?=<).*?<gexf\b",
    "graphml": r"\A\s*<(\?xml|graphml|!--)",
    "json": r"""\A(\s*//.*\n)*\s*(\{\s*(["'}]|-?\d+:|\(.*\):)|\[\s*[\[{(\]]|\[[^\]\n]*,[^\]\n]*\]\s*$)""",
    "gml": r"^[ \t]*graph\s*\[",
    "mtx": r"(?i)\A\s*%+MatrixMarket",
    "pajek": r"(?i)^[ \t]*\*vertices\s+\d",
    "leda": r"^LEDA\.GRAPH",
    "graph6": r"\A\s*>>(graph|sparse)6<<",
}
_SUFFIXES = {".graphml": "graphml", ".gexf": "gexf", ".gml": "gml", ".g6": "graph6", ".s6": "sparse6"}

# Formats that are told only so that they are refused by name.
_DOT = "Graphviz's DOT"
_OTHER_TEXT = {
    _DOT: r"(?i)^[ \t]*(strict\s+)?(di)?graph(\s+(\w+|\"[^\"\n]*\"))?\s*\{",
    "DIMACS": r"^p \w+ \d+ \d+\s+^[ace] ",
    "TGF": r"\A(\d+ [^\d\n].*\n)+#\n\d",
    "GDF": r"\Anodedef>",
    "UCINET's DL": r"(?i)\Adl\s+n\s*=",
    "LaTeX": r"\\begin\{tikzpicture\}",
    "a drawing": r"\A(╙|╟|\+)(──|--) ",
    "YAML": r"^[\w\"']+:\s*\n\s*- |\A(---\s+)?- |!!python/",
    "binary, or text with control characters": r"[\x00-\x08\x0e-\x19\x1b]",
}


def read(data: bytes, reading: Reading) -> nx.Graph:
    """The graph as the file has it: perhaps directed, with attributes, self-loops or parallel edges."""
    asked = reading.format
    if asked not in LAYOUTS:  # from here on, it is the layout of whatever table the file holds
        reading.format = "edgelist" if reading.columns else None
    if (kind := kinds.of(data)) == kinds.NUMPY:
        return libraries.from_numpy(data, reading)
    if kind:
        raise kinds.not_read(kind, _REMEDY)
    if asked in ("npy", "npz"):
        raise ValueError("it was not saved by NumPy. Leave out topology.format.")
    memory.require(_BYTES_PER_CHARACTER * len(data), "reading it", "Save it with scipy.sparse.save_npz.")
    text = _FENCE.sub("", decode(data, reading.encoding, "topology.encoding"))
    told = asked if asked in _READERS else _first_match(_SIGNATURES, text)
    other = _first_match(_OTHER_TEXT, text) if asked is None and told in (None, "gml") else None
    if other and (told is None or other == _DOT):  # DOT has `graph [` too
        raise kinds.not_read(other, _REMEDY)
    told = told or (None if asked else _SUFFIXES.get(reading.suffix))
    return _READERS[told](text, reading) if told else from_text(text, reading)


def _first_match(signatures: dict[str, str], text: str) -> str | None:
    start = text[:_TELLING]
    return next((name for name, signature in signatures.items() if re.search(signature, start, re.MULTILINE)), None)
