"""What honest processes survive. Nothing is timed: a wait in vain shows as one round in which a neighbour is late."""

import json
import math
import os
import re
import signal
import socket
import sys
import threading
import time
import warnings
from pathlib import Path

import networkx as nx
import pytest
import torch
from peering import CHUNK, PATIENT, Client, Vector, header, identity, message, serve, together
from processes import CONTEXT, PATIENCE, Process, succeed

import torchgossip as tg
from torchgossip.peers.identity.roster import Roster

SIZE = 3 * CHUNK // 8  # a chunk and a half
ROUNDS = 8
LINUX = sys.platform == "linux"


def wait_for(condition):
    end = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < end
        time.sleep(0.005)


def peak_memory():
    """In bytes, where Linux tells."""
    return 1024 * int(re.findall(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text())[0]) if LINUX else 0


def honest(roster, name, rule, settings, ready=None, size=4, rounds=ROUNDS, start=0, before=None):
    """It writes a line for each round. `rounds` may be the name of a file whose appearance ends the run."""
    model = Vector(torch.full((size,), float(len(name))))
    peer = tg.Peer(model, roster, name, rule, **settings)
    peer.load_state_dict(peer.state_dict() | {"round": start})
    with peer, open(f"{name}.jsonl", "a", buffering=1) as log, warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        if ready:
            ready.wait()
        memory = peak_memory()
        while not Path(rounds).exists() if isinstance(rounds, str) else peer.round < rounds:
            if before:
                before(name, peer.round)
            stats = peer.gossip()
            line = {other: one.status for other, one in stats.neighbours.items()}
            line |= {"round": stats.round, "skipped": stats.skipped, "dropped": stats.dropped}
            line |= {"x": [model.x.min().item(), model.x.max().item()], "memory": peak_memory() - memory}
            print(json.dumps(line | {"told": [str(warning.message) for warning in told]}), file=log)


def lines(name):
    text = path.read_text() if (path := Path(f"{name}.jsonl")).exists() else ""
    return [json.loads(line) for line in text[: text.rfind("\n") + 1].splitlines()]


def column(name, key):
    return [line[key] for line in lines(name)]


def slowly(round, call):
    """Well in the first round, which gets the whole deadline, and then it never ends."""
    yield from message(torch.ones(SIZE), round)[: None if round == 0 else 2]
    while round > 0 and call.is_active():
        time.sleep(0.05)


def endlessly(round, call):
    yield header(SIZE, round)
    while True:
        yield bytes(CHUNK)


ROGUES = {
    "nan": ("answered", lambda round, _: message(torch.full((SIZE,), math.nan), round)),
    "huge": ("answered", lambda round, _: message(torch.full((SIZE,), 3e38), round)),
    "few": ("malformed", lambda round, _: message(torch.ones(SIZE), round)[:-1]),
    "many": ("malformed", lambda round, _: [*message(torch.ones(SIZE), round), b"!"]),
    "endless": ("malformed", endlessly),
    "giant": ("malformed", lambda round, _: [bytes(2**27) if round == 0 else b""]),
    "stale": ("malformed", lambda round, _: message(torch.ones(SIZE), round + 1)),
    "rusher": ("ahead", lambda round, _: [header(SIZE, 10**9, follows=0)]),
    "slow": ("answered", slowly),
    "larger": ("incompatible", lambda round, _: [header(2**60, round)]),
    "reshaped": ("incompatible", lambda round, _: [header(SIZE, round, shapes=f"2,{SIZE // 2}")]),
    "double": ("incompatible", lambda round, _: [header(SIZE, round, dtype=3)]),
    "newer": ("incompatible", lambda round, _: [header(SIZE, round, version=2) + b"more"]),
}


def rogues(roster, ready):
    """Besides, one asks as fast as it can, and one opens many calls that it never reads."""
    servers = [serve(roster, name, answer) for name, (_, answer) in ROGUES.items()]
    flooder, hoarder = (Client(roster, "a", identity(roster, name)) for name in ("nan", "huge"))

    def flood():
        while servers:
            for round in range(ROUNDS):
                flooder.fetch(round, wait=True)

    for _ in range(4):
        threading.Thread(target=flood, daemon=True).start()
    calls = [hoarder.call(round % 3, wait=True) for round in range(200)]
    ready.wait()
    wait_for(Path("done").exists)
    assert calls
    os._exit(0)


