"""A network of test hosts in Linux namespaces, with delay, loss and a limited rate. It touches no other network."""

import ctypes
import os
import shutil
import subprocess
import tempfile
import time
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import networkx as nx

import torchgossip as tg
from torchgossip.peers.identity.roster import Roster

PORT = 7400
_PACKAGES = {"ip": "iproute2", "tc": "iproute2", "nft": "nftables", "tinyproxy": "tinyproxy-bin"}
_PACKAGES |= {"vde_switch": "vde-switch", "wirefilter": "vde-wirefilter"}
_NETWORK_NAMESPACE = 0x40000000


def lacking(*tools: str) -> str:
    """What this machine would need, or nothing. By default, for links with a delay."""
    tools = tools or ("ip", "tc", "nft", "vde_switch", "wirefilter")
    if all(map(shutil.which, tools)) and os.geteuid() == 0:
        return ""
    return f"root on Linux, and Debian's {', '.join(dict.fromkeys(map(_PACKAGES.__getitem__, tools)))}"


def address(host: int) -> str:
    return f"192.0.2.{host + 1}"


def enter(namespace: str) -> None:
    """For a process that has no socket or thread yet."""
    with open(f"/run/netns/{namespace}") as file:
        if ctypes.CDLL(None, use_errno=True).setns(file.fileno(), _NETWORK_NAMESPACE):
            raise OSError(ctypes.get_errno(), f"Cannot enter {namespace}")


class Hosts(ExitStack):
    """On one bridge. Between two of them, a packet takes `delay` seconds one way, and is lost with the chance `loss`.

    Attributes:
        namespaces: one for each host.
    """

    def __init__(self, count: int, delay: float = 0.0, loss: float = 0.0, megabits: int | None = None) -> None:
        super().__init__()
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory()))
        self._hub, *self.namespaces = (f"torchgossip-{os.getpid()}-{name}" for name in ("hub", *range(count)))
        try:
            for namespace in (self._hub, *self.namespaces):
                _run(None, f"ip netns add {namespace}")
                self.callback(_run, None, f"ip netns delete {namespace}")
            _run(self._hub, "ip link add name bridge up type bridge")
            for host, namespace in enumerate(self.namespaces):
                self._attach(host, delay)
                _run(namespace, f"ip address add {address(host)}/24 dev own{host}", f"ip link set own{host} up")
                self.lose(host, loss)
                if megabits:
                    _run(namespace, f"tc qdisc add dev own{host} root tbf rate {megabits}mbit burst 64kb latency 50ms")
        except BaseException:
            self.close()
            raise

    def lose(self, host: int, share: float) -> None:
        """Of the packets that come to it. With 1, those that it sends are lost too."""
        chance = "" if share == 1 else f"numgen random mod 10000 < {round(10_000 * share)}"
        hooks = ["input", "output"] if share == 1 else ["input"] if share else []
        chains = " ".join(f"chain {hook} {{ type filter hook {hook} priority 0; {chance} drop; }};" for hook in hooks)
        _run(self.namespaces[host], f"nft add table ip loss; delete table ip loss; add table ip loss {{ {chains} }}")

    def wall(self, host: int, but_for: int | None = None) -> None:
        """No connection comes in. With `but_for`, none goes out either, but to that host."""
        chains = "chain input { type filter hook input priority 0; tcp flags & (syn | ack) == syn drop; };"
        if but_for is not None:
            chains += f" chain output {{ type filter hook output priority 0; ip daddr != {address(but_for)} drop; }};"
        _run(self.namespaces[host], f"nft add table ip wall {{ {chains} }}")

    def roster(self, graph: nx.Graph, without_address: Sequence[int] = ()) -> Path:
        """With a node on each host, and all the keys beside it."""
        path = tg.peers.create(graph, tempfile.mkdtemp(dir=self.folder))
        sites = [
            replace(site, address=None if host in without_address else f"{address(host)}:{PORT}")
            for host, site in enumerate(Roster.read(path).sites.values())
        ]
        path.write_text(Roster(sites, [(str(u), str(v)) for u, v in graph.edges]).text())
        return path

    def _attach(self, host: int, delay: float) -> None:
        own, port, switch = f"own{host}", f"port{host}", self.folder / f"switch{host}"
        if delay:  # the kernel may lack netem
            _run(self._hub, f"ip tuntap add {own} mode tap", f"ip tuntap add {port} mode tap")
            self._start(f"vde_switch --hub --tap {own} --sock {switch}")
            self._await_carrier(own)
            self._start(f"wirefilter -v {switch}:tap://{port} -d {1000 * delay / 2:g}")
            self._await_carrier(port)
        else:
            _run(self._hub, f"ip link add {own} type veth peer name {port}")
        _run(self._hub, f"ip link set {port} master bridge up", f"ip link set {own} netns {self.namespaces[host]}")

    def _start(self, command: str) -> None:
        """Both programs end with their input, so that stays open."""
        quiet = subprocess.DEVNULL
        words = ["ip", "netns", "exec", self._hub, *command.split()]
        process = self.enter_context(subprocess.Popen(words, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet))
        self.callback(process.kill)

    def _await_carrier(self, tap: str) -> None:
        for _ in range(500):
            if "LOWER_UP" in _run(self._hub, f"ip link set {tap} up", f"ip link show {tap}"):
                return
            time.sleep(0.02)
        raise OSError(f"Nothing has opened the tap device {tap}.")


def _run(namespace: str | None, *commands: str) -> str:
    prefix = ["ip", "netns", "exec", namespace] if namespace else []
    return "".join(subprocess.check_output([*prefix, *command.split()], text=True) for command in commands)
