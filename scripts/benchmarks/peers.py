"""An exchange among four real peers, against a bare transfer of the same bytes over TLS."""

import itertools
import multiprocessing
import os
import socket
import ssl
import statistics
import tempfile
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import nn

import torchgossip as tg
from benchmarks.measuring import Action, extra_memory, header, interleaved, row
from torchgossip.peers.identity.roster import Roster, key_path

_PEERS = 4
_PARAMETERS = 10_000_000
_TURNS = 7
_RULES = "BoxedMean", "LedgerMean", "LocalClipping", "SupportedMedian", "TrimmedMean"
_PIECES = 2**19, 2**21, 4 * _PARAMETERS  # bytes per write of the bare transfer, of which the best counts


def run() -> None:
    columns = "rule", "peers, ms", "bare TLS, ms", "ratio", "ratio of CPU time", "peak memory, in models"
    header(f"{_PEERS} one-thread processes exchange {_PARAMETERS:,} parameters, each with all others", *columns)
    context = multiprocessing.get_context("spawn")
    for rule in _RULES:
        with tempfile.TemporaryDirectory() as folder:
            rosters = [tg.peers.create(tg.topologies.complete(_PEERS), Path(folder, kind)) for kind in ("peer", "bare")]
            shared = rule, *rosters, context.Barrier(_PEERS, timeout=300), context.Array("d", _PEERS)
            torch.multiprocessing.spawn(_node, shared, nprocs=_PEERS)


def _node(node: int, rule: str, roster: Path, bare_roster: Path, barrier: Any, peaks: Any) -> None:
    warnings.filterwarnings("ignore", ".*initial weights")
    torch.set_num_threads(1)
    torch.manual_seed(node)
    model = nn.Sequential(*(nn.Linear(1000, 1000, bias=False) for _ in range(_PARAMETERS // 1000**2)))
    peer = tg.Peer(model, roster, node, getattr(tg.rules, rule)(assumed_byzantine=1), deadline=120.0)

    def exchange() -> None:
        assert len(peer.gossip().answered) == _PEERS - 1
        barrier.wait()

    def open_and_exchange() -> None:
        with peer:
            for _ in range(6):
                exchange()

    peaks[node] = extra_memory(open_and_exchange) / (4 * _PARAMETERS)
    barrier.wait()
    with peer:
        bare = _Bare(bare_roster, str(node), barrier)
        actions = {"peers": exchange} | {str(piece): partial(bare.transfer, piece) for piece in _PIECES}
        spent: dict[str, list[float]] = {name: [] for name in actions}
        timed = {name: partial(_noting_cpu, action, spent[name]) for name, action in actions.items()}
        ours, *theirs = interleaved(timed, _TURNS).values()
        our_cpu, *their_cpu = map(statistics.median, spent.values())
    if node == 0:
        row(rule, 1000 * ours, 1000 * min(theirs), ours / min(theirs), our_cpu / min(their_cpu), max(peaks))


def _noting_cpu(action: Action, spent: list[float]) -> None:
    start = time.process_time()
    action()
    spent.append(time.process_time() - start)


class _Bare:
    """A TLS connection each way to each neighbour. It sends bytes that are ready, and throws away what it receives."""

    def __init__(self, path: Path, name: str, barrier: Any) -> None:
        roster, self._barrier = Roster.read(path), barrier
        own, others = roster.sites[name], roster.neighbours(name)
        self._payload = memoryview(os.urandom(4 * _PARAMETERS))
        certificate = path.with_name(f"{name}.crt")
        certificate.write_text(own.certificate.pem)
        serving, dialling = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        serving.load_cert_chain(certificate, key_path(path, name))
        dialling.load_verify_locations(cadata="".join(other.certificate.pem for other in others))

        def answer(server: socket.socket) -> ssl.SSLSocket:
            return serving.wrap_socket(server.accept()[0], server_side=True)

        with socket.create_server(_endpoint(own.address)) as server, ThreadPoolExecutor(len(others)) as pool:
            barrier.wait()
            answers = [pool.submit(answer, server) for _ in others]
            self._incoming = [
                dialling.wrap_socket(
                    socket.create_connection(_endpoint(other.address)), server_hostname=other.certificate.host
                )
                for other in others
            ]
            self._outgoing = [answered.result() for answered in answers]

    def transfer(self, piece: int) -> None:
        def send(link: ssl.SSLSocket) -> None:
            for start in range(0, len(self._payload), piece):
                link.sendall(self._payload[start : start + piece])

        def receive(link: ssl.SSLSocket) -> None:
            left, buffer = len(self._payload), bytearray(2**16)
            while left:
                received = link.recv_into(buffer)
                assert received
                left -= received

        with ThreadPoolExecutor(2 * len(self._incoming)) as pool:
            list(itertools.chain(pool.map(send, self._outgoing), pool.map(receive, self._incoming)))
        self._barrier.wait()


def _endpoint(address: str | None) -> tuple[str, int]:
    host, _, port = str(address).rpartition(":")
    return host, int(port)


if __name__ == "__main__":
    run()
