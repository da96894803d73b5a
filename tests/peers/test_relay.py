"""The relay and the proxy, on loopback. The callers here follow the page on the protocol, and can misbehave."""

import base64
import json
import os
import socket
import struct
import subprocess
import sys
import threading
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import networkx as nx
import pytest
import torch
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from folders import contents, summary
from peering import PATIENT, Vector, together
from processes import PATIENCE, free_port, launch, succeed

import torchgossip as tg
from torchgossip.peers.identity.roster import Roster
from torchgossip.peers.relay import Relay, _pipe, _relay
from torchgossip.peers.transport import listener, proxies

pytestmark = pytest.mark.filterwarnings("ignore:.*in its initial weights")


def roster(graph, relays=1, with_address=()):
    path = tg.peers.create(graph, "net")
    sites = [s if s.name in with_address else replace(s, address=None) for s in Roster.read(path).sites.values()]
    addresses = [f"127.0.0.1:{free_port()}" for _ in range(relays)]
    path.write_text(Roster(sites, [(str(u), str(v)) for u, v in graph.edges], addresses).text())
    return Roster.read(path)


@contextmanager
def relaying(sites, which=0):
    others = [address for k, address in enumerate(sites.relays) if k != which]
    relay = Relay(sites, listener.bind(sites.relays[which]), others, (log := []).append)
    relay.log, thread = log, threading.Thread(target=relay.run)
    thread.start()
    try:
        yield relay
    finally:
        relay.stop()
        thread.join()


def connect(address):
    return socket.create_connection(("127.0.0.1", int(address.rpartition(":")[2])), PATIENCE)


def read(raw, count):
    with suppress(ConnectionError):
        return raw.recv(count, socket.MSG_WAITALL) if count == 1 else b"".join(read(raw, 1) for _ in range(count))
    return b""


def call(sites, name, to, key=None, address=None, challenge=None):
    """The connection, and the relay's first word on the proof."""
    raw, address = connect(sites.relays[0]), (address or sites.relays[0]).encode()
    raw.sendall(request := b"TGR1" + "".join(sites.sites[n].certificate.fingerprint for n in (name, to)).encode())
    if len(theirs := read(raw, 36)) < 36:
        return raw, theirs
    secret = serialization.load_pem_private_key(Path(f"net/{key or name}.key").read_bytes(), None)
    signature = secret.sign(
        b"torchgossip relay\0" + request + (challenge or theirs) + address, ec.ECDSA(hashes.SHA256())
    )
    raw.sendall(struct.pack("<260sB80s", address, len(signature), signature))
    return raw, read(raw, 1)


def pair(sites, one, other):
    (first, _), (second, word) = call(sites, one, other), call(sites, other, one)
    assert word == b"j"
    while read(first, 1) != b"j":
        pass
    return first, second


def is_closed(raw):
    with suppress(ConnectionError):
        while raw.recv(2**16):
            pass
    return True


def gossiping(names, rounds, between=lambda name, round: None, **options):
    def node(name):
        model = Vector(torch.arange(40_000.0).sin() * int(name) ** 2)
        with tg.Peer(model, "net", name, tg.rules.LocalClipping(1), rounds=rounds, **PATIENT | options) as peer:
            for round in range(rounds):
                between(name, round)
                assert not peer.gossip().late
        return model.x.detach()

    return torch.stack(together(node, names))


def simulated(graph, rounds):
    gossip, x = tg.Gossip(tg.Network(graph), tg.rules.LocalClipping(1)), torch.arange(40_000.0).sin()
    x = x * torch.arange(len(graph))[:, None] ** 2
    for _ in range(rounds):
        gossip.reset()
        x = gossip.step(x)[0]
    return x


def test_relayed_peers_equal_the_simulator_and_direct_links_stay_so(here):
    sites = roster(graph := nx.complete_graph(5), with_address=["4"])
    with relaying(sites) as relay:
        torch.testing.assert_close(gossiping("01234", 4), simulated(graph, 4))
    assert sum("are joined." in line for line in relay.log) == 6 and not any("4 (" in line for line in relay.log)
    assert int(relay.log[-1].split(" and ")[-1].split()[0].replace(",", "")) > 6 * 2 * 4 * 160_000


def test_a_link_moves_to_another_relay(here):
    sites, barrier = roster(graph := nx.complete_graph(4), relays=2), threading.Barrier(4)
    with ExitStack() as first, ExitStack() as second:
        first.enter_context(relaying(sites, 0))

        def between(name, round):
            if round == 2 and barrier.wait() == 0:
                first.close()
                second.enter_context(relaying(sites, 1))
            if round == 2:
                barrier.wait()

        torch.testing.assert_close(gossiping("0123", 5, between), simulated(graph, 5))


