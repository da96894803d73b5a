"""torchgossip roster."""

import argparse
import itertools
from pathlib import Path

from torchgossip import topologies
from torchgossip.cli._display import Display
from torchgossip.peers.identity.roster import FILE, Roster, Site, name_of
from torchgossip.peers.sites import read_sites
from torchgossip.runs import storage
from torchgossip.support import checks


def run(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser("torchgossip roster", description="Put a roster together, or show one.")
    parser.add_argument(
        "file", metavar="FILE", type=Path, help="a CSV with name, address and certificate; or a roster (.toml) to show"
    )
    parser.add_argument("--graph", type=Path, help="the links, as for topology=file; by default all pairs")
    parser.add_argument("--out", type=Path, help=f"by default {FILE}, beside FILE")
    parser.add_argument("--encoding", help="of FILE and the graph, if that is not UTF-8")
    parser.add_argument("--force", action="store_true", help="replace a roster that differs")
    options = parser.parse_args(arguments)
    path, display = options.file.expanduser(), Display()
    if path.suffix.lower() == ".toml" or path.is_dir():
        _show(Roster.read(path), display)
        return
    sites = read_sites(path, options.encoding)
    if options.graph is None:
        roster = Roster(sites, itertools.combinations([site.name for site in sites], 2))
    else:
        roster = Roster(sites, _links(options.graph.expanduser(), options.encoding, sites))
    out = (options.out or path.with_name(FILE)).expanduser()
    _write(roster, out / FILE if out.is_dir() else out, options.force)
    _show(roster, display)
    display.say(f"Send {out} to every site. It holds no secret.")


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


def _write(roster: Roster, path: Path, force: bool) -> None:
    if path.exists() and path.read_bytes() != roster.text().encode():
        try:
            Roster.read(path)
        except ValueError:
            raise ValueError(f"{path} is not a roster, and would be lost. Choose another --out.") from None
        if not force:
            raise ValueError(f"{path} holds another roster. Add --force to replace it, or choose another --out.")
    path.parent.mkdir(parents=True, exist_ok=True)
    storage.write_text(path, roster.text())


def _show(roster: Roster, display: Display) -> None:
    width, rows = max(len(site.address) for site in roster.sites.values()), {}
    for name, site in roster.sites.items():
        neighbours = checks.some(sorted((other.name for other in roster.neighbours(name)), key=roster.row))
        rows[name] = f"{site.address:<{width}}  {site.certificate.fingerprint}  linked to {neighbours or 'nobody'}"
    display.table(rows)
