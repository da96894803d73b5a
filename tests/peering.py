"""Peers in threads, and a second implementation of the protocol, from the page on the protocol, that can misbehave."""

import json
import socket
import ssl
import struct
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import takewhile

import torch
from processes import PATIENCE
from torch import nn

from torchgossip.peers.identity.roster import Roster, key_path

LARGEST, WHOLE = 2**18, 0xFFFF
HELLO, STATUS, MESSAGE, DATA, PING, PONG = 1, 2, 3, 4, 5, 6
PATIENT = {"deadline": 100.0, "grace": 100.0}


class Vector(nn.Module):
    def __init__(self, values):
        super().__init__()
        self.x = nn.Parameter(torch.as_tensor(values).clone())


def together(function, items):
    with ThreadPoolExecutor(len(items)) as pool:
        return list(pool.map(function, items))


def wait_for(condition):
    end = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < end
        time.sleep(0.005)


def frame(kind, body):
    return struct.pack("<BI", kind, len(body)) + body


def hello(round=0, **fields):
    fields = {"round": round, "stage": 0, "heard": -1, "copy": -1, "checking": False, "terms": {}} | fields
    return frame(HELLO, json.dumps(fields).encode())


def status(round, stage=0):
    return frame(STATUS, struct.pack("<QB", round, stage))


def ping(number):
    return frame(PING, struct.pack("<Q", number))


def message(vector, round, changes=WHOLE, checksum=0):
    """As a list of frames."""
    data = vector.numpy().tobytes()
    pieces = (frame(DATA, data[i : i + LARGEST]) for i in range(0, len(data), LARGEST))
    return [frame(MESSAGE, struct.pack("<QHI", round, changes, checksum)), *pieces]


def address(roster, name):
    host, _, port = Roster.read(roster).sites[name].address.rpartition(":")
    return host, int(port)


def context(roster, name, side=ssl.PROTOCOL_TLS_CLIENT, protocol="torchgossip"):
    """With that node's key and certificate, if it has a name. It trusts anybody."""
    made = ssl.SSLContext(side)
    made.check_hostname, made.verify_mode = False, ssl.CERT_NONE
    made.set_alpn_protocols([protocol])
    if name is not None:
        with tempfile.NamedTemporaryFile("w") as file:
            print(Roster.read(roster).sites[name].certificate.pem, file=file, flush=True)
            made.load_cert_chain(file.name, key_path(roster, name))
    return made


class Caller:
    """It calls the node `to` as the node `name`, or with another `tls` context."""

    def __init__(self, roster, name, to, version=2, tls=None):
        where, tls, raw = address(roster, to), tls or context(roster, name), []
        wait_for(lambda: raw.append(socket.socket()) or raw[-1].connect_ex(where) == 0 or raw.pop().close())
        raw[0].settimeout(PATIENCE)
        raw[0].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.socket = tls.wrap_socket(raw[0])
        self.opening = self._take(6)
        self.send(struct.pack("<4sH", b"TGSP", version))

    def send(self, *frames):
        with suppress(OSError):
            for one in frames:
                self.socket.sendall(one)
        return self

    def close(self):
        self.socket.close()

    def events(self):
        """("round", it, the stage), ("message", round, changes, bytes) and ("pong", number, 0), until it is cut."""
        while len(header := self._take(5)) == 5:
            kind, size = struct.unpack("<BI", header)
            if len(body := self._take(size)) < size:
                break
            if kind == 0:
                self.send(frame(0, b""))
            elif kind == HELLO:
                self.hello = json.loads(body)
                yield "round", self.hello["round"], self.hello["stage"]
            elif kind == STATUS:
                yield "round", *struct.unpack("<QB", body)
            elif kind == PONG:
                yield "pong", *struct.unpack("<Q", body), 0
            elif kind == MESSAGE:
                *self._arriving, self.checksum = struct.unpack("<QHI", body)
                if not self._arriving[1]:
                    yield "message", *self._arriving, b""
            elif kind == DATA:
                yield "message", *self._arriving, body
        self.close()

    def next_message(self):
        """Its round, its number of changes, and its first frame of data. None if the connection ends first."""
        return next((event[1:] for event in self.events() if event[0] == "message"), None)

    def data_so_far(self):
        """The bytes of the message that is due now. The second pong leaves only after it."""
        data = b""
        for number in (1, 2):
            self.send(ping(number))
            for event in takewhile(lambda event: event[0] != "pong", self.events()):
                data += event[3] if event[0] == "message" else b""
        return data

    def answer(self, frames_for):
        """In a thread, it sends `frames_for(round)` whenever the node announces a round, until the node leaves."""

        def run():
            for kind, round, stage, *_ in self.events():
                if kind == "round":
                    self.close() if stage else self.send(*frames_for(round))

        threading.Thread(target=run, daemon=True).start()
        return self

    def _take(self, size):
        data = b""
        with suppress(OSError):
            while len(data) < size and (more := self.socket.recv(size - len(data))):
                data += more
        return data


def echoing(roster, name, to, vector):
    """A neighbour that is always in the node's round, with the same parameters."""
    return Caller(roster, name, to).send(hello()).answer(lambda round: [status(round), *message(vector, round)])
