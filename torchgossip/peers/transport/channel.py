"""One connection, as frames in both directions at once."""

import selectors
import socket
import struct
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress

from torchgossip.peers.transport.faults import LinkError
from torchgossip.peers.transport.secure import SecureSocket

LARGEST = 2**18  # bytes in a frame
KEEPALIVE = 1.0  # seconds without a frame after which an empty one is sent
SILENCE = 8.0  # seconds without a byte after which the connection counts as dead

Frame = tuple[int, bytes | memoryview]  # its kind, and its body. Kind 0 only shows that the sender is there
Receive = Callable[[int, memoryview], None]
Frames = Callable[[], Sequence[Frame]]

_HEADER = struct.Struct("<BI")
_SMALL = 2**14  # bytes. Frames below it share a TLS record
_MOST_SMALL = 2000  # small frames that are read in a second, beyond the answers to this node's own rounds
_ANSWERS = 4  # small frames that are read at once for each `wake`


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
    """`run` takes one thread, since TLS cannot read and write in two. `wake` and `stop` are for the others."""

    def __init__(self, secure: SecureSocket) -> None:
        self._socket, self._is_stopped = secure, False
        with ExitStack() as on_failure:
            self._selector = on_failure.enter_context(selectors.DefaultSelector())
            self._alarm = Alarm(self._selector)
            on_failure.pop_all()
        self._header, self._body = memoryview(bytearray(_HEADER.size)), memoryview(bytearray(LARGEST))
        self._kind: int | None = None
        self._wanted, self._filled = self._header, 0
        self._heard = self._spoke = self._credited = time.monotonic()
        self._credit = float(_MOST_SMALL)

    @property
    def sent(self) -> int:
        """In bytes, with those of TLS."""
        return self._socket.sent

    def run(self, receive: Receive, frames: Frames) -> None:
        """Until it is stopped. Any other end is an `OSError`, a `LinkError`, or what the two functions raise.

        Args:
            receive: takes each frame, whose memory is then reused.
            frames: tells what to send. It is asked when all earlier frames have left, and after `wake`.
        """
        try:
            self._socket.raw.setblocking(False)
            self._selector.register(self._socket.raw, selectors.EVENT_READ)
            while not self._is_stopped:
                is_busy = self._write(receive, frames) | self._read(receive)
                if not is_busy:
                    self._wait()
            self._write(receive, frames)
        finally:
            for resource in (self._selector, self._alarm, self._socket):
                resource.close()

    def wake(self) -> None:
        self._credit += _ANSWERS
        self._alarm.ring()

    def stop(self) -> None:
        self._is_stopped = True
        self.wake()

    def _wait(self) -> None:
        now, is_writing = time.monotonic(), self._socket.has_unsent
        if now > self._heard + SILENCE:
            raise TimeoutError
        self._selector.modify(self._socket.raw, selectors.EVENT_READ | selectors.EVENT_WRITE * is_writing)
        pause = KEEPALIVE if is_writing else self._spoke + KEEPALIVE - now
        if any(key.data is self._alarm for key, _ in self._selector.select(pause)):
            self._alarm.reset()

    def _write(self, receive: Receive, frames: Frames) -> bool:
        """Returns whether there were frames, and all have left."""
        if not self._socket.has_unsent:
            is_quiet = time.monotonic() >= self._spoke + KEEPALIVE
            self._queue(frames() or [(0, b"")] * is_quiet)
        if not self._socket.has_unsent:
            return False
        try:
            self._socket.flush()
        except BlockingIOError:
            return False
        except OSError:
            while self._read(receive):  # its last words may tell why it went
                pass
            raise
        self._spoke = time.monotonic()
        return True

    def _queue(self, frames: Sequence[Frame]) -> None:
        small = bytearray()
        for kind, body in frames:
            small += _HEADER.pack(kind, len(body))
            if len(body) < _SMALL:
                small += body
            else:
                self._socket.write(small)
                self._socket.write(body)
                small = bytearray()
        self._socket.write(small)

    def _read(self, receive: Receive) -> bool:
        """At most one frame. Returns whether there was a whole one."""
        while True:
            while self._filled < len(self._wanted):
                try:
                    self._filled += self._socket.read_into(self._wanted[self._filled :])
                except BlockingIOError:
                    return False
                self._heard = time.monotonic()
            if self._kind is not None:
                break
            self._kind, size = _HEADER.unpack(self._header)
            if size > LARGEST:
                raise LinkError("sent too many bytes in one frame")
            self._wanted, self._filled = self._body[:size], 0
        kind, body = self._kind, self._wanted
        self._kind, self._wanted, self._filled = None, self._header, 0
        if len(body) < _SMALL:
            self._throttle()
        if kind:
            receive(kind, body)
        return True

    def _throttle(self) -> None:
        """A small frame costs its sender nothing, and this node the interpreter, which its training needs too."""
        now = time.monotonic()
        self._credit = min(_MOST_SMALL, self._credit + _MOST_SMALL * (now - self._credited)) - 1
        self._credited = now
        if self._credit < 0:
            time.sleep(0.01)
