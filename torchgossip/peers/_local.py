"""A whole network on this machine."""

import os
import random
import socket
from collections.abc import Sequence
from itertools import chain
from pathlib import Path

import networkx as nx

from torchgossip.network import Network
from torchgossip.peers.identity import extra, keys
from torchgossip.peers.identity.roster import FILE, Roster, Site, name_of
from torchgossip.support import writing

_LOOPBACK = "127.0.0.1"
# Below the ports of outgoing connections, one of which could otherwise take a node's port while it is down.
_PORTS = range(10_000, 32_000)


def create(graph: nx.Graph, folder: str | os.PathLike[str], names: Sequence[str] | None = None) -> Path:
    """Write a roster on free loopback ports and every node's key, for a trial, and return the roster's path.

    A node's name is its label as text, unless `names` gives one for each row. A folder that already holds the
    same network is left as it is.
    """
    extra.require()
    network, folder = Network(graph), Path(folder).expanduser()
    names = [name_of(label) for label in (network.nodes if names is None else names)]
    if not len(set(names)) == len(names) == network.num_nodes:
        raise ValueError(f"The {network.num_nodes} nodes need as many different names as text. Relabel them.")
    path, key_files = folder / FILE, [keys.file_of(name, folder, ".key") for name in names]
    unfinished = folder / f".{FILE}.making"  # while it is there, the keys are of a call that failed or was killed
    if path.exists():
        unfinished.unlink(missing_ok=True)
    if path.exists() and all(map(Path.exists, key_files)):
        earlier = Roster.read(path).network()
        if earlier.nodes == names and earlier.edges.equal(network.edges):
            return path
    for file in filter(Path.exists, [] if unfinished.exists() else [path, *key_files]):
        raise ValueError(f"{file} belongs to another network, and would be lost. Use another folder.")
    addresses = _free_addresses(len(names))
    folder.mkdir(parents=True, exist_ok=True)
    unfinished.touch()
    sites = [Site(*site) for site in zip(names, addresses, map(keys.complete_key, key_files), strict=True)]
    writing.write_text(path, Roster(sites, ((names[i], names[j]) for i, j in network.edges.tolist())).text())
    unfinished.unlink()
    return path


def _free_addresses(count: int) -> list[str]:
    found: list[str] = []
    start = random.SystemRandom().randrange(len(_PORTS))
    for port in chain(_PORTS[start:], _PORTS[:start]):
        with socket.socket() as probe:
            try:
                probe.bind((_LOOPBACK, port))
            except OSError:
                continue
        found.append(f"{_LOOPBACK}:{port}")
        if len(found) == count:
            return found
    raise OSError(f"There are only {len(found)} free loopback ports for {count} nodes. Use fewer nodes.")
