"""Putting a roster together from a list of sites and a graph."""

import itertools
from collections.abc import Sequence
from pathlib import Path

from torchgossip import topologies
from torchgossip.peers.identity.roster import Roster, Site, name_of
from torchgossip.peers.sites import read_sites
from torchgossip.support import checks, writing


def assemble(path: Path, graph: Path | None, encoding: str | None, relays: Sequence[str] = ()) -> Roster:
    """Without a graph, all pairs are linked."""
    sites = read_sites(path, encoding, bool(relays))
    pairs = itertools.combinations([site.name for site in sites], 2)
    return Roster(sites, pairs if graph is None else _links(graph, encoding, sites), relays)


def _links(path: Path, encoding: str | None, sites: list[Site]) -> list[tuple[str, str]]:
    """A graph's file makes numbers of its labels where it can, so that its 7 is the site 007."""
    graph, names = topologies.file(path, encoding=encoding), [site.name for site in sites]
    spelt = {str(int(name)): name for name in names if name.isdecimal()} | {name: name for name in names}
    nodes = {label: spelt.get(name_of(label)) for label in graph}
    for label in (label for label, name in nodes.items() if name is None):
        hint = checks.suggestion(str(label), names)
        raise ValueError(f"The graph has a node {str(label)!r}, which is not among the sites.{hint} Correct either.")
    if unlinked := [name for name in names if name not in nodes.values()]:
        raise ValueError(f"The graph lacks the sites {checks.some(unlinked)}. Give each a link.")
    return [(str(nodes[u]), str(nodes[v])) for u, v in graph.edges]


def write(roster: Roster, path: Path, force: bool) -> None:
    if path.exists() and path.read_bytes() != roster.text().encode():
        try:
            Roster.read(path)
        except ValueError:
            raise ValueError(f"{path} is not a roster, and would be lost. Choose another --out.") from None
        if not force:
            raise ValueError(f"{path} holds another roster. Add --force to replace it, or choose another --out.")
    path.parent.mkdir(parents=True, exist_ok=True)
    writing.write_text(path, roster.text())
