"""One connection, as frames in both directions at once."""

import selectors
import socket
import ssl
import struct
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress

from torchgossip.peers.transport.faults import LinkError

LARGEST = 2**18  # bytes in a frame
KEEPALIVE = 1.0  # seconds without a frame after which an empty one is sent
SILENCE = 8.0  # seconds without a byte after which the connection counts as dead

Frame = tuple[int, bytes | memoryview]  # its kind, and its body. Kind 0 only shows that the sender is there
Receive = Callable[[int, memoryview], None]
Frames = Callable[[], Sequence[Frame]]

_HEADER = struct.Struct("<BI")
_RECORD, _RECORD_COST, _HANDSHAKE_COST = 2**14, 22, 1200  # bytes, of TLS 1.3 with our certificates
_BLOCKED = ssl.SSLWantReadError, ssl.SSLWantWriteError


class Alarm:
    """Ends a wait on a selector, from any thread."""

    def __init__(self, selector: selectors.BaseSelector) -> None:
        self._bell, self._button = socket.socketpair()
        for end in (self._bell, self._button):
            end.setblocking(False)
        selector.register(self._bell, selectors.EVENT_READ, self)

    def ring(self) -> None:
        with suppress(OSError):  # it has rung often enough, or is closed
            self._button.send(b"!")

    def reset(self) -> None:
        with suppress(BlockingIOError):
            self._bell.recv(4096)

    def close(self) -> None:
        self._bell.close()
        self._button.close()


class Channel:
    """`run` takes one thread, since TLS cannot read and write in two. `wake` and `stop` are for the others.

    Attributes:
        sent: the bytes that it has handed to TCP, with those of TLS.
    """

    def __init__(self, secure: ssl.SSLSocket) -> None:
        self._socket, self._selector = secure, selectors.DefaultSelector()
        self._alarm, self._is_stopped = Alarm(self._selector), False
        self._outgoing: deque[memoryview] = deque()
        self._header, self._body = memoryview(bytearray(_HEADER.size)), memoryview(bytearray(LARGEST))
        self._kind: int | None = None
        self._wanted, self._filled = self._header, 0
        self._heard = self._spoke = time.monotonic()
        self.sent = _HANDSHAKE_COST

    def run(self, receive: Receive, frames: Frames) -> None:
        """Until it is stopped. Any other end is an `OSError`, a `LinkError`, or what the two functions raise.

        Args:
            receive: takes each frame, whose memory is then reused.
            frames: tells what to send. It is asked when all earlier frames have left, and after `wake`.
        """
        try:
            self._socket.setblocking(False)
            self._selector.register(self._socket, selectors.EVENT_READ)
            while not self._is_stopped:
                is_busy = self._write(receive, frames) | self._read(receive)
                if not is_busy:
                    self._wait()
            self._write(receive, frames)
        finally:
            with suppress(OSError):  # a forked worker may hold the connection too
                self._socket.shutdown(socket.SHUT_RDWR)
            for resource in (self._selector, self._alarm, self._socket):
                resource.close()

    def wake(self) -> None:
        self._alarm.ring()

    def stop(self) -> None:
        self._is_stopped = True
        self.wake()

    def _wait(self) -> None:
        now = time.monotonic()
        if now > self._heard + SILENCE:
            raise TimeoutError
        self._selector.modify(self._socket, selectors.EVENT_READ | selectors.EVENT_WRITE * bool(self._outgoing))
        pause = KEEPALIVE if self._outgoing else self._spoke + KEEPALIVE - now
        if any(key.data is self._alarm for key, _ in self._selector.select(pause)):
            self._alarm.reset()

    def _write(self, receive: Receive, frames: Frames) -> bool:
        """Returns whether anything left."""
        if not self._outgoing:
            is_quiet = time.monotonic() >= self._spoke + KEEPALIVE
            self._queue(frames() or [(0, b"")] * is_quiet)
        if not self._outgoing:
            return False
        try:
            count = self._socket.send(self._outgoing[0])
        except _BLOCKED:
            return False
        except OSError:
            while self._read(receive):  # its last words may tell why it went
                pass
            raise
        if rest := self._outgoing.popleft()[count:]:
            self._outgoing.appendleft(rest)
        self.sent += count + _RECORD_COST * -(-count // _RECORD)
        self._spoke = time.monotonic()
        return True

    def _queue(self, frames: Sequence[Frame]) -> None:
        """Small frames share a packet, and large ones are not copied."""
        small = bytearray()
        for kind, body in frames:
            small += _HEADER.pack(kind, len(body))
            if len(body) < _RECORD:
                small += body
            else:
                self._outgoing += memoryview(small), memoryview(body)
                small = bytearray()
        if small:
            self._outgoing.append(memoryview(small))

    def _read(self, receive: Receive) -> bool:
        """At most one frame. Returns whether there was a whole one."""
        while True:
            while self._filled < len(self._wanted):
                try:
                    count = self._socket.recv_into(self._wanted[self._filled :])
                except _BLOCKED:
                    return False
                if not count:
                    raise ConnectionResetError
                self._filled, self._heard = self._filled + count, time.monotonic()
            if self._kind is not None:
                break
            self._kind, size = _HEADER.unpack(self._header)
            if size > LARGEST:
                raise LinkError("sent too many bytes in one frame")
            self._wanted, self._filled = self._body[:size], 0
        kind, body = self._kind, self._wanted
        self._kind, self._wanted, self._filled = None, self._header, 0
        if kind:
            receive(kind, body)
        return True