def test_neighbours_that_misbehave(here):
    graph = nx.complete_bipartite_graph(["a", "bb"], list(ROGUES))
    roster, ready = tg.peers.create(nx.Graph([*graph.edges, ("a", "bb")]), "net"), CONTEXT.Barrier(3)
    settings = {"deadline": 100.0, "grace": 0.5}
    others = Process(rogues, roster, ready)
    nodes = [Process(honest, roster, name, tg.rules.Trimming(2), settings, ready, SIZE) for name in ("a", "bb")]
    try:
        succeed(nodes)
    finally:
        Path("done").touch()
        others.wait()

    for name, other in (("a", "bb"), ("bb", "a")):
        first, *_, last = lines(name)
        assert {rogue: first[rogue] for rogue in ROGUES} == {rogue: status for rogue, (status, _) in ROGUES.items()}
        assert first[other] == "answered" and sorted(first["dropped"]) == ["huge", "nan"]
        assert column(name, "round") == list(range(1, ROUNDS + 1))
        assert column(name, "slow")[1:] == ["late"] + ["absent"] * (ROUNDS - 2)
        assert 1 <= last["x"][0] <= last["x"][1] < 2 and last["memory"] < 2**26
        told = {text.split()[1]: text for text in last["told"]}
        assert len(told) == len(last["told"]) == 9  # each once
        assert f"{2**60:,} parameters, and ours has {SIZE:,}" in told["larger"]
        assert "other shapes" in told["reshaped"] and "torch.float64" in told["double"]
        assert "version 2, and we speak version 1" in told["newer"]
        assert "too few bytes" in told["few"] and all("too many" in told[r] for r in ("many", "endless", "giant"))
        assert "round 1 when asked for round 0" in told["stale"]


def test_a_neighbour_that_never_starts_is_waited_for_once(here):
    roster, ready = tg.peers.create(nx.complete_graph(["a", "bb", "dead"]), "net"), CONTEXT.Barrier(2)
    succeed([Process(honest, roster, name, tg.rules.Plain(), {"deadline": 1.0}, ready) for name in ("a", "bb")])
    for name in ("a", "bb"):
        assert column(name, "dead") == ["late"] + ["absent"] * (len(lines(name)) - 1)
        assert column(name, "round")[-1] == ROUNDS


def test_a_late_start_costs_nobody_a_message(here):
    """Not even two hops away, where the grace would be much too short."""
    roster = tg.peers.create(nx.Graph([("late", "a"), ("a", "bb"), ("bb", "ccc")]), "net")
    arguments = tg.rules.EdgeClipping(9, 1, [0, 1, 0, 0]), {"deadline": 100.0, "grace": 0.01}, None, 4, 2
    early = [Process(honest, roster, name, *arguments) for name in ("a", "bb", "ccc")]
    wait_for(lambda: lines("bb"))
    time.sleep(0.2)
    succeed([Process(honest, roster, "late", *arguments), *early])
    assert column("a", "late") == column("bb", "a") == column("late", "a") == ["answered"] * 2


def pace(name, round):
    time.sleep(0.01)


def test_a_neighbour_that_freezes_is_killed_and_comes_back_from_an_old_checkpoint(here):
    names = ["a", "bb", "victim"]
    roster = tg.peers.create(nx.complete_graph(names), "net")
    arguments = tg.rules.EdgeClipping(9, 1, 1), {"deadline": 100.0, "grace": 0.3}, None, 4, "done"
    *others, victim = [Process(honest, roster, name, *arguments, 0, pace) for name in names]

    def until(status, rounds=4):
        """Both others have had that many further rounds in a row like this."""
        for name, process in zip(names, others, strict=False):
            since = len(lines(name))
            process.until(lambda name=name, since=since: column(name, "victim")[since:][-rounds:] == [status] * rounds)

    try:
        until("answered")
        victim.signal(signal.SIGSTOP)
        until("absent")
        victim.signal(signal.SIGCONT)
        until("answered")
        assert sum(column("victim", "skipped")) > 0
        victim.signal(signal.SIGKILL)
        until("absent")
        done, reached = len(lines("victim")), min(column(name, "round")[-1] for name in names[:2])
        victim = Process(honest, roster, "victim", *arguments, 1, pace)
        until("answered")
        assert lines("victim")[done]["round"] >= reached
    finally:
        for process in (*others, victim):
            process.signal(signal.SIGKILL)
    for name in names[:2]:
        assert lines(name)[-1]["memory"] < 2**25


def test_only_a_neighbour_gets_anything(here):
    roster = tg.peers.create(nx.path_graph(["a", "friend", "far"]), "net")
    stranger = identity(tg.peers.create(nx.path_graph(["friend", "x"]), "other"), "friend")
    stolen = stranger[0], identity(roster, "friend")[1]
    server = serve(roster, "friend", lambda round, _: message(torch.ones(4), round))
    node = Process(honest, roster, "a", tg.rules.Plain(), PATIENT, None, 4, 1)
    wait_for(lambda: lines("a"))  # it now waits for its friend to fetch the last round

    attempts = [Client(roster, "a", who) for who in ((None, None), stranger, identity(roster, "far"), stolen)]
    attempts.append(Client(roster, "a", tls=False))
    assert [client.fetch(0) for client in attempts] == [[]] * 5
    if LINUX:  # where all of 127.0.0.0/8 is this machine
        with socket.socket() as probe:
            probe.bind(("127.0.0.2", int(Roster.read(roster).sites["a"].address.rpartition(":")[2])))
    friend = Client(roster, "a", identity(roster, "friend"))
    assert friend.fetch(0, version=2) == friend.fetch("-1") == [header(4, 0, follows=0)]
    assert friend.fetch(0) == message(torch.ones(4), 0)
    succeed([node])
    server.stop(0)


