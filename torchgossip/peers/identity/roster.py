"""The roster: who the nodes are, where they listen, and who talks to whom. It holds no secret."""

import ipaddress
import json
import os
import re
import tomllib
import unicodedata
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import networkx as nx

from torchgossip.files import text
from torchgossip.peers.identity.keys import Certificate, Key, file_of
from torchgossip.support import checks

if TYPE_CHECKING:
    from torchgossip.network import Network

FORMAT = 3  # a roster is written in the lowest that holds it: 2 for sizes or a site without an address, 3 for relays
FILE = "roster.toml"

_FIELDS = {"name": str, "address": str, "neighbours": list, "certificate": str, "size": int}
_ADDRESS = re.compile(r"(\[[0-9a-f:.]+\]|[a-z0-9_][a-z0-9_.-]{0,252}):([0-9]{1,5})")


@dataclass(frozen=True)
class Site:
    """One without an address only dials out. `size` is its number of rows."""

    name: str
    address: str | None
    certificate: Certificate
    size: int | None = None


class Roster:
    """The sites in the order of the simulator's rows, and their links by name.

    Attributes:
        relays: their addresses. They serve the links between two sites that have none.
    """

    def __init__(self, sites: Sequence[Site], links: Iterable[tuple[str, str]], relays: Iterable[str] = ()) -> None:
        self.relays = [*dict.fromkeys(map(address_of, relays))]
        for site in (site for site in sites if site.address in self.relays):
            raise ValueError(f"{site.name} and a relay have the same address. Give the relay another port.")
        _check_distinct(sites)
        _check_sizes(sites)
        self.sites = {site.name: site for site in sites}
        self._rows = {name: row for row, name in enumerate(self.sites)}
        self._graph = nx.empty_graph(len(sites))
        self._graph.add_edges_from((self.row(u), self.row(v)) for u, v in links if u != v)
        if not (sites and nx.is_connected(self._graph)):
            self.network()  # which says what is wrong
        for u, v in () if self.relays else self.relayed():
            raise ValueError(
                f"{u.name} and {v.name} are linked, but neither has an address, so neither could call the other. "
                "Give one an address, add --relay HOST:PORT, or leave that link out with --graph."
            )

    def relayed(self) -> list[tuple[Site, Site]]:
        """The links that cannot be direct."""
        sites = list(self.sites.values())
        return [(sites[u], sites[v]) for u, v in self._graph.edges if not (sites[u].address or sites[v].address)]

    def row(self, name: str) -> int:
        if name not in self._rows:
            hint = checks.suggestion(name, self._rows) or f" It lists {checks.some(self._rows)}."
            raise ValueError(f"The roster has no node {name!r}.{hint}")
        return self._rows[name]

    def neighbours(self, name: str) -> list[Site]:
        """In the order of the node's edges in the simulator, on which ties depend: later rows, then earlier."""
        sites, row = list(self.sites.values()), self.row(name)
        return [sites[other] for other in sorted(self._graph[row], key=lambda other: (other < row, other))]

    def farthest(self, name: str) -> int:
        """The most hops from this node to another."""
        return nx.eccentricity(self._graph, self.row(name))

    def network(self, weights: str = "unit") -> "Network":
        from torchgossip.network import Network

        network = Network(self._graph, 0, weights)
        network.nodes = list(self.sites)
        return network

    def sizes(self) -> list[int]:
        if not (sizes := [site.size for site in self.sites.values() if site.size]):
            raise ValueError("by_size needs each site's size in the roster. Add a column size to the list of sites.")
        return sizes

    def outline(self) -> list[Any]:
        """What must be the same in every site's copy. Addresses may differ, and a key concerns only its own links."""
        return [[name, site.size, sorted(self._graph[row])] for row, (name, site) in enumerate(self.sites.items())]

    def key(self, name: str, path: Path) -> Key:
        """The key at `path`, if it is this node's."""
        self.row(name)
        key = Key.read(path)
        owners = [site.name for site in self.sites.values() if site.certificate.fingerprint == key.fingerprint]
        if owners != [name]:
            whose = f"that of {owners[0]}" if owners else "not in the roster"
            raise ValueError(f"The key {path} is {whose}. Use the one that {name}'s certificate was made with.")
        return key

    def text(self) -> str:
        format = 1 if all(site.address and site.size is None for site in self.sites.values()) else 2
        lines = ["# A torchgossip roster. It holds no secret, and every site needs the same one."]
        lines += ["format = 3", f"relays = {json.dumps(self.relays)}"] if self.relays else [f"format = {format}"]
        for name, site in self.sites.items():
            neighbours = sorted((other.name for other in self.neighbours(name)), key=self.row)
            fields = {"name": name, "address": site.address, "size": site.size, "neighbours": neighbours}
            given = {key: json.dumps(value, ensure_ascii=False) for key, value in fields.items() if value is not None}
            lines += ["", "[[node]]", *(f"{key} = {value}" for key, value in given.items())]
            lines += ['certificate = """', f'{site.certificate.pem}"""']
        return "\n".join(lines) + "\n"

    @classmethod
    def parse(cls, source: str) -> "Roster":
        nodes, relays = _contents(source)
        sites = [_site(node) for node in nodes]
        links = [(name_of(node["name"]), name_of(other)) for node in nodes for other in node["neighbours"]]
        names = {site.name for site in sites}
        for u, v in (link for link in links if link[1] not in names and len(names) == len(sites)):
            raise ValueError(f"{u} lists {v!r} as a neighbour, but no node has that name. Correct either.")
        roster = cls(sites, links, relays)
        for u, v in sorted(set(links) - {(v, u) for u, v in links}):
            raise ValueError(f"{u} lists {v} as a neighbour, but {v} does not list {u}. List each link at both ends.")
        return roster

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> "Roster":
        path = locate(path)
        if not path.is_file():
            raise ValueError(f"There is no roster at {path}. Make one with `torchgossip roster` or tg.peers.create.")
        try:
            return cls.parse(text.decode(path.read_bytes()))
        except ValueError as error:
            raise ValueError(f"Cannot read the roster {path}: {error}") from error


