"""What honest nodes survive. Nothing is timed: a wait in vain shows as one round in which a neighbour is late."""

import gc
import json
import math
import pickle
import signal
import sys
import threading
import time
import tracemalloc
import warnings
from pathlib import Path

import networkx as nx
import pytest
import torch
from peering import (
    DATA,
    LARGEST,
    PATIENT,
    Caller,
    Vector,
    echoing,
    frame,
    hello,
    message,
    status,
    together,
    wait_for,
)
from processes import CONTEXT, PATIENCE, Process, succeed

import torchgossip as tg

pytestmark = pytest.mark.filterwarnings("ignore:.*(initial weights|did not mix|hardly hears)")

SIZE = 3 * LARGEST // 8  # a frame and a half
ROUNDS = 6
ONES = torch.ones(SIZE)


def column(log, name):
    return [stats.neighbours[name].status for stats in log]


def in_round(frames_for):
    return lambda round: [status(round), *frames_for(round)]


ROGUES = {
    "nan": ("answered", in_round(lambda round: message(ONES * math.nan, round))),
    "huge": ("answered", in_round(lambda round: message(ONES * 3e38, round))),
    "slow": ("answered", in_round(lambda round: message(ONES, round)[: {0: 3, 1: 2}.get(round, 0)])),
    "rusher": ("ahead", lambda round: [status(10**9)]),
    "few": ("malformed", lambda round: message(ONES, round)[:-1] * 2),
    "many": ("malformed", lambda round: [*message(ONES, round)[:-1], frame(DATA, bytes(LARGEST))]),
    "giant": ("malformed", lambda round: [b"\4\xff\xff\xff\x7f"]),
    "early": ("malformed", lambda round: message(ONES, round + 1)),
    "changes": ("malformed", lambda round: message(ONES, round, changes=60_000)),
    "unknown": ("malformed", lambda round: [frame(99, b"")]),
}
STRANGERS = {
    "larger": {"number of parameters": f"{2**60:,}", "shapes": "#0"},
    "reshaped": {"shapes": "#0"},
    "double": {"dtype": "torch.float64"},
    "rude": {"dtype": "\x1b[2J"},
}


def tensor_bytes():
    """Of all live tensors, whose memory tracemalloc does not see."""
    storages = [one.untyped_storage() for one in gc.get_objects() if type(one) is torch.Tensor and one.is_cpu]
    return sum({storage.data_ptr(): storage.nbytes() for storage in storages}.values())


@pytest.mark.slow
def test_neighbours_that_misbehave(here, monkeypatch):
    gc.collect()
    made, empty, before, held = [], torch.empty, tensor_bytes(), []
    monkeypatch.setattr(torch, "empty", lambda *shape, **more: made.append(empty(*shape, **more)) or made[-1])
    others = [*ROGUES, *STRANGERS, "newer"]
    roster = tg.peers.create(nx.Graph([*nx.complete_bipartite_graph(["a", "bb"], others).edges, ("a", "bb")]), "net")
    models, ready = {name: Vector(ONES * len(name)) for name in ("a", "bb")}, threading.Barrier(2)

    def honest(name):
        with tg.Peer(models[name], roster, name, tg.rules.Trimming(2), 100.0, grace=0.3, quorum=1) as peer:
            for rogue, (_, frames_for) in ROGUES.items():
                Caller(roster, rogue, name).send(hello()).answer(frames_for)
            for stranger, terms in STRANGERS.items():
                Caller(roster, stranger, name).send(hello(terms=terms)).answer(lambda round: [])
            Caller(roster, "newer", name, version=3).answer(lambda round: [])
            ready.wait(PATIENCE)
            log = [peer.gossip() for _ in range(ROUNDS)]
            held.append(tensor_bytes() - before)  # with all that was ever `made`
            return log

    tracemalloc.start()
    with warnings.catch_warnings(record=True, action="always") as raised:
        logs = together(honest, list(models))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    rows = 2 + len(others)
    assert rows * ONES.nbytes <= max(held) <= 2 * (rows + 8) * ONES.nbytes

    expected = {name: status for name, (status, _) in ROGUES.items()} | dict.fromkeys(others[-5:], "incompatible")
    for name, other, log in zip(models, ("bb", "a"), logs, strict=True):
        assert {rogue: one.status for rogue, one in log[0].neighbours.items()} == expected | {other: "answered"}
        assert sorted(log[0].dropped) == ["huge", "nan"] and [stats.round for stats in log] == [*range(1, ROUNDS + 1)]
        assert column(log, "slow")[1:] == ["late"] + ["absent"] * (ROUNDS - 2)
        assert 1 <= models[name].x.min() <= models[name].x.max() < 2 and peak < 2**26
        said = [str(one.message) for one in raised if f"{name} goes on" in str(one.message)]
        told = {text.split()[1]: text for text in said}
        assert len(told) == len(said) == 11  # each once
        assert f"its number of parameters ({2**60:,} there, {SIZE:,} here)." in told["larger"]
        assert "its shapes." in told["reshaped"] and "torch.float64 there" in told["double"]
        assert "its dtype." in told["rude"] and "version 3, and we speak version 2" in told["newer"]
        assert "too few bytes" in told["few"] and all("too many" in told[r] for r in ("many", "giant"))
        assert "round 2, which was not due" in told["early"] and "cannot be applied" in told["changes"]


