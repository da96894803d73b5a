"""Two connections that are joined. Nothing is held between them: bytes leave one only as the other takes them."""

import selectors
import socket
import sys
import time
from contextlib import suppress

IDLE = 30.0  # seconds without a byte, after which it is closed. Sites send some every second

_LINGER = 10.0  # seconds for the last words of one end, once the other has gone
_DISCARD = socket.MSG_TRUNC if sys.platform == "linux" else 0  # without copying the bytes once more


class Pipe:
    """Each way is named by the end that it reads from.

    Attributes:
        passed: the bytes that have gone each way.
    """

    def __init__(self, ends: tuple[socket.socket, socket.socket], selector: selectors.BaseSelector) -> None:
        self._ends, self._selector = ends, selector
        self._is_open, self._is_stuck, self._is_gone = [True, True], [False, False], [False, False]
        self._events = [0, 0]
        self.passed, self.deadline = [0, 0], time.monotonic() + IDLE
        self._watch()

    @property
    def is_over(self) -> bool:
        return not any(self._is_open)

    def serve(self, end: socket.socket, events: int, room: memoryview) -> None:
        """At most one gulp each way, so that no link holds up another."""
        side = self._ends.index(end)
        for way, event in ((side, selectors.EVENT_READ), (1 - side, selectors.EVENT_WRITE)):
            if events & event and self._is_open[way]:
                self._pass(way, room)
        self._watch()

    def close(self) -> None:
        for end, events in zip(self._ends, self._events, strict=True):
            if events:
                self._selector.unregister(end)
            end.close()
        self._is_open, self._events = [False, False], [0, 0]

    def _pass(self, way: int, room: memoryview) -> None:
        source, sink = self._ends[way], self._ends[1 - way]
        self._is_stuck[way] = False
        try:
            count = source.recv_into(room, 0, socket.MSG_PEEK)
        except BlockingIOError:
            return
        except OSError:
            count = 0
        if not count:
            self._is_open[way], self.deadline = False, min(self.deadline, time.monotonic() + _LINGER)
            with suppress(OSError):
                sink.shutdown(socket.SHUT_WR)
            return
        taken = count if self._is_gone[1 - way] else self._send(way, room[:count])
        self._is_stuck[way] = taken < count
        with suppress(OSError):
            while taken and (dropped := source.recv_into(room, taken, _DISCARD)):
                taken -= dropped

    def _send(self, way: int, data: memoryview) -> int:
        """How many bytes are dealt with. Those for an end that has gone are dropped, so that its last words arrive."""
        try:
            sent = self._ends[1 - way].send(data)
        except BlockingIOError:
            return 0
        except OSError:
            self._is_gone[1 - way], self.deadline = True, min(self.deadline, time.monotonic() + _LINGER)
            return len(data)
        self.passed[way] += sent
        self.deadline = time.monotonic() + (IDLE if all(self._is_open) else _LINGER)
        return sent

    def _watch(self) -> None:
        for side, end in enumerate(self._ends):
            events = 0
            if self._is_open[side] and not self._is_stuck[side]:
                events |= selectors.EVENT_READ
            if self._is_stuck[1 - side]:
                events |= selectors.EVENT_WRITE
            if events != self._events[side]:
                if self._events[side]:
                    self._selector.unregister(end)
                if events:
                    self._selector.register(end, events, self)
                self._events[side] = events