def locate(path: str | os.PathLike[str]) -> Path:
    """A roster's file, from its path or its folder's."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"roster must be the path of a roster, not {type(path).__name__}. See tg.peers.create.")
    path = Path(path).expanduser()
    return path / FILE if path.is_dir() else path


def key_path(roster: str | os.PathLike[str], name: str, key: str | os.PathLike[str] | None = None) -> Path:
    """`key`, or else `NAME.key` beside the roster."""
    if "PRIVATE KEY" in str(key):
        raise ValueError("key must be the path of the key's file, not what it holds.")
    return file_of(name, locate(roster).parent, ".key") if key is None else Path(key).expanduser()


def name_of(label: Hashable) -> str:
    """A node's label as text."""
    name = unicodedata.normalize("NFC", " ".join(str(label).split()))
    if not (name.isprintable() and 0 < len(name) <= 64):
        raise ValueError(f"{name[:70]!r} cannot name a node. Use 1 to 64 printable characters.")
    return name


def address_of(given: str) -> str:
    """`host:port`, and nothing else, such as a scheme or every interface at once."""
    found = _ADDRESS.fullmatch(given.strip().lower())
    if not (found and 0 < int(found[2]) < 2**16 and _is_host(found[1])):
        raise ValueError(
            f"{given[:70]!r} is not one machine's address. Write host:port, such as berlin.example.org:7400, "
            "192.0.2.1:7400 or [2001:db8::1]:7400."
        )
    return f"{found[1]}:{int(found[2])}"


