"""Mutual TLS between two nodes of a roster, and the opening that tells the protocol's version."""

import socket
import ssl
import struct
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from torchgossip.peers.identity.keys import Certificate, Key
from torchgossip.peers.transport import faults, proxies
from torchgossip.peers.transport.proxies import HANDSHAKE as HANDSHAKE
from torchgossip.peers.transport.secure import SecureSocket
from torchgossip.support import writing

VERSION = 2

_OPENING = struct.Struct("<4sH")  # the same in every version
_MAGIC = b"TGSP"
_PROTOCOLS = ["torchgossip", "h2"]  # version 1 was gRPC


def context(key: Key, own: Certificate, trusted: Sequence[Certificate], is_server: bool) -> ssl.SSLContext:
    """Only these certificates pass, so no name has to be checked."""
    made = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if is_server else ssl.PROTOCOL_TLS_CLIENT)
    made.check_hostname, made.verify_mode, made.minimum_version = False, ssl.CERT_REQUIRED, ssl.TLSVersion.TLSv1_3
    made.load_verify_locations(cadata="".join(certificate.pem for certificate in trusted or [own]))
    made.set_alpn_protocols(_PROTOCOLS)
    if is_server:
        made.num_tickets = 0
    with tempfile.TemporaryDirectory() as folder:  # ssl takes files only. The key stays where it is
        path = Path(folder, "own.crt")
        writing.write_text(path, own.pem)
        made.load_cert_chain(path, key.path)
    return made


def dial(address: str, proxy: str | None, tls: ssl.SSLContext, theirs: Certificate) -> SecureSocket | faults.Fault:
    raw = proxies.connect(address, proxy)
    try:
        return raw if isinstance(raw, faults.Fault) else secured(raw, tls, theirs, is_caller=True)
    except faults.LinkError as error:
        return error.fault
    except OSError as error:
        return faults.of_handshake(error, address)


def secured(raw: socket.socket, tls: ssl.SSLContext, theirs: Certificate, is_caller: bool) -> SecureSocket:
    """It closes the connection unless that very site is at its other end, and speaks this protocol."""
    with ExitStack() as on_failure:
        secure = SecureSocket(on_failure.enter_context(raw), tls, theirs.host if is_caller else None)
        on_failure.enter_context(secure).shake_hands()
        if secure.tls.getpeercert(binary_form=True) != theirs.der:
            raise ssl.SSLCertVerificationError
        greet(secure, is_caller)
        on_failure.pop_all()
    return secure


def greet(secure: SecureSocket, is_caller: bool) -> None:
    """The caller listens first, since that is when it learns that its certificate was refused."""
    if secure.tls.selected_alpn_protocol() == _PROTOCOLS[1]:
        raise faults.other_version(1, VERSION)
    secure.raw.settimeout(HANDSHAKE)
    secure.write(_OPENING.pack(_MAGIC, VERSION))
    if not is_caller:
        secure.flush()
    theirs, filled = memoryview(bytearray(_OPENING.size)), 0
    while filled < len(theirs):
        filled += secure.read_into(theirs[filled:])
    secure.flush()
    magic, version = _OPENING.unpack(theirs)
    if magic != _MAGIC:
        raise faults.LinkError("sent something that is not a torchgossip message")
    if version != VERSION:
        raise faults.other_version(version, VERSION)
