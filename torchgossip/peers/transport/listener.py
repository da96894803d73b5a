"""Taking calls, so that strangers cannot crowd the neighbours out."""

import errno
import ipaddress
import selectors
import socket
import ssl
import threading
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from typing import Any

from torchgossip.peers.transport import faults
from torchgossip.peers.transport.channel import Alarm
from torchgossip.peers.transport.secure import SecureSocket
from torchgossip.peers.transport.tls import HANDSHAKE

_MOST_CALLERS = 128  # that have not shown a certificate yet


def bind(address: str) -> list[socket.socket]:
    """On each of the host's addresses that this machine has. Without a host, on all of the machine's."""
    host, _, port = address.rpartition(":")
    found = socket.getaddrinfo(host.strip("[]") or None, int(port), type=socket.SOCK_STREAM, flags=socket.AI_PASSIVE)
    bound: list[socket.socket] = []
    errors: list[OSError] = []
    for family, where in dict.fromkeys((family, where) for family, *_, where in found):
        try:
            is_dual = host == "[::]" and socket.has_dualstack_ipv6()
            bound.append(socket.create_server(where, family=family, backlog=1024, dualstack_ipv6=is_dual))
        except OSError as error:
            errors.append(error)
    if taken := [error for error in errors if not bound or error.errno == errno.EADDRINUSE]:
        for one in bound:
            one.close()
        raise taken[0]
    return bound


def hides(address: str, bound: list[socket.socket]) -> bool:
    """Whether a name, by which others are to call, is a loopback address on this machine."""
    host = address.rpartition(":")[0]
    is_name = host.rpartition(".")[2] != "localhost" and host[:1] != "[" and not host.replace(".", "").isdecimal()
    return is_name and all(ipaddress.ip_address(one.getsockname()[0]).is_loopback for one in bound)


@dataclass(eq=False)
class _Caller:
    socket: SecureSocket
    origin: str
    since: float
    has_spoken: bool = False


class Listener:
    """One thread takes all calls through their handshakes, and gives those with a trusted certificate to `admit`.

    Attributes:
        refused: where the last caller with an unknown certificate came from.
        failure: what kept this node from taking a call, if none has got through since.
    """

    def __init__(self, bound: list[socket.socket], tls: ssl.SSLContext, admit: Callable[[SecureSocket], None]) -> None:
        self._bound, self._tls, self._admit = bound, tls, admit
        self._selector = selectors.DefaultSelector()
        self._alarm, self._is_stopped = Alarm(self._selector), False
        self._callers: list[_Caller] = []  # oldest first
        self.refused = ""
        self.failure: faults.Fault | None = None
        for one in bound:
            one.setblocking(False)
            self._selector.register(one, selectors.EVENT_READ, one)
        self._thread = threading.Thread(target=self._run, name="torchgossip-listener", daemon=True)
        self._thread.start()

    def stop(self) -> None:
        self._is_stopped = True
        self._alarm.ring()
        self._thread.join()
        for one in self._bound:
            with suppress(OSError):  # a forked worker may hold the port too
                one.shutdown(socket.SHUT_RDWR)
        for one in (*self._bound, *(caller.socket.raw for caller in self._callers)):
            one.close()
        self._selector.close()
        self._alarm.close()

    def _run(self) -> None:
        while not self._is_stopped:
            try:
                self._turn()
            except Exception as error:  # it costs a call, and the caller tries again
                self.failure = faults.of_our_own(error)
                time.sleep(0.001)

    def _turn(self) -> None:
        while self._callers and time.monotonic() > self._callers[0].since + HANDSHAKE:
            self._release(self._callers[0]).close()
        for key, _ in self._selector.select(HANDSHAKE / 10 if self._callers else None):
            if key.data in self._bound:
                self._accept(key.data)
            elif key.data in self._callers:
                self._shake(key.data)

    def _accept(self, bound: socket.socket) -> None:
        try:
            raw, origin = bound.accept()
        except (BlockingIOError, ConnectionError):  # it has hung up already
            return
        with ExitStack() as on_failure:
            on_failure.enter_context(raw).setblocking(False)
            caller = _Caller(SecureSocket(raw, self._tls), machine(origin), time.monotonic())
            self._selector.register(raw, selectors.EVENT_READ, caller)
            on_failure.pop_all()
        self._callers.append(caller)
        if len(self._callers) > _MOST_CALLERS:
            self._release(least_wanted(self._callers)).close()

    def _shake(self, caller: _Caller) -> None:
        caller.has_spoken = True
        try:
            caller.socket.shake_hands()  # what it has to send is so little that it never waits to write
        except BlockingIOError:
            pass
        except Exception as error:
            if isinstance(error, ssl.SSLCertVerificationError):
                self.refused = caller.origin
            self._release(caller).close()
            if not isinstance(error, OSError):
                raise
        else:
            with ExitStack() as on_failure:
                self._admit(on_failure.enter_context(self._release(caller)))
                on_failure.pop_all()
            self.failure = None

    def _release(self, caller: _Caller) -> SecureSocket:
        self._callers.remove(caller)
        self._selector.unregister(caller.socket.raw)
        return caller.socket


def least_wanted(callers: list[Any]) -> Any:
    """Of the machine with the most calls open, the oldest, and a silent one before any other. Never the newest."""
    counts = Counter(one.origin for one in callers)
    return max(callers[:-1], key=lambda one: (counts[one.origin], not one.has_spoken))


def machine(address: tuple[Any, ...] | None) -> str:
    """In IPv6, one machine may have a whole /64. macOS gives no address for a call that was reset at once."""
    if not address:
        return "an unknown address"
    origin: str = address[0]
    is_ipv6 = "." not in origin
    return str(ipaddress.ip_network((origin.partition("%")[0], 64), strict=False)) if is_ipv6 else origin
