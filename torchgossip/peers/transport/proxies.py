"""Dialling out, by itself or through an HTTP proxy."""

import base64
import os
import re
import socket
from contextlib import ExitStack

from torchgossip.peers.identity.roster import address_of
from torchgossip.peers.transport import faults
from torchgossip.peers.transport.faults import Fault

USER, PASSWORD = "TORCHGOSSIP_PROXY_USER", "TORCHGOSSIP_PROXY_PASSWORD"
HANDSHAKE = 10.0  # seconds for each step of making a connection

_LONGEST_REPLY = 2**14


def refuse_a_password(given: str) -> None:
    if "@" in given:
        raise ValueError(
            f"A command line is no place for a password. Give proxy=HOST:PORT, and set {USER} and {PASSWORD} in the "
            "environment."
        )


def checked(proxy: object) -> str | None:
    """Its address."""
    if proxy is None:
        return None
    refuse_a_password(str(proxy))
    if PASSWORD in os.environ and not os.environ.get(USER):
        raise ValueError(f"{PASSWORD} is set, and {USER} is not. Set both.")
    return address_of(str(proxy).removeprefix("http://").removesuffix("/"))


def connect(address: str, proxy: str | None) -> socket.socket | Fault:
    """The name is resolved anew each time, so one that appears or moves is noticed at once."""
    host, _, port = (proxy or address).rpartition(":")
    try:
        raw = socket.create_connection((host.strip("[]"), int(port)), HANDSHAKE)
    except (OSError, UnicodeError) as error:  # the latter for an empty or overlong part of the name
        cause = error if isinstance(error, OSError) else socket.gaierror()
        return faults.of_dialling(cause, address, proxy)
    if proxy is None:
        return raw
    with ExitStack() as on_failure:
        try:
            status = _tunnel(on_failure.enter_context(raw), address)
        except OSError:
            status = None
        if status is None or not 200 <= status < 300:
            return _refusal(status, address, proxy)
        on_failure.pop_all()
    return raw


def _tunnel(raw: socket.socket, address: str) -> int | None:
    """The proxy's status. None of its words are kept, since they may repeat the password."""
    lines = [f"CONNECT {address} HTTP/1.1", f"Host: {address}"]
    if user := os.environ.get(USER):
        secret = base64.b64encode(os.fsencode(f"{user}:{os.environ.get(PASSWORD, '')}")).decode()
        lines.append(f"Proxy-Authorization: Basic {secret}")
    raw.sendall("\r\n".join([*lines, "", ""]).encode())
    reply = b""
    while not reply.endswith((b"\r\n\r\n", b"\n\n")):  # byte by byte, as what follows is not the proxy's
        if len(reply) > _LONGEST_REPLY or not (byte := raw.recv(1)):
            return None
        reply += byte
    found = re.match(rb"HTTP/1\.[01] (\d{3})", reply)
    return int(found[1]) if found else None


def _refusal(status: int | None, address: str, proxy: str) -> Fault:
    if status in (401, 407):
        remedy = f"refuses the password. Check {USER}" if USER in os.environ else f"wants a password. Set {USER}"
        cause = f"{remedy} and {PASSWORD}"
    elif status == 403:
        cause = "does not allow it. Ask for that host and port, or move to port 443"
    else:
        cause = "gives no answer in HTTP" if status is None else f"finds nothing there (HTTP {status})"
    return Fault(f"cannot be reached at {address}: the proxy {proxy} {cause}", is_lasting=status in (401, 403, 407))
