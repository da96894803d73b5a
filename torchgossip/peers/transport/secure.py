"""TLS on a socket, with many records to a system call."""

import socket
import ssl
from contextlib import suppress
from typing import Self

_GULP = 2**18  # bytes


class SecureSocket:
    """`ssl.SSLSocket` makes three system calls for each 16 kB, which costs a fifth more in a large transfer.

    Its methods block, time out or raise `BlockingIOError` as `raw` does.

    Attributes:
        sent: the bytes that it has handed to TCP.
    """

    def __init__(self, raw: socket.socket, context: ssl.SSLContext, host: str | None = None) -> None:
        """With a `host`, it is the caller."""
        self.raw, self._incoming, self._outgoing = raw, ssl.MemoryBIO(), ssl.MemoryBIO()
        self.tls = context.wrap_bio(self._incoming, self._outgoing, host is None, host)
        self._unsent, self.sent = memoryview(b""), 0
        with suppress(OSError):  # of a connection that has already ended, which its first use will tell
            raw.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def has_unsent(self) -> bool:
        return bool(self._unsent or self._outgoing.pending)

    def shake_hands(self) -> None:
        while True:
            try:
                self.tls.do_handshake()
            except ssl.SSLWantReadError:
                self.flush()
                self._pull()
            except ssl.SSLError:
                with suppress(OSError):
                    self.flush()  # the alert, which tells the other end why
                raise
            else:
                return self.flush()

    def write(self, data: bytes | bytearray | memoryview) -> None:
        """It leaves with `flush`."""
        view = memoryview(data)
        while view:
            view = view[self.tls.write(view) :]

    def flush(self) -> None:
        while self.has_unsent:
            self._unsent = self._unsent or memoryview(self._outgoing.read())
            count = self.raw.send(self._unsent)
            self._unsent, self.sent = self._unsent[count:], self.sent + count

    def read_into(self, room: memoryview) -> int:
        """At least one byte."""
        while True:
            try:
                count: int = self.tls.read(len(room), room)  # type: ignore[assignment]
            except ssl.SSLWantReadError:
                self._pull()
                continue
            if not count:
                raise ConnectionResetError
            return count

    def close(self) -> None:
        with suppress(OSError):  # a forked worker may hold the connection too
            self.raw.shutdown(socket.SHUT_RDWR)
        self.raw.close()

    def _pull(self) -> None:
        if not (data := self.raw.recv(_GULP)):
            raise ConnectionResetError
        self._incoming.write(data)