def listening_address(listen: str | int, address: str | None) -> str:
    """`host:port` to bind, with an empty host for every interface. A missing port is that of `address`."""
    given = str(listen).strip().lower()
    host, port = ("", given) if given.isdecimal() else re.split(r":(?=[0-9]+$)|$", given, maxsplit=1)
    port = port or (address or "").rpartition(":")[2]
    is_everywhere = host in ("", "0.0.0.0", "[::]")
    try:
        checked = address_of(f"{'localhost' if is_everywhere else host}:{port}")
    except ValueError:
        raise ValueError(
            f"Cannot listen on {given[:70]!r}. Write host:port, such as 10.0.0.5:7400, or just a port for every "
            "address of this machine."
        ) from None
    return f"{host}:{int(port)}" if is_everywhere else checked


def _is_host(host: str) -> bool:
    is_numeric = all(re.fullmatch(r"0x[0-9a-f]*|[0-9]*", part) for part in host.split("."))
    if not (is_numeric or host[0] == "["):
        return host not in ("unix", "unix-abstract", "vsock", "dns", "external")  # schemes
    try:
        ip = ipaddress.IPv6Address(host[1:-1]) if host[0] == "[" else ipaddress.IPv4Address(host)
    except ValueError:
        return False
    return not (getattr(ip, "ipv4_mapped", None) or ip).is_unspecified


def _contents(source: str) -> tuple[list[dict[str, Any]], list[str]]:
    try:
        document = tomllib.loads(source)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ValueError(f"it is not TOML ({error}). Use the file that `torchgossip roster` wrote.") from error
    if not isinstance(found := document.get("format"), int):
        raise ValueError("it lacks the line with its format. Use the file that `torchgossip roster` wrote.")
    if not 1 <= found <= FORMAT:
        raise ValueError(f"its format is {found}, and this release reads up to {FORMAT}. Upgrade torchgossip.")
    nodes, relays = document.get("node"), document.pop("relays", []) if found > 2 else []
    if not (isinstance(relays, list) and all(isinstance(relay, str) for relay in relays)):
        raise ValueError('its relays must be a list of addresses, such as relays = ["relay.example.org:7400"].')
    if document.keys() != {"format", "node"} or not isinstance(nodes, list):
        raise ValueError(
            "it must hold its format, a [[node]] table for each node, and nothing else but relays, from format 3."
        )
    for number, node in enumerate(nodes, 1):
        types = {key: type(value) for key, value in node.items()} if isinstance(node, dict) else {}
        is_whole = {"size": int} | ({"address": str} if found > 1 else {}) | types == _FIELDS
        if not (is_whole and all(isinstance(other, str) for other in node["neighbours"])):
            raise ValueError(
                f"[[node]] number {number} must have a name, an address, a certificate and a list of neighbours, all "
                "in quotes, and at most a size besides. From format 2 on, it may lack the address."
            )
    return nodes, relays


def _site(node: dict[str, Any]) -> Site:
    name = name_of(node["name"])
    try:
        certificate = Certificate.parse(node["certificate"])
    except ValueError as error:
        raise ValueError(f"the certificate of {name} cannot be used: {error}") from error
    return Site(name, address_of(node["address"]) if "address" in node else None, certificate, node.get("size"))


def _check_distinct(sites: Sequence[Site]) -> None:
    seen: dict[tuple[str, str | None], Site] = {}
    for site in sites:
        for what, value in (("name", site.name), ("address", site.address), ("key", site.certificate.fingerprint)):
            if value is not None and (what, value) in seen:
                raise ValueError(f"{seen[what, value].name} and {site.name} have the same {what}. Give each its own.")
            seen[what, value] = site


def _check_sizes(sites: Sequence[Site]) -> None:
    if lacking := [site.name for site in sites if site.size is None and any(other.size for other in sites)]:
        raise ValueError(f"Some sites have a size, but not {checks.some(lacking)}. Give all one, or none.")
    for site in (site for site in sites if site.size is not None):
        checks.count(f"The size of {site.name}", site.size, 1)