def test_nobody_can_answer_under_another_s_name(here):
    roster, asked = tg.peers.create(nx.complete_graph(["a", "friend", "rogue"]), "net"), []
    answer = lambda round, _: asked.append(round) or message(torch.zeros(4), round)  # noqa: E731
    server = serve(roster, "friend", answer, posing=identity(roster, "rogue"))
    with tg.Peer(Vector(torch.ones(4)), roster, "a", tg.rules.Plain(), deadline=0.5) as peer:
        assert peer.gossip().answered == asked == []
    server.stop(0)


def test_a_neighbour_gets_a_few_copies_of_a_round_and_no_old_one(here, monkeypatch):
    monkeypatch.setattr("torchgossip.peers._server._PENALTY", 0.01)
    monkeypatch.setenv(
        "https_proxy", "http://" + Roster.read(tg.peers.create(nx.empty_graph(1), "x")).sites["0"].address
    )
    roster, model = tg.peers.create(nx.path_graph("ab"), "net"), Vector(torch.zeros(4))
    server = serve(roster, "b", lambda round, _: message(torch.zeros(4), round))
    with tg.Peer(model, roster, "a", tg.rules.Isolated(), **PATIENT) as peer:
        for round in range(3):
            model.x.data.fill_(round)
            assert peer.gossip().answered == ["b"]
        client = Client(roster, "a", identity(roster, "b"))
        assert client.fetch(0) == [header(4, 2, follows=0)]
        expected = [message(torch.full((4,), float(round)), round) for round in (1, 2, 2, 2)]
        assert [client.fetch(round) for round in (1, 2, 2, 2, 2, 2)] == [*expected, [], []]
        server.stop(0)
        client.channel.close()


@pytest.mark.parametrize(("assumed", "rounds", "expected"), [(0, None, 901), (1, None, 51), (2, None, 1), (0, 30, 30)])
def test_it_takes_more_than_b_neighbours_to_move_a_peer_up(here, assumed, rounds, expected):
    roster = tg.peers.create(nx.star_graph(["a", "0", "50", "900"]), "net")

    def at(own):
        return lambda round, _: [header(4, own, follows=0)] if round < own else message(torch.ones(4), round)

    servers = [serve(roster, str(own), at(own)) for own in (0, 50, 900)]
    rule = tg.rules.LocalClipping(assumed)
    with tg.Peer(Vector(torch.ones(4)), roster, "a", rule, rounds=rounds, **PATIENT) as peer:
        stats = peer.gossip()
        peer.__exit__(KeyboardInterrupt)  # without waiting for neighbours that will never ask
    together(lambda server: server.stop(0).wait(), servers)
    assert (stats.round, stats.skipped) == (expected, expected - 1)


@pytest.mark.parametrize("ending", ["fetches", "is done", "is gone"])
def test_leaving_waits_for_a_neighbour_that_needs_the_last_round(here, ending):
    roster = tg.peers.create(nx.path_graph("ab"), "net")
    server = serve(roster, "b", lambda round, _: message(torch.ones(4), round))
    peer = tg.Peer(Vector(torch.zeros(4)), roster, "a", tg.rules.Plain(), 10 * PATIENCE, grace=PATIENCE).__enter__()
    peer.gossip()
    leaving = threading.Thread(target=peer.__exit__, args=(None,), daemon=True)
    leaving.start()
    leaving.join(0.1)
    assert leaving.is_alive()
    client = Client(roster, "a", identity(roster, "b"))
    if ending == "fetches":
        assert client.fetch(0) == message(torch.zeros(4), 0)
    elif ending == "is done":
        client.fetch("done")
    else:
        server.stop(0)
    leaving.join(PATIENCE)
    assert not leaving.is_alive()
    server.stop(0)


def with_workers(roster, name):
    CONTEXT.current_process().daemon = False  # or it could have no children
    model = Vector([float(name)])
    with tg.Peer(model, roster, name, tg.rules.Plain(), **PATIENT) as peer:
        for _ in range(2):
            for _ in torch.utils.data.DataLoader(range(2), num_workers=1, multiprocessing_context="fork"):
                assert peer.gossip().answered
    assert model.x.item() == 0.5


@pytest.mark.skipif(not LINUX, reason="needs fork")
def test_a_data_loader_may_fork_its_workers(here):
    roster = tg.peers.create(nx.path_graph(2), "net")
    succeed([Process(with_workers, roster, name) for name in (0, 1)])
