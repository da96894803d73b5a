"""Who gets a connection, and what is said when there is none. Every address is a loopback one, or a mock's."""

import errno
import random
import re
import socket
import ssl
import sys
import threading
from contextlib import ExitStack, contextmanager, suppress

import networkx as nx
import pytest
import torch
from peering import PATIENT, Caller, Vector, address, context, echoing, hello, status, together, wait_for

import torchgossip as tg
from torchgossip.peers import _wire
from torchgossip.peers.identity.roster import Roster, listening_address
from torchgossip.peers.transport import channel, faults, listener


@pytest.fixture
def pair(tmp_path):
    return tg.peers.create(nx.path_graph("ab"), tmp_path / "net")


def peer(roster, name, **settings):
    return tg.Peer(Vector([1.0]), roster, name, tg.rules.Plain(), **PATIENT | settings)


def edited(roster, old, new):
    """Another copy of the roster, beside the keys."""
    path = roster.with_name(f"copy-{len(list(roster.parent.iterdir()))}.toml")
    path.write_text(roster.read_text().replace(old, new).replace("format = 1", "format = 2"))
    return path


def without_address(roster, name):
    return edited(roster, f'address = "{Roster.read(roster).sites[name].address}"\n', "")


def cause(node, pattern, other="b"):
    """It waits until a node without patience is cut off for that reason."""

    def is_named():
        with pytest.raises(tg.peers.CutOff) as raised:
            node.gossip()
        return re.search(pattern, raised.value.problems[other])

    wait_for(is_named)


@pytest.mark.parametrize(
    ("error", "words"),
    [
        (socket.gaierror(socket.EAI_NONAME, "unknown"), "the name does not resolve"),
        (OSError(errno.EHOSTUNREACH, "unreachable"), "there is no route to it"),
        (TimeoutError(), "nothing answers"),
    ],
)
def test_a_call_that_fails_has_its_cause_and_is_made_again(pair, monkeypatch, error, words):
    def fail(*_):
        raise error

    roster = without_address(pair, "a")
    with monkeypatch.context() as patch, peer(roster, "a", patience=0.01) as a:
        patch.setattr(socket, "create_connection", fail)
        cause(a, words)
        patch.undo()
        cause(a, "nothing listens there")
        with peer(roster, "b") as b:
            wait_for(lambda: a._exchange.links["b"].contact.fault is None)
            assert [stats.late for stats in together(tg.Peer.gossip, [a, b])] == [[], []]


def test_each_end_learns_whose_certificate_is_wrong(pair, tmp_path):
    stale = Roster.read(tg.peers.create(nx.path_graph("ab"), tmp_path / "old")).sites["b"].certificate
    wrong = edited(pair, Roster.read(pair).sites["b"].certificate.pem, stale.pem)
    with peer(wrong, "a", patience=0.01) as a, peer(pair, "b", patience=0.01) as b:
        cause(a, "shows a certificate at 127.0.0.1:.* that is not the one in our roster")
        cause(b, "refuses our certificate", "a")
    with peer(without_address(wrong, "b"), "a", patience=0.01) as a, peer(without_address(pair, "b"), "b"):
        cause(a, "has not called us. A caller from 127.0.0.1 showed a certificate that is not in our roster")


@contextmanager
def serving(roster, name, tls):
    """On the node's address, it takes calls through a handshake. The list grows by what each caller then says."""
    server, heard = socket.create_server(address(roster, name)), []

    def run():
        while server.fileno() >= 0:
            with suppress(OSError), tls.wrap_socket(server.accept()[0], server_side=True) as secure:
                secure.sendall(b"TGSP\2\0")
                heard.append(secure.recv(99))

    threading.Thread(target=run, daemon=True).start()
    with server:
        yield heard
        with suppress(OSError):
            server.shutdown(socket.SHUT_RDWR)


def test_a_neighbour_of_version_1_is_named_whichever_end_calls(pair):
    """It was gRPC, which asks for HTTP/2 in the handshake."""
    words = "speaks protocol version 1, and we speak version 2"
    with peer(without_address(pair, "b"), "a") as a:
        assert Caller(pair, "b", "a", tls=context(pair, "b", protocol="h2")).opening == b""
        cause(a, words)
    with serving(pair, "b", context(pair, "b", ssl.PROTOCOL_TLS_SERVER, "h2")), peer(pair, "a") as a:
        cause(a, words)


def test_nobody_can_answer_under_another_s_name(tmp_path):
    roster = tg.peers.create(nx.complete_graph(["a", "b", "rogue"]), tmp_path)
    posing = context(roster, "rogue", ssl.PROTOCOL_TLS_SERVER)
    with serving(roster, "b", posing) as heard, peer(roster, "a", patience=0.01) as a:
        cause(a, "not the one in our roster")
    assert heard == []