def test_a_neighbour_that_never_starts_is_waited_for_once(here):
    roster = tg.peers.create(nx.complete_graph(["a", "friend", "dead"]), "net")
    with tg.Peer(Vector(ONES), roster, "a", tg.rules.Plain(), deadline=0.3, patience=PATIENCE) as peer:
        echoing(roster, "friend", "a", ONES)
        log = [peer.gossip() for _ in range(ROUNDS)]
    assert column(log, "dead") == ["late"] + ["absent"] * (ROUNDS - 1)
    assert log[-1].neighbours["dead"].problem.endswith("nothing listens there")


def test_a_late_start_costs_nobody_a_message(here):
    """Not even two hops away, where the grace would be much too short."""
    names, under_way = ["late", "a", "bb", "ccc"], threading.Event()
    roster = tg.peers.create(nx.path_graph(names), "net")

    def node(name):
        if name == "late":
            assert under_way.wait(PATIENCE)
            time.sleep(0.2)
        with tg.Peer(Vector([1.0]), roster, name, tg.rules.EdgeClipping(9, 1, [0, 1, 0, 0]), 100.0, grace=0.01) as peer:
            first = peer.gossip()
            under_way.set() if name == "bb" else None
            return first, peer.gossip()

    late, a, bb, _ = together(node, names)
    assert column(a, "late") == column(bb, "a") == column(late, "a") == ["answered"] * 2


def test_a_node_that_is_cut_off_raises_unchanged_and_can_try_again(here):
    roster, model = tg.peers.create(nx.star_graph("abcd"), "net"), Vector([0.0])
    with tg.Peer(model, roster, "a", tg.rules.Plain(), deadline=0.2, patience=0.3) as peer:
        echoing(roster, "b", "a", torch.ones(1))
        with pytest.raises(tg.peers.CutOff, match=r"a is cut off in round 1\. It needs 2 of its neighbours") as raised:
            peer.gossip()
        assert (peer.round, model.x.item()) == (0, 0)
        echoing(roster, "c", "a", torch.ones(1))
        wait_for(lambda: peer._exchange.links["c"].contact.arrived_at and peer._exchange.links["b"].contact.arrived_at)
        assert peer.gossip().answered == ["b", "c"]
    problems = pickle.loads(pickle.dumps(raised.value)).problems
    assert {"c", "d"} <= problems.keys() and f"  d {problems['d']}." in str(raised.value)
    with tg.Peer(model, roster, "a", tg.rules.Plain(), deadline=0.05, quorum=0) as peer:
        assert [peer.gossip().late for _ in range(2)] == [["b", "c", "d"]] * 2


