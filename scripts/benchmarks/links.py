"""Real peers on links with delay, loss or a limited rate, between network namespaces."""

import contextlib
import io
import json
import multiprocessing
import signal
import socket
import statistics
import threading
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import networkx as nx
import torch
import yaml
from torch import nn

import torchgossip as tg
from benchmarks import namespaces
from benchmarks.measuring import header, interleaved, once, row
from benchmarks.namespaces import Hosts
from torchgossip import cli
from torchgossip.jobs.peer.job import PeerJob
from torchgossip.jobs.signals import handling
from torchgossip.jobs.trial import nodes as trial_nodes
from torchgossip.jobs.watching import Watcher

_PARAMETERS = 10_000_000
_ROUNDS, _CUT_AT, _CUT_FOR = 100, 30, 15.0  # the last in seconds
_ROLES = "only dials out", "three times slower", f"cut off for {_CUT_FOR:g} s", "ordinary"
_STEP = 0.1  # seconds that are added to a site's local steps, to stand for a larger model

_CONTEXT = multiprocessing.get_context("spawn")


def _needing_namespaces(case: Callable[[], None]) -> Callable[[], None]:
    def run() -> None:
        if needs := namespaces.lacking():
            return print(f"\nThis case needs {needs}.")
        with handling([signal.SIGTERM], signal.default_int_handler):  # so that the namespaces are removed
            case()

    return run


@_needing_namespaces
def consortium() -> None:
    title = f"Five sites, 100 ms apart one way with 1% loss, of which one is hostile: {_ROUNDS} rounds on the digits"
    header(title, "site", "accuracy, %", "the simulator's mean", "rounds done", "least heard of its neighbours, rounds")
    with Hosts(5, delay=0.1, loss=0.01) as hosts:
        settings = f"topology=complete topology.nodes=4 byzantine=1 rule=advised rounds={_ROUNDS} local_steps=5"
        with contextlib.redirect_stdout(io.StringIO()):
            cli.main(["train", *settings.split(), "threads=1", f"hydra.run.dir={hosts.folder / 'simulator'}"])
        config = yaml.safe_load((hosts.folder / "simulator" / "config.yaml").read_text())
        folders = {str(host): hosts.folder / str(host) for host in range(4)}
        waits = {"deadline": 30.0, "grace": None, "quorum": None, "patience": None}
        cast = trial_nodes.Cast(config, waits, hosts.roster(nx.complete_graph(5), [0]), [], folders, Watcher)
        rounds = {name: _CONTEXT.RawValue("q", 0) for name in folders}

        def cut() -> None:
            while rounds["2"].value < _CUT_AT:
                time.sleep(0.05)
            hosts.lose(2, 1)
            time.sleep(_CUT_FOR)
            hosts.lose(2, 0.01)

        threading.Thread(target=cut, daemon=True).start()
        _on_each(hosts, _site, cast, rounds, hosts.folder)
        simulated = json.loads((hosts.folder / "simulator" / "summary.json").read_text())["accuracy_mean"]
        for role, folder in zip(_ROLES, folders.values(), strict=True):
            run, summary = tg.load_run(folder), json.loads((folder / "summary.json").read_text())
            assert summary["status"] == "finished"
            heard = min(one["answered"] for one in summary["neighbours"].values())
            row(role, 100 * summary["accuracy_mean"], 100 * simulated, len(run.metrics), heard)


def _site(host: int, cast: trial_nodes.Cast, rounds: dict[str, Any], folder: Path) -> None:
    step = PeerJob.step_locally

    def slowly(job: PeerJob) -> Any:
        time.sleep(_STEP * (3 if host == 1 else 1))
        return step(job)

    if str(host) not in rounds:
        return trial_nodes.byzantine(cast, str(host), folder / f"{host}.log")
    with mock.patch.object(PeerJob, "step_locally", slowly):
        trial_nodes.honest(cast, str(host), folder / f"{host}.log", rounds, None)


@_needing_namespaces
def delay() -> None:
    title = f"Two sites exchange {4 * _PARAMETERS // 10**6} MB each way"
    header(title, "round trip, ms", "peers, s", "plain TCP, s", "ratio")
    with Hosts(2, delay=0.05) as hosts:
        _on_each(hosts, _distant, hosts.roster(nx.complete_graph(2)), _CONTEXT.Barrier(2, timeout=300))


def _distant(host: int, roster: Path, barrier: Any) -> None:
    where, payload = (namespaces.address(0), namespaces.PORT + 1), bytes(4 * _PARAMETERS)
    server = socket.create_server(where) if host == 0 else None
    barrier.wait()
    plain, inbox = server.accept()[0] if server else socket.create_connection(where), bytearray(len(payload))

    def transfer() -> None:
        (sending := threading.Thread(target=plain.sendall, args=(payload,))).start()
        assert plain.recv_into(inbox, len(inbox), socket.MSG_WAITALL) == len(inbox)
        sending.join()
        barrier.wait()

    with tg.Peer(_model(host), roster, host, tg.rules.Plain(), deadline=120.0) as peer:
        ours, theirs = interleaved({"peers": partial(_exchange, peer, barrier), "plain": transfer}, 5).values()
    if host == 0:
        row(100, ours, theirs, ours / theirs)


@_needing_namespaces
def rate() -> None:
    title = f"Four sites with 50 Mbit/s each exchange {_PARAMETERS:,} parameters, each with all others"
    header(title, "bits", "round, s", "times as fast", "MB to a neighbour")
    with Hosts(4, megabits=50) as hosts:
        _on_each(hosts, _limited, hosts.roster(nx.complete_graph(4)), _CONTEXT.Barrier(4, timeout=300))


def _limited(host: int, roster: Path, barrier: Any) -> None:
    """The first round is not timed. It opens the connections, and its messages are always whole."""
    model, seconds = _model(host), {}
    for bits, repeats in ((None, 1), (2, 5)):
        with tg.Peer(model, roster, host, tg.rules.BoxedMean(1), 120.0, grace=120.0, bits=bits) as peer:
            _exchange(peer, barrier)
            before = peer.bytes_per_link
            seconds[bits] = statistics.median(once(partial(_exchange, peer, barrier)) for _ in range(repeats))
            size = (peer.bytes_per_link - before) / repeats / 1e6
        barrier.wait()
        if host == 0:
            row(bits or "exact", seconds[bits], seconds[None] / seconds[bits], size)


def _model(seed: int) -> nn.Module:
    torch.manual_seed(seed)
    return nn.Sequential(*(nn.Linear(1000, 1000, bias=False) for _ in range(_PARAMETERS // 1000**2)))


def _exchange(peer: tg.Peer, barrier: Any) -> None:
    assert not peer.gossip().late
    barrier.wait()


def _on_each(hosts: Hosts, function: Callable[..., None], *arguments: Any) -> None:
    torch.multiprocessing.spawn(_inside, (hosts.namespaces, function, *arguments), nprocs=len(hosts.namespaces))


def _inside(host: int, names: list[str], function: Callable[..., None], *arguments: Any) -> None:
    namespaces.enter(names[host])
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", ".*initial weights")
    function(host, *arguments)
