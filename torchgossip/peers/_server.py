"""Serving a node's last rounds to its neighbours, and to nobody else."""

import math
import ssl
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchgossip.peers import _wire
from torchgossip.peers.identity import extra
from torchgossip.peers.identity.keys import Key
from torchgossip.peers.identity.roster import Site

Messages = Mapping[str, np.ndarray]  # the bytes for each neighbour

_COPIES = 4  # of the parameters that a neighbour may fetch while we are in one round
_PENALTY = 1.0  # seconds before a request beyond those is refused
_OPTIONS = {
    "grpc.so_reuseport": 0,  # or a second process could share the port unnoticed
    "grpc.max_concurrent_streams": 4,
    "grpc.max_receive_message_length": 0,
    "grpc.compression_enabled_algorithms_bitset": 1,
    "grpc.http2.bdp_probe": 0,
    "grpc.server_handshake_timeout_ms": 20_000,
    "grpc.max_connection_idle_ms": 600_000,
}


@dataclass
class _Guest:
    """What we know of a neighbour from its requests."""

    name: str
    call: Any = None  # its one open request
    copies: int = 0
    needs: float = 0  # the first round that it may still want
    seen: float = -math.inf


class Server:
    def __init__(self, site: Site, key: Key, neighbours: Sequence[Site], signature: _wire.Signature) -> None:
        grpc = extra.grpc()
        self._codes, self._signature = grpc.StatusCode, signature
        self._guests = {other.certificate.der: _Guest(other.name) for other in neighbours}
        self._changed = threading.Condition()
        self._rounds: dict[int, Messages] = {}
        self._newest = -1

        # As a streaming request, it reaches `_fetch` at once. Waiting for a body would let a client tie up threads.
        methods = {_wire.METHOD: grpc.stream_stream_rpc_method_handler(self._fetch)}
        self._pool = ThreadPoolExecutor(2 * len(neighbours) + 2, "torchgossip-server")
        self._server = grpc.server(
            self._pool,
            [grpc.method_handlers_generic_handler(_wire.SERVICE, methods)],
            options=[*_OPTIONS.items(), ("grpc.max_allowed_incoming_connections", 2 * len(neighbours) + 256)],
            maximum_concurrent_rpcs=4 * len(neighbours) + 256,
        )
        trusted = "".join(other.certificate.pem for other in neighbours or [site]).encode()
        credentials = grpc.ssl_server_credentials([(key.pem, site.certificate.pem.encode())], trusted, True)
        try:
            self._server.add_secure_port(site.address, credentials)
        except RuntimeError:
            raise OSError(
                f"{site.name} cannot listen on {site.address}. Either that is not an address of this machine, or its "
                "port is taken, perhaps by the same node. Stop that program, or correct the roster."
            ) from None
        self._server.start()

    def retain(self, rounds: Mapping[int, Messages]) -> None:
        """Serve these from now on. The memory of any others is no longer read."""
        with self._changed:
            self._rounds = dict(rounds)

    def publish(self, round: int, messages: Messages) -> None:
        """The round before stays on offer. A neighbour that is in step needs no older one."""
        with self._changed:
            self._rounds = {kept: older for kept, older in self._rounds.items() if kept == round - 1}
            self._rounds[round], self._newest = messages, round
            for guest in self._guests.values():
                guest.copies = 0
            self._changed.notify_all()

    def linger(self, is_there: Callable[[str], bool], deadline: float, grace: float) -> None:
        """Until the last round is fetched by the neighbours that are in step, and by others while they keep asking."""
        end = time.monotonic() + deadline

        def is_waited_for(guest: _Guest) -> bool:
            is_coming = guest.needs >= self._newest - 1 or now < guest.seen + grace
            return guest.needs <= self._newest and guest.copies < _COPIES and is_coming and is_there(guest.name)

        with self._changed:
            while (now := time.monotonic()) < end and any(map(is_waited_for, self._guests.values())):
                self._changed.wait(min(0.05, end - now))

    def stop(self, grace: float) -> None:
        """What is on its way gets `grace` seconds to arrive."""
        stopped = self._server.stop(grace)
        with self._changed:
            for guest in self._guests.values():
                guest.call = None
            self._changed.notify_all()
        stopped.wait()
        self._pool.shutdown()
        self._rounds = {}

    def _fetch(self, _: Any, call: Any) -> Iterator[bytes]:
        guest = self._admit(call)
        round = _wire.requested_round(metadata := call.invocation_metadata())
        if _wire.is_farewell(metadata):
            guest.needs = math.inf
        if round is None:  # our header tells the caller that we are there, and which version we speak
            yield _wire.header(self._signature, 0, has_parameters=False)
        elif not self._await(guest, call, round):
            yield _wire.header(self._signature, self._newest, has_parameters=False)
        else:
            yield _wire.header(self._signature, round, has_parameters=True)
            for start in range(0, self._signature.size, _wire.CHUNK):
                yield self._chunk(guest, call, round, start)
            with self._changed:
                guest.needs = round + 1
                if round == self._newest:
                    self._changed.notify_all()

    def _admit(self, call: Any) -> _Guest:
        """A caller is who its very certificate says. Its new request ends its last one."""
        presented = [ssl.PEM_cert_to_DER_cert(pem.decode()) for pem in call.auth_context().get("x509_pem_cert", ())]
        guest = self._guests.get(presented[0]) if presented else None
        if guest is None:
            call.abort(self._codes.PERMISSION_DENIED, "")
        assert guest is not None
        with self._changed:
            last, guest.call, guest.seen = guest.call, call, time.monotonic()
            if last is not None:
                last.cancel()
                self._changed.notify_all()
        return guest

    def _await(self, guest: _Guest, call: Any, round: int) -> bool:
        """Wait until we have reached the round. Returns whether we still have it."""
        with self._changed:
            guest.needs = round
            while self._newest < round and guest.call is call and call.is_active():
                self._changed.wait(1.0)
            if guest.call is call and self._newest >= round:
                if round not in self._rounds:
                    return False
                if guest.copies < _COPIES:
                    guest.copies += 1
                    return True
                self._changed.wait_for(lambda: guest.call is not call, _PENALTY)
        return call.abort(self._codes.UNAVAILABLE, "")

    def _chunk(self, guest: _Guest, call: Any, round: int, start: int) -> bytes:
        """Looked up one at a time, so that a slow reader cannot keep an old round in memory."""
        with self._changed:
            if round in self._rounds:
                return self._rounds[round][guest.name][start : start + _wire.CHUNK].tobytes()
        return call.abort(self._codes.UNAVAILABLE, "")