def test_only_a_neighbour_gets_anything(tmp_path):
    roster = tg.peers.create(nx.path_graph(["a", "friend", "far"]), tmp_path / "net")
    stranger = context(tg.peers.create(nx.path_graph(["friend", "x"]), tmp_path / "other"), "friend")
    with peer(roster, "a") as a:
        for tls in (context(roster, None), stranger, context(roster, "far")):
            caller = Caller(roster, None, "a", tls=tls)
            assert (caller.opening, list(caller.send(hello()).events())) == (b"", [])
        with socket.create_connection(address(roster, "a")) as plain:
            plain.sendall(b"TGSP\2\0" + hello())
            with suppress(ConnectionResetError):
                assert b"TGSP" not in plain.recv(999)
        if sys.platform == "linux":  # where all of 127.0.0.0/8 is this machine
            socket.create_server(("127.0.0.2", address(roster, "a")[1])).close()
        assert echoing(roster, "friend", "a", torch.ones(1)).opening == b"TGSP\2\0"
        assert a.gossip().answered == ["friend"]


def test_idle_callers_do_not_lock_out_a_site_that_only_dials(pair, monkeypatch):
    monkeypatch.setattr(listener, "_MOST_CALLERS", 8)
    monkeypatch.setattr(listener, "HANDSHAKE", 1000.0)
    roster = without_address(pair, "b")
    with peer(roster, "a") as a, ExitStack() as stack:
        idle = [stack.enter_context(socket.create_connection(address(roster, "a"))) for _ in range(40)]
        assert idle[0].recv(1) == b""
        b = stack.enter_context(peer(roster, "b"))
        assert [stats.answered for stats in together(tg.Peer.gossip, [a, b])] == [["b"], ["a"]]


def test_two_ends_that_both_dial_keep_one_connection(pair):
    with peer(pair, "a") as a, peer(pair, "b") as b:
        together(tg.Peer.gossip, [a, b])
        links = a._exchange.links["b"], b._exchange.links["a"]
        wait_for(lambda: all(list(link._channels) == [link.way] for link in links))
        assert sorted(link.way.split()[1] for link in links) == ["as", "to"]  # one answered, and the other dialled
        kept = [link.current for link in links]
        together(tg.Peer.gossip, [a, b])
        assert [link.current for link in links] == kept


@pytest.mark.slow
def test_a_quiet_connection_is_kept_alive_and_a_silent_one_given_up(pair, monkeypatch):
    monkeypatch.setattr(channel, "KEEPALIVE", 0.02)
    with peer(without_address(pair, "b"), "a", patience=0.01) as a:
        caller = Caller(pair, "b", "a").send(hello(), status(0))
        wait_for(lambda: caller._take(1) == b"\0" and caller._take(9) == bytes(9))
        monkeypatch.setattr(channel, "SILENCE", 0.1)
        wait_for(lambda: a._exchange.links["b"].current is None)
        cause(a, "went silent")
        caller.close()


def test_a_node_can_listen_elsewhere_than_at_its_address(pair, tmp_path):
    """As behind NAT: the others' rosters have the address that leads to it."""
    host, port = address(pair, "a")
    inner = address(tg.peers.create(nx.empty_graph(1), tmp_path / "free"), "0")[1]
    with peer(without_address(pair, "b"), "a", listen=f"{host}:{inner}") as a:
        socket.create_server((host, port)).close()
        with peer(edited(without_address(pair, "b"), f":{port}", f":{inner}"), "b") as b:
            assert [stats.answered for stats in together(tg.Peer.gossip, [a, b])] == [["b"], ["a"]]


@pytest.mark.parametrize(
    ("given", "expected"),
    [(7, ":7"), (":7", ":7"), ("0.0.0.0", "0.0.0.0:1"), ("[::]:7", "[::]:7"), ("[::1]", "[::1]:1"), ("Own", "own:1")],
)
def test_what_to_listen_on(given, expected):
    assert listening_address(given, "outer.example.org:1") == expected
    for wrong in (70_000, "a:b", "::1", "inner"):
        with pytest.raises(ValueError, match="Cannot listen on"):
            listening_address(wrong, None)


def test_a_name_that_resolves_to_loopback_is_warned_of(pair, monkeypatch):
    resolve = socket.getaddrinfo
    monkeypatch.setattr(socket, "getaddrinfo", lambda _, *rest, **more: resolve("127.0.0.1", *rest, **more))
    named = edited(pair, "127.0.0.1", "site.example.org")
    with pytest.warns(UserWarning, match="no other machine can call a. Set listen="), peer(named, "a"):
        pass


def test_fuzzed_frames_are_refused_or_sound():
    rng, sound = random.Random(0), 0
    greeting = hello(3, terms={"seed": "0"})[5:]
    for _ in range(3000):
        start = rng.randrange(len(greeting))
        new = rng.choice([b"", b"-", b"9" * 30, b"1e3", b"[" * 5000, b'"', b"null", b"true", rng.randbytes(1)])
        with suppress(faults.LinkError):
            read = _wire.Hello.read(memoryview(greeting[:start] + new + greeting[start + rng.randrange(3) :]))
            assert 0 <= read.round < 10**15 and read.stage in (0, 1, 2) and type(read.heard) is int
            sound += 1
        with suppress(faults.LinkError):
            fields = _wire.fields(kind := rng.randrange(9), memoryview(rng.randbytes(rng.choice([0, 8, 9, 14]))))
            assert kind in (3, 5, 6) and len(fields) == (3 if kind == 3 else 1)
    assert sound > 100
