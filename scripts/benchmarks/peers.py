"""An exchange among four real peers, against a bare gRPC transfer of the same bytes over TLS."""

import multiprocessing
import os
import statistics
import tempfile
import threading
import time
import warnings
from collections.abc import Iterator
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
_PIECES = 2**19, 2**21, 4 * _PARAMETERS  # bytes per message of the bare transfer, of which the best counts


def run() -> None:
    columns = "rule", "peers, ms", "bare gRPC, ms", "ratio", "ratio of CPU time", "peak memory, in models"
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
        bare.server.stop(1).wait()
    if node == 0:
        row(rule, 1000 * ours, 1000 * min(theirs), ours / min(theirs), our_cpu / min(their_cpu), max(peaks))


def _noting_cpu(action: Action, spent: list[float]) -> None:
    start = time.process_time()
    action()
    spent.append(time.process_time() - start)


class _Bare:
    """It serves bytes that are ready, and throws away what it receives."""

    def __init__(self, path: Path, name: str, barrier: Any) -> None:
        os.environ.setdefault("GRPC_VERBOSITY", "NONE")
        import grpc

        roster, self._barrier = Roster.read(path), barrier
        own, others = roster.sites[name], roster.neighbours(name)
        key, certificate = key_path(path, name).read_bytes(), own.certificate.pem.encode()
        payload = os.urandom(4 * _PARAMETERS)
        self._pieces = {size: [payload[i : i + size] for i in range(0, len(payload), size)] for size in _PIECES}
        methods = {"Fetch": grpc.unary_stream_rpc_method_handler(self._serve)}
        self.server = grpc.server(ThreadPoolExecutor(_PEERS), [grpc.method_handlers_generic_handler("Bare", methods)])
        trusted = "".join(other.certificate.pem for other in others).encode()
        self.server.add_secure_port(own.address, grpc.ssl_server_credentials([(key, certificate)], trusted, True))
        self.server.start()
        barrier.wait()
        options = [("grpc.max_receive_message_length", -1), ("grpc.enable_http_proxy", 0)]
        self._fetches = [
            grpc.secure_channel(
                other.address,
                grpc.ssl_channel_credentials(other.certificate.pem.encode(), key, certificate),
                [*options, ("grpc.ssl_target_name_override", other.certificate.host)],
            ).unary_stream("/Bare/Fetch")
            for other in others
        ]

    def _serve(self, request: bytes, call: Any) -> Iterator[bytes]:
        yield from self._pieces[int(request)]

    def transfer(self, piece: int) -> None:
        sizes: list[int] = []

        def receive(fetch: Any) -> None:
            sizes.append(sum(map(len, fetch(b"%d" % piece, timeout=120))))

        threads = [threading.Thread(target=receive, args=(fetch,)) for fetch in self._fetches]
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
        assert sizes == [4 * _PARAMETERS] * (_PEERS - 1)
        self._barrier.wait()


if __name__ == "__main__":
    run()