def test_a_message_that_straddles_the_end_of_a_round_counts_in_the_next(here):
    """Half of it lies where the round's mixing writes."""
    roster, model, sent = tg.peers.create(nx.star_graph(["a", "slow", "b"]), "net"), Vector(ONES * 0), torch.rand(SIZE)
    with tg.Peer(model, roster, "a", tg.rules.Plain(), deadline=0.3, patience=PATIENCE) as peer:
        *begun, rest = message(sent, 0)
        slow, other = (Caller(roster, name, "a").send(hello()) for name in ("slow", "b"))
        slow.send(*begun)
        other.send(*message(ONES, 0))
        contacts = [peer._exchange.links[name].contact for name in ("slow", "b")]
        wait_for(lambda: contacts[0].inbox._filled and contacts[1].arrived_at)
        assert peer.gossip().neighbours["slow"].problem == "is still sending its message"
        slow.send(rest)
        wait_for(lambda: contacts[0].arrived_at)
        model.x.data.zero_()
        late, never = peer.gossip().neighbours["slow"], peer.gossip().neighbours["slow"]
        assert (late.status, late.age, never.status) == ("answered", 1, "absent")
        assert model.x.allclose(sent * peer.step_size)
        slow.close(), other.close()


def test_with_too_few_messages_for_the_rule_a_node_keeps_its_own(here):
    """The median of two would be half the liar's."""
    roster, model = tg.peers.create(nx.star_graph(["a", "liar", "dead"]), "net"), Vector([0.0])
    with tg.Peer(model, roster, "a", tg.rules.Median(1), deadline=0.1, patience=PATIENCE) as peer:
        echoing(roster, "liar", "a", torch.tensor([1e6]))
        wait_for(lambda: peer._exchange.links["liar"].contact.arrived_at)
        with pytest.warns(UserWarning, match="a did not mix in round 1: its rule needs 2 .* had 1. Missing: dead"):
            stats = peer.gossip()
        assert (stats.mixed, stats.unused, stats.dropped, model.x.item()) == (False, ["liar"], [], 0)


@pytest.mark.parametrize(
    ("values", "expected"), [([1, 2, 1e9], 2), ([1, 2, math.nan], 1.5), ([1, 1e9], 1), ([-1e9, -1], -1)]
)
def test_a_newcomer_starts_from_the_median_of_its_neighbours_and_sends_them_that(here, values, expected):
    names = [f"n{k}" for k in range(len(values))]
    roster, model = tg.peers.create(nx.star_graph(["new", *names]), "net"), Vector([0.0])
    with tg.Peer(model, roster, "new", tg.rules.LocalClipping(1), rounds=99, **PATIENT) as peer:
        callers = [Caller(roster, name, "new").send(hello(50)) for name in names]

        def serve(place):
            assert ("round", 50, 0) in callers[place].events()
            got = callers[place].send(*message(torch.tensor([float(values[place])]), 50)).next_message()
            callers[place].close()
            return got[0], torch.frombuffer(bytearray(got[2]), dtype=torch.float32).item()

        stats, *received = together(lambda k: serve(k) if k >= 0 else peer.gossip(), range(-1, len(names)))
    assert (stats.round, stats.skipped, model.x.item()) == (51, 50, expected)
    assert received == [(50, expected)] * len(names)


def forever(roster, name, start):
    """It writes a line for each round."""
    peer = tg.Peer(Vector(torch.ones(4)), roster, name, tg.rules.EdgeClipping(9, 1, 1), 100.0, grace=0.3)
    peer.load_state_dict(peer.state_dict() | {"round": start})
    with peer, open(f"{name}.jsonl", "a", buffering=1) as log:
        while True:
            time.sleep(0.02)
            stats = peer.gossip()
            line = {other: one.status for other, one in stats.neighbours.items()}
            print(json.dumps(line | {"round": stats.round, "skipped": stats.skipped}), file=log)


def lines(name, key):
    text = path.read_text() if (path := Path(f"{name}.jsonl")).exists() else ""
    return [json.loads(line)[key] for line in text[: text.rfind("\n") + 1].splitlines()]


@pytest.mark.slow
def test_a_neighbour_that_freezes_is_killed_and_comes_back_from_an_old_checkpoint(here):
    names = ["a", "bb", "victim"]
    roster = tg.peers.create(nx.complete_graph(names), "net")
    *others, victim = [Process(forever, roster, name, 0) for name in names]

    def until(status, rounds=4):
        """Both others have had that many further rounds in a row like this."""
        for name, process in zip(names, others, strict=False):
            since = len(lines(name, "round"))
            process.until(lambda n=name, since=since: lines(n, "victim")[since:][-rounds:] == [status] * rounds, 0.02)

    try:
        until("answered")
        victim.signal(signal.SIGSTOP)
        until("absent")
        victim.signal(signal.SIGCONT)
        until("answered")
        assert sum(lines("victim", "skipped")) > 0
        victim.signal(signal.SIGKILL)
        until("absent")
        done, reached = len(lines("victim", "round")), min(lines(name, "round")[-1] for name in names[:2])
        victim = Process(forever, roster, "victim", 1)
        until("answered")
        assert lines("victim", "round")[done] >= reached
    finally:
        for process in (*others, victim):
            process.signal(signal.SIGKILL)


