"""The relay: its cost on loopback, and a drill among sites whose firewalls let nothing in."""

import multiprocessing
import os
import re
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import networkx as nx
import torch
from torch import nn

import torchgossip as tg
from benchmarks import namespaces
from benchmarks.measuring import header, interleaved, row
from torchgossip.peers.identity.roster import Roster, key_path
from torchgossip.peers.transport import proxies, tls
from torchgossip.peers.transport.meeting import Rendezvous
from torchgossip.peers.transport.secure import SecureSocket
from torchgossip.runs import run_folder

_PARAMETERS, _SITES = 25_000_000, 30
_COMMAND = [sys.executable, "-m", "torchgossip"]


def run() -> None:
    columns = "direct, ms", "relayed, ms", "ratio", "relay's peak memory, MB", f"with {_SITES} sites"
    header(f"Two one-thread peers exchange {_PARAMETERS:,} parameters on loopback, under plain gossip", *columns)
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        direct, relayed = tg.peers.create(nx.path_graph(2), Path(folder, "direct")), _relayed(2, Path(folder, "two"))
        relay, context = _relay(stack, relayed), multiprocessing.get_context("spawn")
        times = context.Array("d", 2)
        torch.multiprocessing.spawn(_exchanging, (direct, relayed, context.Barrier(2, timeout=300), times), nprocs=2)
        crowd = _relayed(_SITES, Path(folder, "many"))
        crowded = _relay(stack, crowd)
        _fill_every_link(crowd, stack)
        row(1000 * times[0], 1000 * times[1], times[1] / times[0], _peak(relay), _peak(crowded))


def _relayed(count: int, folder: Path, address: str | None = None) -> Path:
    path = tg.peers.create(graph := nx.complete_graph(count), folder)
    sites = [*Roster.read(path).sites.values()]
    links = [(str(u), str(v)) for u, v in graph.edges]
    path.write_text(
        Roster([replace(site, address=None) for site in sites], links, [address or str(sites[0].address)]).text()
    )
    return path


def _relay(stack: ExitStack, roster: Path, prefix: list[str] | None = None) -> "subprocess.Popen[bytes]":
    with open(log := roster.with_name(f"relay-{time.monotonic_ns()}.log"), "w") as file:
        relay = stack.enter_context(subprocess.Popen([*(prefix or ()), *_COMMAND, "relay", str(roster)], stdout=file))
    stack.callback(relay.kill)
    while relay.poll() is None and "Listening" not in log.read_text():
        time.sleep(0.05)
    return relay


def _peak(process: "subprocess.Popen[bytes]") -> float:
    return 1.024e-3 * int(re.findall(r"VmHWM:\s+(\d+)", Path(f"/proc/{process.pid}/status").read_text())[0])


def _exchanging(node: int, direct: Path, relayed: Path, barrier: Any, times: Any) -> None:
    torch.set_num_threads(1)
    torch.manual_seed(0)
    model = nn.Linear(_PARAMETERS // 1000, 1000, bias=False)

    def exchange(peer: tg.Peer) -> None:
        assert peer.gossip().answered
        barrier.wait()

    with ExitStack() as stack:
        peers = [stack.enter_context(tg.Peer(model, path, node, tg.rules.Plain(), 120.0)) for path in (direct, relayed)]
        found = interleaved({str(k): partial(exchange, peer) for k, peer in enumerate(peers)}, 15)
    if node == 0:
        times[:] = [*found.values()]


def _fill_every_link(path: Path, stack: ExitStack) -> None:
    """Each end sends a megabyte, or as much of it as is taken, and none reads."""
    roster = Roster.read(path)
    keys = {name: roster.key(name, key_path(path, name)) for name in roster.sites}

    def call(own: Any, other: Any) -> Any:
        key, theirs = keys[own.name], other.certificate
        context = tls.context(key, own.certificate, [theirs], key.fingerprint > theirs.fingerprint)
        return Rendezvous(key, theirs, context, None).at(roster.relays[0], lambda _: True)

    with ThreadPoolExecutor(2) as pool:
        ends = [end for pair in roster.relayed() for end in pool.map(call, pair, pair[::-1])]
    for end in ends:
        assert isinstance(end, SecureSocket), end
        stack.enter_context(end).raw.setblocking(False)
        end.raw.send(bytes(2**20))
    time.sleep(1)


def drill() -> None:
    """Hosts 0 to 3 are sites, and 4 is the relay. Site 3 can reach only host 5, which is a proxy with a password."""
    if lack := namespaces.lacking("ip", "nft", "tinyproxy"):
        print(f"\nThe drill needs {lack}.")
        return
    header(
        "Four sites learn the digits through a relay, which is killed midway",
        "site",
        "link",
        "mixed",
        "accuracy",
        "from site 0",
    )
    with namespaces.Hosts(6) as hosts, ExitStack() as stack:
        within = [["ip", "netns", "exec", namespace] for namespace in hosts.namespaces]
        roster, proxy = (
            _relayed(4, hosts.folder / "net", f"{namespaces.address(4)}:443"),
            f"{namespaces.address(5)}:3128",
        )
        for host in range(4):
            hosts.wall(host, but_for=5 if host == 3 else None)
        (settings := hosts.folder / "proxy.conf").write_text("Port 3128\nConnectPort 443\nBasicAuth site word\n")
        quiet: Any = {"stdout": subprocess.DEVNULL}
        stack.callback(
            stack.enter_context(subprocess.Popen([*within[5], "tinyproxy", "-d", "-c", settings], **quiet)).kill
        )
        relay, sites = _relay(stack, roster, within[4]), []
        for host in range(4):
            line = (
                f"peer roster={roster} name={host} rounds=1500 settle=20 threads=1 hydra.run.dir={hosts.folder}/{host}"
            )
            words, own = [*within[host], *_COMMAND, *line.split()], {}
            if host == 3:
                words.append(f"proxy={proxy}")
                own = {proxies.USER: "site", proxies.PASSWORD: "word"}
            sites.append(stack.enter_context(subprocess.Popen(words, env=os.environ | own, **quiet)))
            stack.callback(sites[-1].kill)
        while sites[0].poll() is None and not any((hosts.folder / "0").glob("checkpoints/round_000005*")):
            time.sleep(0.02)
        relay.kill()
        time.sleep(5)
        assert all(site.poll() is None for site in sites)
        _relay(stack, roster, within[4])
        assert [site.wait() for site in sites] == [0] * 4
        models = [tg.load_run(hosts.folder / str(host)).parameters for host in range(4)]
        for host, model in enumerate(models):
            found: Any = run_folder.read_summary(hosts.folder / str(host))
            way, gap = next(iter(found["neighbours"].values()))["way"], float((model - models[0]).norm() / model.norm())
            row(host, way, found["mixed_rounds"], f"{found['accuracy_mean']:.3f}", f"{gap:.1e}")