def test_it_serves_only_the_rosters_links_to_callers_that_prove_their_key(here):
    sites = roster(nx.path_graph(4), relays=2, with_address=["3"])
    with relaying(sites):
        first, second = pair(sites, "0", "1")
        assert [call(sites, *link)[1] for link in ("02", "00", "23", "32")] == [b"n"] * 4
        assert call(sites, "0", "1", key="2")[1] == b"p"
        assert call(sites, "0", "1", challenge=b"TGR1" + bytes(32))[1] == b"p"  # a proof that was overheard
        assert call(sites, "0", "1", address=sites.relays[1])[1] == b"p"  # or got by another relay
        with socket.create_server(("127.0.0.1", 0)) as inner, connect(sites.relays[0]) as stranger:
            stranger.sendall(f"CONNECT 127.0.0.1:{inner.getsockname()[1]} HTTP/1.1\r\n\r\n".encode())
            assert read(stranger, 1) == b""
            inner.setblocking(False)
            with pytest.raises(BlockingIOError):
                inner.accept()
        first.sendall(b"still")
        assert read(second, 5) == b"still"
        assert call(sites, "0", "1")[1] == b"w" and is_closed(first) and is_closed(second)


def test_strangers_and_idle_callers_lock_nobody_out(here, monkeypatch):
    sites = roster(nx.path_graph(3))
    monkeypatch.setattr(_relay, "_STRANGERS", 8)
    with relaying(sites) as relay:
        idle = [connect(sites.relays[0]) for _ in range(60)]
        waiting = [call(sites, "2", "1")[0] for _ in range(20)]
        first, second = pair(sites, "0", "1")
        assert len(relay._guests) <= 12 and len(relay._waiting) == 1 and is_closed(idle[0]) and is_closed(waiting[-2])
        monkeypatch.setattr(proxies, "HANDSHAKE", 0.0)
        monkeypatch.setattr(_pipe, "IDLE", 0.0)
        first.sendall(b"!")
        assert all(map(is_closed, [*idle, first, second]))
    assert len(relay.log) < 12 and "60 from 127.0.0.1" in relay.log[-1]


def test_a_site_that_does_not_read_is_not_buffered_for_and_a_flood_holds_nobody_up(here):
    sites, block = roster(nx.complete_graph(4)), os.urandom(2**20)
    with relaying(sites):
        (loud, deaf), (flooding, drinking), (asking, answering) = (pair(sites, *link) for link in ("01", "23", "02"))
        loud.settimeout(0.5)
        sent = 0
        with pytest.raises(TimeoutError):
            while sent < 2**28:
                sent += loud.send(block[sent % len(block) :])
        assert sent < 2**26  # the two kernels' buffers

        def repeating(action):
            with suppress(OSError):
                while action():
                    pass

        for action in (lambda: flooding.send(block), lambda: drinking.recv(2**20)):
            threading.Thread(target=repeating, args=(action,), daemon=True).start()
        for _ in range(200):
            asking.sendall(b"?")
            assert read(answering, 1) == b"?"
        loud.shutdown(socket.SHUT_WR)
        assert b"".join(iter(lambda: deaf.recv(2**20), b"")) == (block * 64)[:sent]


def test_a_relay_that_alters_bytes_or_joins_the_wrong_pair_only_breaks_that_connection(here, monkeypatch):
    sites, send, join, harm = roster(graph := nx.complete_graph(4)), _pipe.Pipe._send, Relay._join, []

    def altering(self, way, data):
        if len(data) > 1000 and self.passed[way] > 5000 and harm.count("altered") < 3:
            data[500] ^= 1
            harm.append("altered")
        return send(self, way, data)

    def crossing(self, first, second, way):
        wrong = next((w for w in self._waiting if w[0] not in way), None) if harm.count("crossed") < 3 else None
        if wrong:
            harm.append("crossed")
            first, self._waiting[wrong] = self._waiting[wrong], first
        join(self, first, second, way)

    monkeypatch.setattr(_pipe.Pipe, "_send", altering)
    monkeypatch.setattr(Relay, "_join", crossing)
    with relaying(sites):
        torch.testing.assert_close(gossiping("0123", 4), simulated(graph, 4))
    assert harm.count("altered") == 3 and "crossed" in harm


