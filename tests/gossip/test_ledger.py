"""The ledger in the simulator: it equals its definition, lasts, and keeps a steady push from adding up."""

import io

import networkx as nx
import numpy as np
import pytest
import reference
import torch
from samples import Problem, assert_close, classification

import torchgossip as tg
from torchgossip.gossip._links import Links
from torchgossip.gossip.ledgers import _book
from torchgossip.support import memory

pytestmark = pytest.mark.filterwarnings("ignore:.*(too few neighbours|cannot protect)")


def by_definition(ledgers, gossip, x, sent):
    """The round that `gossip` is about to run, with one message for each Byzantine edge."""
    network, x = gossip.network, x.numpy()
    up = Links(network).up(gossip.link_loss, gossip.seed, gossip.round)
    boxes = [{node: x[node]} for node in range(len(x))]
    for (i, j), is_up in zip(network.edges.tolist(), up, strict=True):
        boxes[i][j], boxes[j][i] = (x[j], x[i]) if is_up else (None, None)
    for box, messages in zip(boxes, sent.split(network.byzantine.tolist()), strict=True):
        box |= {f"attacker {k}": message for k, message in enumerate(messages.numpy())}
    return np.array([ledger.round(box) for ledger, box in zip(ledgers, boxes, strict=True)])


@pytest.mark.slow
@pytest.mark.parametrize("every", [1, 3])
@pytest.mark.parametrize("case", ["ordinary", "wide", "lost links", "explicit", "far", "changing network"])
def test_it_equals_the_reference(monkeypatch, case, every):
    monkeypatch.setattr(_book, "block_elements", lambda _: 2**14)  # several blocks
    problem = Problem.draw(1, nodes=8, p=0.95 if case == "wide" else 0.7, dim=4100 if case == "wide" else 70)
    attack = tg.attacks.ALIE(0.7)
    gossip = problem.gossip(tg.rules.LedgerMean(None, 40, every), attack, link_loss=0.3 * (case == "lost links"))
    ledgers, x = [reference.Ledger(b, every, 40) for b in problem.counts], problem.x
    for round in range(7 if case == "wide" else 11):
        if case == "changing network" and round in (4, 7):
            gossip.network = tg.Network(tg.topologies.erdos_renyi(8, 0.9, round), problem.counts)
            for node, ledger in enumerate(ledgers):
                gone = set(range(8)) - {node, *tg.topologies.erdos_renyi(8, 0.9, round)[node]}
                ledger.owed = {name: owed for name, owed in ledger.owed.items() if name not in gone}
        x = x + torch.randn_like(x)
        attack.scale = 1e4 if case == "far" and round in (3, 4) else 0.7
        sent = (x + attack.scale * x.std(0, correction=0))[problem.receivers]
        is_explicit = case == "explicit" and round % 4 > 0
        if is_explicit:
            sent += torch.randn_like(sent)
            sent[round % 2 :: 3, 0] = torch.nan
        expected = by_definition(ledgers, gossip, x, sent)
        gossip.reset()
        x = gossip.step(x, sent if is_explicit else None)[0]
        assert_close(x, expected, 1e-8)
    assert (gossip._mixer._boxes is not None) == (case == "wide")


def wander(rule, attack, rounds=120):
    """The mean coordinate of nodes whose local steps are nothing but noise."""
    gossip, x = tg.Gossip(tg.Network(nx.complete_graph(4), 1), rule, attack), torch.zeros(4, 500)
    generator = torch.Generator().manual_seed(0)
    for _ in range(rounds):
        x = gossip.step(x + torch.randn(4, 500, generator=generator))[0]
    return float(x.mean())


@pytest.mark.parametrize("every", [1, 10])
def test_a_steady_push_does_not_add_up(every):
    attack = tg.attacks.ALIE(1.5, "mean")
    boxed, rule = wander(tg.rules.BoxedMean(), attack), tg.rules.LedgerMean(every=every)
    assert boxed > 25 and 0 < wander(rule, attack) < boxed / (5 if every == 1 else 2.5)


def test_two_faults_at_once_leave_no_lasting_harm():
    gossip, x = tg.Gossip(tg.Network(nx.complete_graph(6), 1), tg.rules.LedgerMean(every=2)), torch.zeros(6, 200)
    for round in range(12):
        x = x + torch.randn_like(x)
        if round == 3:
            x[5] = 1e9 * torch.randn(200)
        x = gossip.step(x, 1e9 * torch.randn(6, 200))[0]
    assert x[:5].abs().max() < 50


@pytest.mark.parametrize("settings", [{}, {"link_loss": 0.2}, {"bits": 4, "by_size": True}], ids=str)
def test_training_resumes_exactly_between_two_updates(settings):
    shards, model = [classification(20 * (1 + node), seed=node) for node in range(5)], torch.nn.Linear(5, 3)

    def trainer():
        rule, attack = tg.rules.LedgerMean(doubt=20), tg.attacks.Rewind()
        gossip = tg.Gossip(tg.Network(nx.complete_graph(5), 1), rule, attack, **settings)
        return tg.Trainer(model, shards, gossip, local_steps=3)

    whole, resumed, file = trainer(), trainer(), io.BytesIO()
    whole.fit(7)
    torch.save(state := whole.state_dict(), file)
    assert (state["gossip"]["ledgers"]["updates"], state["gossip"]["ledgers"]["rounds"]) == (2, 1)
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    whole.fit(6)
    resumed.fit(6)
    assert resumed.parameters.equal(whole.parameters)


def test_in_averaging_it_is_the_boxed_mean():
    problem, attack = Problem.draw(0), tg.attacks.ALIE(1.0)
    rules = tg.rules.LedgerMean(doubt=1, every=1), tg.rules.BoxedMean()
    first, second = (tg.average(problem.x, problem.gossip(rule, attack), 4).x for rule in rules)
    assert first.equal(second)


def test_ledgers_that_do_not_fit_are_refused(monkeypatch):
    monkeypatch.setattr(memory, "capacity", lambda device=None: 2**27)
    gossip = tg.Gossip(tg.Network(nx.complete_graph(40), 1), tg.rules.LedgerMean())
    with pytest.raises(ValueError, match=r"ledger.* needs about 0\.3 GiB.*rule=boxed_mean"):
        gossip.step(torch.zeros(40, 20_000))


def test_what_would_lose_the_ledgers_is_refused():
    class Redefined(tg.rules.LedgerMean):
        def aggregate(self, vectors, weights, byzantine):
            return vectors[:, 0]

    with pytest.raises(TypeError, match="Redefine coefficients"):
        tg.Gossip(tg.Network(nx.complete_graph(4), 1), Redefined())
    with pytest.raises(TypeError, match="Wrap BoxedMean"):
        tg.rules.NNM(tg.rules.LedgerMean())
    for settings in ({"doubt": -1}, {"doubt": float("nan")}, {"every": 0}):
        with pytest.raises(ValueError, match=next(iter(settings))):
            tg.rules.LedgerMean(**settings)
