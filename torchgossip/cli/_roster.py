"""torchgossip roster."""

import argparse
from pathlib import Path

from torchgossip.cli._display import Display
from torchgossip.jobs import rosters
from torchgossip.peers.identity.roster import FILE, Roster
from torchgossip.support import checks


def run(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser("torchgossip roster", description="Put a roster together, or show one.")
    parser.add_argument(
        "file", metavar="FILE", type=Path, help="a CSV with name, address and certificate; or a roster (.toml) to show"
    )
    parser.add_argument("--graph", type=Path, help="the links, as for topology=file; by default all pairs")
    parser.add_argument(
        "--relay", metavar="HOST:PORT", action="append", default=[], help="for sites without an address; it may repeat"
    )
    parser.add_argument("--out", type=Path, help=f"by default {FILE}, beside FILE")
    parser.add_argument("--encoding", help="of FILE and the graph, if that is not UTF-8")
    parser.add_argument("--force", action="store_true", help="replace a roster that differs")
    options = parser.parse_args(arguments)
    path, display = options.file.expanduser(), Display()
    if path.suffix.lower() == ".toml" or path.is_dir():
        if options.relay:
            raise ValueError("--relay goes with the list of sites. Give that, and --force to replace the roster.")
        _show(Roster.read(path), display)
        return
    relays = [relay for given in options.relay for relay in given.split(",")]
    roster = rosters.assemble(path, options.graph and options.graph.expanduser(), options.encoding, relays)
    out = (options.out or path.with_name(FILE)).expanduser()
    rosters.write(roster, out / FILE if out.is_dir() else out, options.force)
    _show(roster, display)
    display.say(f"Send {out} to every site. It holds no secret.")


def _show(roster: Roster, display: Display) -> None:
    addresses = {name: site.address or "only dials out" for name, site in roster.sites.items()}
    width, rows = max(map(len, addresses.values())), {}
    for name, site in roster.sites.items():
        neighbours = checks.some(sorted((other.name for other in roster.neighbours(name)), key=roster.row))
        rest = f"{site.size:,} rows, " if site.size else ""
        rest += f"linked to {neighbours or 'nobody'}"
        rows[name] = f"{addresses[name]:<{width}}  {site.certificate.fingerprint}  {rest}"
    display.table(rows)
    if roster.relays:
        links = checks.some(f"{u.name}–{v.name}" for u, v in roster.relayed()) or "no link, as all can be direct"
        display.say(f"The relay at {' or '.join(roster.relays)} serves {links}.")
