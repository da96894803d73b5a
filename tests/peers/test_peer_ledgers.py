"""A peer's ledgers while a sender is late, absent, new or not finite, while it settles, and across rosters."""

import networkx as nx
import numpy as np
import pytest
import reference
import torch
from peering import PATIENT, Vector, together
from samples import assert_close

import torchgossip as tg
from torchgossip.gossip.node import NodeGossip

pytestmark = pytest.mark.filterwarnings("ignore:.*initial weights")

WIDTH = 40


def node_of(names, rule):
    return NodeGossip(tg.Network(nx.complete_graph(len(names))), 0, rule, "auto", 0, names=names)


def mix(node, messages, round):
    """From each sender's vector or None, with the node's own first."""
    own, *others = messages.values()
    vectors = torch.stack([own, *(own if vector is None else vector for vector in others)])
    result = node.mix(vectors, [k for k, vector in enumerate(others) if vector is not None], round, None).result
    return own if result is None else result


def owed(state):
    (book,) = state["books"]
    return dict(zip(book["senders"][0], book["owed"][0], strict=True))


@pytest.mark.parametrize("every", [1, 3])
@pytest.mark.parametrize("fault", ["none", "absent", "not finite", "far", "roster"])
def test_they_equal_the_reference(fault, every):
    rule, plain = tg.rules.LedgerMean(1, 40, every), reference.Ledger(1, every, 40)
    names, x = [*"abcde"], torch.zeros(WIDTH, dtype=torch.float64)
    node = node_of(names, rule)
    for round in range(16):
        if fault == "roster" and round == 7:
            names, state = [*"aefbc"], node.ledgers.state_dict()
            node = node_of(names, rule)
            node.ledgers.load_state_dict(state)
        messages = {name: x + torch.randn_like(x) + 0.5 * (name == "b") for name in names}
        if round in (2, 5, 6, 7, 8):
            messages["c"] = {"absent": None, "not finite": x + torch.nan, "far": x + 1e4}.get(fault, messages["c"])
        expected = plain.round({name: None if v is None else v.numpy() for name, v in messages.items()})
        assert_close(x := mix(node, messages, round), expected, 1e-8)
    assert_close(owed(node.ledgers.state_dict())["b"], plain.owed["b"], 1e-8)


def test_a_site_that_was_away_comes_back_without_debt():
    """It is 30 rounds behind when it returns, and halves that in each round."""
    node, x = node_of([*"abcde"], tg.rules.LedgerMean(1, every=1)), torch.zeros(500)
    for round in range(60):
        messages = {name: x + 0.3 + torch.randn(500) for name in "abcde"}
        if round >= 10:
            messages["c"] = None if round < 40 else messages["c"] - 9 * 0.5 ** (round - 40)
        x = mix(node, messages, round)
    debts = {name: abs(float(ledger.mean())) for name, ledger in owed(node.ledgers.state_dict()).items()}
    assert debts["c"] < 2.5  # recorded in full, its way back would sum to 18


def test_they_rest_while_it_settles():
    node, x = node_of([*"abcde"], tg.rules.LedgerMean(1, every=1)), torch.zeros(WIDTH, dtype=torch.float64)
    for round in range(5):
        x = mix(node, {name: x + torch.randn_like(x) + (name == "b") for name in "abcde"}, round)
    before = {name: ledger.clone() for name, ledger in owed(node.ledgers.state_dict()).items()}
    node.is_settling, messages = True, {name: x + torch.randn_like(x) for name in "abcde"}
    expected = reference.boxed_mean(np.array([vector.numpy() for vector in messages.values()]), 1)
    assert_close(mix(node, messages, 5), expected, 1e-8)
    assert all(ledger.equal(before[name]) for name, ledger in owed(node.ledgers.state_dict()).items())


def test_real_peers_keep_them_by_name_under_a_new_roster(tmp_path):
    def run(roster, name, rounds, state=None):
        model = Vector(torch.zeros(WIDTH))
        peer = tg.Peer(model, roster, name, tg.rules.LedgerMean(1, every=1), **PATIENT)
        peer.load_state_dict(state) if state else None
        with peer:
            while peer.round < rounds:
                next(model.parameters()).data.add_(torch.randn(WIDTH) + 3 * (name == "d") * (state is None))
                peer.gossip()
        return peer.state_dict()

    first = tg.peers.create(nx.complete_graph("abcde"), tmp_path / "first")
    states = dict(zip("abcde", together(lambda name: run(first, name, 12), "abcde"), strict=True))
    second = tg.peers.create(nx.complete_graph("acde"), tmp_path / "second")
    after = together(lambda name: run(second, name, 13, states[name]), "acde")[0]
    old, new = owed(states["a"]["ledgers"]), owed(after["ledgers"])
    assert [*new] == [*"acde"] and old["d"].mean() > 10
    assert all((new[name] - old[name]).abs().mean() < 2 for name in new)