def test_a_neighbour_gets_a_few_copies_of_a_round_and_no_old_one(here):
    roster, model = tg.peers.create(nx.star_graph(["a", "greedy"]), "net"), Vector(torch.zeros(4))

    def fetch(round):
        """On a new connection, which it leaves once a ping has shown that nothing else is coming."""
        wait_for(lambda: peer._exchange.links["greedy"].current is None)
        caller = Caller(roster, "greedy", "a").send(hello(round), status(round, stage=0))
        wait_for(lambda: (current := peer._exchange.links["greedy"].current) and current.takes_part)
        caller.socket.settimeout(PATIENCE if len(found) in (1, 2, 3) else 0.1)
        found.append(caller.next_message())
        caller.close()

    with tg.Peer(model, roster, "a", tg.rules.Isolated(), **PATIENT) as peer:
        friend, found = echoing(roster, "greedy", "a", torch.zeros(4)), []
        for round in range(3):
            model.x.data.fill_(round)
            assert peer.gossip().answered == ["greedy"]
        peer._exchange.links["greedy"].contact.allowance.add(99)
        friend.socket.shutdown(2)
        for round in (1, 2, 2, 2, 2):
            fetch(round)
    assert found == [None, *[(2, 0xFFFF, torch.full((4,), 2.0).numpy().tobytes())] * 3, None]


@pytest.mark.parametrize("ending", ["hangs up", "is done"])
def test_leaving_waits_for_a_neighbour_that_needs_the_last_round(here, ending):
    roster = tg.peers.create(nx.path_graph("ab"), "net")
    peer = tg.Peer(Vector(torch.zeros(4)), roster, "a", tg.rules.Plain(), 10 * PATIENCE).__enter__()
    other = Caller(roster, "b", "a").send(hello(), *message(torch.ones(4), 0))
    peer.gossip()
    leaving = threading.Thread(target=peer.__exit__, args=(None,), daemon=True)
    leaving.start()
    assert other.next_message() == (0, 0xFFFF, bytes(16)) and ("round", 1, 1) in other.events()
    assert leaving.is_alive()
    other.close() if ending == "hangs up" else other.send(status(1, stage=1))
    leaving.join(PATIENCE)
    assert not leaving.is_alive()
    other.close()


@pytest.mark.parametrize("rounds", [None, 9])
def test_only_a_neighbour_that_came_to_the_end_has_finished(here, rounds):
    roster = tg.peers.create(nx.path_graph("ab"), "net")

    def node(name):
        with tg.Peer(Vector([1.0]), roster, name, tg.rules.Plain(), 100.0, rounds=rounds) as peer:
            peer.gossip()
            if name == "a":
                wait_for(lambda: peer._exchange.links["b"].current is None)
                peer._exchange._pacing._waits = tg.peers._pacing.Waits.of(100.0, None, 0.01, 0, None)
                return peer.gossip().neighbours["b"].problem

    if rounds is None:
        assert together(node, "ab")[0] == "has finished"
    else:
        with pytest.raises(tg.peers.CutOff, match=r"b (has stopped|cannot be reached)"):
            together(node, "ab")


def with_workers(roster, name):
    CONTEXT.current_process().daemon = False  # or it could have no children
    model = Vector([float(name)])
    with tg.Peer(model, roster, name, tg.rules.Plain(), **PATIENT) as peer:
        for _ in range(2):
            for _ in torch.utils.data.DataLoader(range(2), num_workers=1, multiprocessing_context="fork"):
                assert peer.gossip().answered
    assert model.x.item() == 0.5


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_a_data_loader_may_fork_its_workers(here):
    roster = tg.peers.create(nx.path_graph(2), "net")
    succeed([Process(with_workers, roster, name) for name in (0, 1)])
