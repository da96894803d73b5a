"""Asking one neighbour for its parameters, in a thread of its own."""

import math
import threading
import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torchgossip.peers import _wire
from torchgossip.peers.identity import extra
from torchgossip.peers.identity.keys import Key
from torchgossip.peers.identity.roster import Site

_PAUSE = 0.05  # seconds before a failed call is made again
_OPTIONS = {
    "grpc.enable_http_proxy": 0,
    "grpc.enable_retries": 0,
    "grpc.service_config_disable_resolution": 1,
    "grpc.use_local_subchannel_pool": 1,
    "grpc.initial_reconnect_backoff_ms": 100,
    "grpc.max_reconnect_backoff_ms": 250,
    "grpc.max_receive_message_length": _wire.CHUNK,
    "grpc.compression_enabled_algorithms_bitset": 1,
    "grpc.http2.max_frame_size": _wire.CHUNK,
    "grpc.http2.bdp_probe": 0,  # or gRPC widens its window until it buffers whole models
    "grpc.experimental.tcp_max_read_chunk_size": _wire.CHUNK // 2,
    "grpc.experimental.tcp_max_read_buffer_size": _wire.CHUNK // 2,
    "SingleThreadedUnaryStream": 1,
}


class Answer(NamedTuple):
    """What came of asking. `reached` is the round that a neighbour who is ahead says it is in."""

    status: str
    seconds: float = math.nan
    reached: int = 0
    problem: str = ""


@dataclass(frozen=True, eq=False)
class _Question:
    """Compared by identity: a round can come twice, after a state is loaded."""

    round: int
    asked_at: float


class Link:
    """`changed` guards the attributes, and is notified when they change.

    Attributes:
        answer: in the round that is open, if there is one yet.
        lapse: why the neighbour is not waited for. None while it is.
        is_there: after `leave`, whether it still responds.
    """

    def __init__(
        self,
        own: Site,
        key: Key,
        other: Site,
        signature: _wire.Signature,
        inbox: np.ndarray,
        deadline: float,
        changed: threading.Condition,
    ) -> None:
        self._grpc = grpc = extra.grpc()
        self._signature, self._inbox, self._deadline, self._changed = signature, inbox, deadline, changed
        self.answer: Answer | None = None
        self.lapse: Answer | None = None
        self._open: _Question | None = None
        self.is_there = True
        self._writing = threading.Lock()
        self._wanted, self._leaving, self._stopped = (threading.Event() for _ in range(3))

        # Only this neighbour's certificate is trusted here, so nobody else can answer in its name.
        pems = other.certificate.pem.encode(), key.pem, own.certificate.pem.encode()
        window = min(max(_wire.CHUNK, signature.size // 24), 2**26)
        options = _OPTIONS | {"grpc.ssl_target_name_override": other.certificate.host}
        options |= {"grpc.http2.lookahead_bytes": window}
        self._channel = grpc.secure_channel(
            f"dns:///{other.address}", grpc.ssl_channel_credentials(*pems), list(options.items())
        )
        self._fetch = self._channel.unary_stream(f"/{_wire.SERVICE}/{_wire.METHOD}")
        self._threads = [threading.Thread(target=self._run, name=f"torchgossip-link-{other.name}", daemon=True)]
        self._threads[0].start()

    @property
    def is_awaited(self) -> bool:
        return self.answer is None and self.lapse is None

    def open(self, round: int) -> None:
        with self._writing:
            self._open, self.answer = _Question(round, time.monotonic()), None
        self._wanted.set()

    def close(self) -> Answer:
        """End the round. From now on, nothing is written to the inbox."""
        with self._writing:
            self._open = None
        if self.is_awaited:
            self.lapse = Answer("absent")
            return Answer("late")
        return self.answer or self.lapse or Answer("absent")

    def leave(self, patience: float) -> None:
        """Stop asking. Until `stop`, keep telling the neighbour so, which also shows whether it is still there."""
        self._leaving.set()
        self._wanted.set()
        self._threads.append(threading.Thread(target=self._take_leave, args=(patience,), daemon=True))
        self._threads[-1].start()

    def stop(self) -> None:
        for event in (self._leaving, self._stopped, self._wanted):
            event.set()
        self._channel.close()
        for thread in self._threads:
            thread.join()

    def _take_leave(self, patience: float) -> None:
        while self.is_there and not self._stopped.is_set():
            try:
                next(self._fetch(b"", timeout=patience, metadata=_wire.request(_wire.FAREWELL)), None)
            except (self._grpc.RpcError, ValueError):
                self.is_there = False
            self._stopped.wait(4 * _PAUSE)

    def _run(self) -> None:
        while self._wanted.wait() and not self._leaving.is_set():
            with self._changed:
                self._wanted.clear()
                question = self._open if self.answer is None else None
            if question and (answer := self._insist(question)):
                with self._changed:
                    self.lapse = answer._replace(seconds=math.nan) if answer.problem else None
                    if self._open is question:
                        self.answer = answer
                    self._changed.notify_all()

    def _insist(self, question: _Question) -> Answer | None:
        """Ask until there is an answer, even when the round is long over: it shows that the neighbour is back."""
        while not self._leaving.is_set():
            try:
                reached = self._ask(question)
                status = "answered" if reached == question.round else "ahead"
                return Answer(status, time.monotonic() - question.asked_at, reached)
            except _wire.MessageError as error:
                return Answer(error.status, time.monotonic() - question.asked_at, problem=str(error))
            except (self._grpc.RpcError, ValueError):  # the latter from a channel that was just closed
                self._leaving.wait(_PAUSE)
        return None

    def _ask(self, question: _Question) -> int:
        round = question.round
        stream = self._fetch(b"", timeout=self._deadline, metadata=_wire.request(round), wait_for_ready=True)
        try:
            reached = _wire.read_header(next(stream, b""), self._signature, round)
            for start, chunk in _wire.read_chunks(stream, len(self._inbox) if reached == round else 0):
                with self._writing:
                    if self._open is question:
                        self._inbox[start : start + len(chunk)] = np.frombuffer(chunk, np.uint8)
            return reached
        except self._grpc.RpcError as error:
            if error.code() == self._grpc.StatusCode.RESOURCE_EXHAUSTED and "larger than max" in str(error.details()):
                raise _wire.MessageError("sent too many bytes") from None
            raise
        finally:
            stream.cancel()