@contextmanager
def proxy(password):
    """It connects to loopback alone, and echoes a wrong request."""

    def copy(source, sink):
        with suppress(OSError):
            while data := source.recv(2**16):
                sink.sendall(data)
            sink.shutdown(socket.SHUT_WR)

    def serve(raw):
        request = raw.recv(4096)
        if b"Basic " + base64.b64encode(b"site:" + password) + b"\r\n" not in request:
            raw.sendall(b"HTTP/1.1 407 " + request)
            return
        try:
            onward = connect(request.split()[1].decode())
        except OSError:
            raw.sendall(b"HTTP/1.0 500 No\r\n\r\n")
            return
        raw.sendall(b"HTTP/1.0 200 Fine\r\nVia: test\r\n\r\n")
        threading.Thread(target=copy, args=(onward, raw), daemon=True).start()
        copy(raw, onward)

    def accept(server):
        with suppress(OSError):
            while True:
                threading.Thread(target=serve, args=(server.accept()[0],), daemon=True).start()

    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=accept, args=(server,), daemon=True).start()
        yield f"127.0.0.1:{server.getsockname()[1]}"
        server.shutdown(socket.SHUT_RDWR)


LINE = "peer roster=net model=linear byzantine=0 rounds=3"


@pytest.mark.slow
def test_the_check_tells_what_is_down_and_no_password_is_shown(cli, monkeypatch):
    sites, line = roster(nx.path_graph(2)), f"{LINE} name=0 check=true deadline=0.3"
    assert (
        f"1 is behind a relay that cannot be reached at {sites.relays[0]}: nothing listens" in cli(line, fails=True).err
    )
    assert "is down (nothing listens there)" in cli(f"{line} proxy=127.0.0.1:{free_port()}", fails=True).err
    with relaying(sites), proxy(b"right") as address:
        assert f"1 has not called the relay at {sites.relays[0]}" in cli(line, fails=True).err
        assert "wants a password" in cli(f"{line} proxy={address}", fails=True).err
        monkeypatch.setenv(proxies.USER, "site"), monkeypatch.setenv(proxies.PASSWORD, "hunter2")
        for given, words in {
            address: "refuses the password",
            f"site:hunter2(@{address}": "no place for a password",
        }.items():
            said = cli(f"{line} proxy={given}", fails=True)
            assert words in said.err and not any(s in said.err + said.out for s in ("hunter2", "c2l0ZTp"))
        Path("net/roster.toml").rename("old.toml"), Path("net/0.key").unlink(), Path("net/1.key").unlink()
        Path("net/roster.toml").write_text(
            Roster([*roster(nx.path_graph(2)).sites.values()], ["01"], sites.relays).text()
        )
        assert "Restart the relay with our roster" in cli(line, fails=True).err


@pytest.mark.slow
def test_the_commands_from_keys_to_status(cli, monkeypatch):
    for name in "abc":
        cli(f"key {name} --folder net")
    Path("net/sites.csv").write_text(f"name,address\na,\nb,\nc,127.0.0.1:{free_port()}\n")
    assert "add --relay" in cli("roster net/sites.csv", fails=True).err
    Path("net/bare.csv").write_text("name\na\nb\n")
    assert (
        "serves a–b." in cli(f"roster net/bare.csv --relay {(where := f'127.0.0.1:{free_port()}')} --out bare.toml").out
    )
    assert (
        "serves a–b." in cli(f"roster net/sites.csv --relay {where}").out
        and "format = 3" in Path("net/roster.toml").read_text()
    )

    code = "import sys, torchgossip.cli as c; c.main(['relay', 'net']); assert not {'torch', 'hydra'} & {*sys.modules}"
    with (
        subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE, text=True) as relay,
        ExitStack() as stack,
    ):
        stack.callback(relay.kill)
        assert "Listening on" in relay.stdout.readline() and "cannot listen" in cli("relay net", fails=True).err
        by = stack.enter_context(proxy(b"hunter2"))
        monkeypatch.setenv(proxies.USER, "site"), monkeypatch.setenv(proxies.PASSWORD, "hunter2")
        for more in ("check=true", ""):
            others = [launch(f"{LINE} name={name} {more} hydra.run.dir={name}") for name in "bc"]
            said = cli(f"{LINE} name=a {more} proxy={by} hydra.run.dir=run").out
            succeed(others)
            assert not more or (f"through the relay at {where}, by the proxy {by}" in said and "direct" in said)
        relay.terminate()
        assert relay.wait() == 0 and "bytes have passed" in relay.stdout.read()
    assert (
        "through the relay" in cli("status b").out
        and summary("c")["neighbours"]["a"]["way"] == "direct, as it calls us"
    )
    assert json.loads(cli("status run --json").out)["mixed_rounds"] == 3 and not any(
        b"hunter2" in data for data in contents().values()
    )
