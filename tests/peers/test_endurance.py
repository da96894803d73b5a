"""A node's own mishaps cost a connection at most, and what goes wrong for long is told."""

import errno
import socket
import threading
import warnings
from types import SimpleNamespace

import networkx as nx
import pytest
import torch
from peering import PATIENT, Caller, Vector, echoing, frame, hello, message, status, together, wait_for
from processes import PATIENCE

import torchgossip as tg
from torchgossip.peers import _conversation, _link, terms
from torchgossip.peers.transport import channel, listener, tls

SHORTAGE = OSError(errno.EMFILE, "Too many open files")


def pair(roster, shared=(None, None)):
    def node(row):
        with tg.Peer(Vector([1.0]), roster, row, tg.rules.Plain(), shared=shared[row], **PATIENT) as peer:
            return peer.gossip().answered

    return together(node, [0, 1])


@pytest.mark.parametrize(
    ("owner", "name", "error"),
    [
        (channel.Alarm, "__init__", SHORTAGE),
        (socket.socket, "accept", SHORTAGE),
        (listener, "machine", TypeError()),
        (tls, "greet", RuntimeError()),
        (tls, "dial", MemoryError()),
        (_link.Link, "admit", KeyError()),
        (_conversation.Conversation, "start", ValueError()),
        (_conversation.Conversation, "_meet", MemoryError()),
    ],
)
def test_no_exception_ends_a_link_or_the_listener_for_good(tmp_path, monkeypatch, owner, name, error):
    """Every thread of the peers fails once at that place."""
    failures, original = [], getattr(owner, name)

    def failing(*arguments, **more):
        thread = threading.current_thread()
        if thread.name.startswith("torchgossip") and thread not in failures:
            failures.append(thread)
            raise error
        return original(*arguments, **more)

    monkeypatch.setattr(owner, name, failing)
    assert pair(tg.peers.create(nx.path_graph(2), tmp_path)) == [["1"], ["0"]] and failures


def test_a_failure_at_this_site_is_not_blamed_on_the_neighbour(tmp_path, monkeypatch):
    def failing(*_):
        raise SHORTAGE

    monkeypatch.setattr(socket, "create_connection", failing)
    with tg.Peer(Vector([1.0]), tg.peers.create(nx.path_graph(2), tmp_path), 0, tg.rules.Plain(), patience=0.1) as peer:
        wait_for(lambda: "answered" not in peer._exchange.problem("1"))
        with pytest.raises(tg.peers.CutOff, match=r"for an error at this site \(too many open files\)"):
            peer.gossip()


def test_a_call_without_an_address_is_taken(tmp_path, monkeypatch):
    accept = socket.socket.accept
    monkeypatch.setattr(socket.socket, "accept", lambda self: (accept(self)[0], None))
    assert pair(tg.peers.create(nx.path_graph(2), tmp_path)) == [["1"], ["0"]]


def test_sites_with_more_to_compare_than_a_hello_holds_meet_and_still_tell_a_difference(tmp_path):
    roster = tg.peers.create(nx.path_graph(2), tmp_path)
    classes = {f"class {number}": f"{'новообразование ' * 6}{number}" for number in range(1000)}
    first_few = dict(list(classes.items())[:10])
    assert pair(roster, [classes, classes]) == pair(roster, [classes, first_few]) == [["1"], ["0"]]
    ours, theirs = terms.terms_of(classes), terms.terms_of(classes | {"class 999": "другое"})
    assert terms.difference(ours, theirs) == "differs from us in its class 999"
    with pytest.raises(ValueError, match="Put them in one list"):
        terms.terms_of({f"class {number}": "x" * 40 for number in range(10_000)})


def test_a_flood_of_small_frames_is_read_at_a_bounded_rate(tmp_path, monkeypatch):
    """The channel's clock moves only while it sleeps."""
    slept, roster, count = [], tg.peers.create(nx.path_graph("ab"), tmp_path), 20_000
    monkeypatch.setattr(channel, "time", SimpleNamespace(monotonic=lambda: sum(slept), sleep=slept.append))
    with tg.Peer(Vector([0.0]), roster, "a", tg.rules.Plain(), **PATIENT) as peer:
        flood = (status(0) + frame(0, b"")) * (count // 2)
        caller = Caller(roster, "b", "a").send(hello(), flood, *message(torch.ones(1), 0))
        assert peer.gossip().answered == ["b"]
        caller.close()
    assert sum(slept) == pytest.approx(count / 2000 - 1, abs=0.1)


def test_a_connected_neighbour_that_is_hardly_heard_is_named_once(tmp_path):
    roster = tg.peers.create(nx.star_graph(["a", "friend", "rare", "dead"]), tmp_path)
    with tg.Peer(Vector([0.0]), roster, "a", tg.rules.Plain(), 0.03, quorum=1, patience=PATIENCE) as peer:
        echoing(roster, "friend", "a", torch.ones(1))
        rarely = lambda round: [status(round), *message(torch.ones(1), round) * (round % 5 == 0)]  # noqa: E731
        Caller(roster, "rare", "a").send(hello()).answer(rarely)
        wait_for(lambda: len(peer._exchange.connected()) == 2)
        with warnings.catch_warnings(record=True, action="always") as raised:
            for _ in range(20):
                wait_for(lambda: peer._exchange._pacing.standings["friend"].heard == peer.round)
                peer.gossip()
    assert [str(one.message).split(",")[0] for one in raised] == ["a hardly hears rare"]


def test_a_neighbour_that_lags_is_sent_the_latest_message_under_its_own_round(tmp_path):
    roster, model = tg.peers.create(nx.path_graph("ab"), tmp_path), Vector([0.0])
    with tg.Peer(model, roster, "a", tg.rules.Isolated(), 0.01, quorum=0) as peer:
        for round in range(9):
            model.x.data.fill_(round)
            peer.gossip()
        caller = Caller(roster, "b", "a").send(hello(1))
        assert caller.data_so_far() == b""  # it may be about to move up
        assert caller.send(status(2)).next_message() == (2, 0xFFFF, torch.tensor([8.0]).numpy().tobytes())
        assert caller.send(status(3)).data_so_far() == b""  # each goes once
        caller.close()


@pytest.mark.filterwarnings("ignore:.*did not mix")
def test_a_newcomer_stays_one_across_a_resume(tmp_path):
    roster, model = tg.peers.create(nx.star_graph(["new", "a", "b"]), tmp_path), Vector([0.0])

    def make(**waits):
        return tg.Peer(model, roster, "new", tg.rules.LocalClipping(1), rounds=99, patience=PATIENCE, **waits)

    with make(deadline=0.05) as peer:
        callers = [Caller(roster, name, "new").send(hello(50)) for name in "ab"]
        wait_for(lambda: len(peer._exchange.connected()) == 2)
        assert not peer.gossip().mixed and peer.round == 51
        for caller in callers:
            caller.close()
    resumed = make(**PATIENT)
    resumed.load_state_dict(peer.state_dict())
    with resumed:
        for name, value in (("a", 7.0), ("b", 9.0)):
            echoing(roster, name, "new", torch.tensor([value]))
        assert resumed.gossip().mixed and model.x.item() == 7  # the median, and not a step from 0
