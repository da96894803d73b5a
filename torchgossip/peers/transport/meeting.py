"""Meeting a neighbour at a relay: what a site and a relay say to each other, and the site's part in it."""

import socket
import ssl
import struct
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass

from torchgossip.peers.identity.keys import Certificate, Key
from torchgossip.peers.transport import faults, proxies, tls
from torchgossip.peers.transport.faults import Fault
from torchgossip.peers.transport.secure import SecureSocket

MAGIC = b"TGR1"
REQUEST = struct.Struct("<4s32s32s")  # the magic, the caller's fingerprint, and that of the site that it wants
CHALLENGE = struct.Struct("<4s32s")  # the magic, and random bytes
PROOF = struct.Struct("<260sB80s")  # the address that was dialled, and a signature's length and bytes
WAIT, JOINED, NO_LINK, NO_PROOF = b"w", b"j", b"n", b"p"  # the relay's replies. It repeats the first every `BEAT`
BEAT = 1.0  # seconds


def claim(request: bytes, challenge: bytes, address: bytes) -> bytes:
    """What a caller signs. Nothing that TLS signs starts so, and the address makes it void at other relays."""
    return b"torchgossip relay\0" + request + challenge + address


@dataclass(frozen=True)
class Rendezvous:
    """Both sites call, and wait. Then the one with the lower fingerprint takes the caller's part in TLS."""

    key: Key
    theirs: Certificate
    context: ssl.SSLContext
    proxy: str | None

    def at(self, relay: str, is_waiting: Callable[[Fault], bool]) -> SecureSocket | Fault | None:
        """`is_waiting` hears that the other has not called, and says whether to wait on. If not, it gives None."""
        raw = proxies.connect(relay, self.proxy)
        if isinstance(raw, Fault):
            return raw._replace(problem=f"is behind a relay that {raw.problem}")
        with ExitStack() as on_failure:
            try:
                reply = self._prove(on_failure.enter_context(raw), relay)
                while reply == WAIT:
                    if not is_waiting(Fault(f"has not called the relay at {relay}")):
                        return None
                    reply = _read(raw, 1)
            except OSError as error:
                cause = "says nothing" if isinstance(error, TimeoutError) else "closes the connection"
                return Fault(f"is behind a relay that cannot be reached at {relay}: what listens there {cause}")
            if reply != JOINED:
                return _refusal(reply, relay)
            on_failure.pop_all()
        try:
            return tls.secured(raw, self.context, self.theirs, self.key.fingerprint < self.theirs.fingerprint)
        except faults.LinkError as error:
            return error.fault
        except OSError as error:
            if isinstance(error, ssl.SSLError) and not isinstance(error, ssl.SSLEOFError | ssl.SSLZeroReturnError):
                return Fault(
                    f"did not prove itself through the relay at {relay}, which may have altered the connection"
                )
            return Fault(f"was joined to us by the relay at {relay}, and then said nothing")

    def _prove(self, raw: socket.socket, relay: str) -> bytes:
        raw.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        raw.sendall(request := REQUEST.pack(MAGIC, self.key.fingerprint.encode(), self.theirs.fingerprint.encode()))
        first = _read(raw, 1)
        if first != MAGIC[:1]:
            return first
        challenge = first + _read(raw, CHALLENGE.size - 1)
        if not challenge.startswith(MAGIC):
            return b""
        signature = self.key.sign(claim(request, challenge, relay.encode()))
        raw.sendall(PROOF.pack(relay.encode(), len(signature), signature))
        return _read(raw, 1)


def _read(raw: socket.socket, count: int) -> bytes:
    data = b""
    while len(data) < count:
        if not (more := raw.recv(count - len(data))):
            raise ConnectionResetError
        data += more
    return data


def _refusal(reply: bytes, relay: str) -> Fault:
    if reply == NO_LINK:
        problem = f"is not linked to us in the roster of the relay at {relay}. Restart the relay with our roster"
    elif reply == NO_PROOF:
        problem = f"is behind the relay at {relay}, which refuses our proof. Compare its roster and address with ours"
    else:
        problem = f"is behind a relay that cannot be reached at {relay}: what listens there is no torchgossip relay"
    return Fault(problem, is_lasting=reply in (NO_LINK, NO_PROOF))
