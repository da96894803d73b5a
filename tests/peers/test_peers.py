"""Peers in one process: they equal the simulator, and fit into a user's loop."""

import copy
import math
import re
import sys
import threading
import warnings

import networkx as nx
import pytest
import torch
import torch.nn.functional as F
from peering import PATIENT, Vector, together
from samples import RULES, assert_close, classification, make_rule
from torch import nn

import torchgossip as tg
from torchgossip.gossip.kernels import star
from torchgossip.gossip.node import NodeGossip
from torchgossip.peers.identity.roster import Roster

pytestmark = pytest.mark.filterwarnings("ignore:.*initial weights")

LOCAL = [name for name in RULES if make_rule(name).local]
SIZES = 20, 200, 20, 30, 20
GRAPH = nx.relabel_nodes(nx.Graph([*nx.complete_graph(4).edges, (4, 0), (4, 1), (4, 2)]), lambda i: 8 + i)


@pytest.fixture(scope="module")
def roster(tmp_path_factory):
    path = tg.peers.create(GRAPH, tmp_path_factory.mktemp("net"))
    path.write_text(re.sub(r'name = "(\d+)"', lambda m: f"{m[0]}\nsize = {SIZES[int(m[1]) - 8]}", path.read_text()))
    return path


@pytest.fixture
def pair(tmp_path):
    return tg.peers.create(nx.Graph([("a", "b")]), tmp_path)


class Remembering(tg.rules.Rule):
    """A user's rule that uses all that an edge tells."""

    def gains(self, edges):
        totals = edges.memory.setdefault("totals", torch.zeros(len(edges.network.receivers), dtype=torch.float64))
        totals[edges.index] += edges.norms
        return 1 / (1 + totals[edges.index] + 0.1 * edges.sender + 0.01 * edges.receiver + edges.round)


class Favouring(tg.rules.VectorRule):
    needs_context = True

    def aggregate(self, vectors, weights, byzantine, context):
        shares = weights * (1 + context.senders + context.round + context.seed + context.own_norms()[:, None])
        return (shares[:, None] @ vectors)[:, 0] / shares.sum(1, keepdim=True)


def rule_of(name):
    return globals()[name](1) if name in globals() else make_rule(name, assumed_byzantine=1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*too few neighbours")
@pytest.mark.parametrize(
    ("name", "settings"),
    [
        *((name, {}) for name in [*LOCAL, "Remembering", "Favouring"]),
        *((name, {"bits": bits}) for name, bits in [("LocalClipping", 8), ("UBAR", 4), ("BoxedMean", 2)]),
        ("GeometricMedian", {"bits": 2, "by_size": True}),
        ("BoxedMean", {"by_size": True}),
    ],
    ids=str,
)
def test_training_with_peers_equals_the_simulator(roster, name, settings):
    model, rounds, settings = nn.Linear(5, 3).double(), 3, settings | {"seed": 3}
    shards = [classification(size, seed=node, dtype=torch.float64) for node, size in enumerate(SIZES)]
    trainer = tg.Trainer(model, shards, tg.Gossip(tg.Network(GRAPH), rule_of(name), **settings), batch_size=4)
    batches = [trainer.batch_indices(step) for step in range(rounds)]
    trainer.fit(rounds)

    def node(row):
        own = copy.deepcopy(model)
        optimizer = torch.optim.SGD(own.parameters(), lr=0.1)
        with tg.Peer(own, roster, 8 + row, rule_of(name), **settings, **PATIENT) as peer:
            for indices in batches:
                x, y = shards[row][indices[row]]
                optimizer.zero_grad()
                F.cross_entropy(own(x), y).backward()
                optimizer.step()
                assert peer.gossip(lambda x=x, y=y: F.cross_entropy(own(x), y)).answered == peer.neighbours
        return nn.utils.parameters_to_vector(own.parameters())

    assert_close(torch.stack(together(node, range(5))), trainer.parameters)


def mixed(roster, x, rule, weights, arrived):
    """One round of every node's mixer, without the network. `arrived(i, j)` tells whether `i` hears `j`."""
    roster, rows = Roster.read(roster), []
    for row, name in enumerate(roster.sites):
        others = [roster.row(site.name) for site in roster.neighbours(name)]
        places = [place for place, other in enumerate(others) if arrived(row, other)]
        mixer = NodeGossip(roster.network(weights), row, rule, "auto", 0)
        vectors = x[[row, *others]]
        result = mixer.mix(vectors, places, 0, None).result
        assert vectors[0].allclose(x[row], 0, 0, equal_nan=True)  # it is still being served
        rows.append(x[row] if result is None else result)
    return torch.stack(rows)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*too few neighbours")
@pytest.mark.parametrize("name", [name for name in LOCAL if name != "UBAR"])
@pytest.mark.parametrize("case", ["metropolis", "lost links", "nan", "huge", "ties"])
def test_hard_rounds_equal_the_simulator_s(roster, monkeypatch, name, case):
    monkeypatch.setattr(star, "_BLOCK", 1)  # three blocks
    x, weights = torch.randn(5, 2500).double() / 50 + 1, "metropolis" if case in ("metropolis", "nan") else "unit"
    if case in ("nan", "huge"):
        x, x[1, -1] = x.float(), math.nan if case == "nan" else 3e38
    if case == "ties":
        x = torch.eye(5).double()
    loss = 0.3 * (case == "lost links")
    spy = tg.Gossip(tg.Network(GRAPH), Remembering(), link_loss=loss)
    spy.step(torch.randn(5, 1).double())
    live, network = spy.state_dict()["memory"]["totals"] > 0, spy.network
    heard = set(zip(network.receivers[live].tolist(), network.senders[live].tolist(), strict=True))
    assert (len(heard) < 18) == bool(loss)

    rule = rule_of(name)
    if case == "huge":  # the simulator's inner products come from distances, which cancel beside a huge honest row
        getattr(rule, "rule", rule).inner_products_suffice = rule._boxes = False
    expected = tg.Gossip(tg.Network(GRAPH, 0, weights), rule, link_loss=loss).step(x.double())[0]
    actual = mixed(roster, x, rule_of(name), weights, lambda i, j: (i, j) in heard)
    rows = [0, 2, 3, 4] if case in ("nan", "huge") else range(5)
    if (name, case) == ("Plain", "nan"):
        assert actual[rows].isnan().any(1).all()
    elif (name, case) == ("Bucketing", "huge"):  # on vectors, a bucket with the huge number loses that coordinate
        assert_close(actual[rows, :-1], expected[rows, :-1], 1e-5)
        assert actual[rows].isfinite().all()
    else:
        assert_close(actual[rows], expected[rows], 1e-5 if x.dtype == torch.float32 else 1e-10)


@pytest.mark.parametrize("name", sorted(set(RULES) - set(LOCAL)))
def test_a_rule_that_is_not_local_is_refused_with_its_reason(roster, name):
    with pytest.raises(ValueError, match="cannot run on a real peer") as refusal:
        tg.Peer(Vector([1.0]), roster, 8, make_rule(name))
    assert make_rule(name).why_not_local in str(refusal.value)


def test_any_model_is_changed_in_place(pair):
    """Tied, frozen, strided and mixed parameters, buffers, and a caller's autocast."""

    def build(seed):
        torch.manual_seed(seed)
        model = nn.Sequential(nn.Conv2d(2, 3, 2), nn.BatchNorm2d(3), nn.Linear(3, 3), nn.Linear(3, 3).bfloat16())
        model.append(model[2]).to(memory_format=torch.channels_last)
        model[0].bias.requires_grad_(False)  # each site's own
        model[1].running_mean.normal_()
        return model

    models = {"a": build(0), "b": build(1)}
    before = {name: copy.deepcopy(model.state_dict()) for name, model in models.items()}

    def node(name):
        model, places = models[name], [p.data_ptr() for p in models[name].parameters()]
        peer = tg.Peer(model, pair, name, tg.rules.Plain(), shared={"frozen weights": None}, **PATIENT)
        with peer, torch.autocast("cpu"):
            model[2](torch.eye(3))
            peer.gossip()
            assert_close(model[2](torch.eye(3)), (model[2].weight.T + model[2].bias).detach(), 0.02)
        assert places == [p.data_ptr() for p in model.parameters()]

    together(node, list(models))
    for key, value in models["a"].state_dict().items():
        is_local = key == "0.bias" or key not in dict(models["a"].named_parameters(remove_duplicate=False))
        expected = before["a"][key] if is_local else (before["a"][key].double() + before["b"][key]) / 2
        assert_close(value, expected, 1e-2 if value.dtype == torch.bfloat16 else 1e-6)


def test_the_statistics_name_who_was_clipped_and_dropped(tmp_path):
    values = {"hub": 0.0, "near": 1.0, "far": 8.0, "nan": math.nan}
    roster = tg.peers.create(nx.star_graph(list(values)), tmp_path)

    def node(name):
        with tg.Peer(Vector([values[name]]), roster, name, tg.rules.EdgeClipping(2, 1, 0), **PATIENT) as peer:
            return peer.gossip()

    stats = together(node, list(values))[0]
    assert (sorted(stats.answered), stats.late, stats.rejected) == (["far", "nan", "near"], [], [])
    assert (stats.clipped, stats.dropped, stats.threshold) == (["far"], ["nan"], 2)
    assert (stats.neighbours["far"].distance, stats.neighbours["far"].gain) == (8, 0.25)
    assert str(stats) == "round 1: 3 of 3 answered; clipped: far; dropped: nan"


@pytest.mark.parametrize("bits", [None, 2])
def test_a_saved_state_continues_exactly(pair, bits):
    def node(name, stops):
        model, state = Vector(torch.linspace(0, 1, 99).pow(3) * (name == "a")), None
        for rounds in stops:
            peer = tg.Peer(model, pair, name, Remembering(0), bits=bits, **PATIENT)
            if state:
                peer.load_state_dict(state)
            with peer:
                for _ in range(rounds):
                    peer.gossip()
            state = peer.state_dict()
            finished.wait()
        return model.x.tolist(), state["round"]

    finished = threading.Barrier(2, timeout=100)
    assert together(lambda name: node(name, [2, 2]), "ab") == together(lambda name: node(name, [4]), "ab")


class Choosy(tg.rules.VectorRule):
    needs_context = True

    def aggregate(self, vectors, weights, byzantine, context):
        return vectors[torch.arange(len(vectors)), context.loss(vectors).argmin(1)]


def test_a_closure_gives_the_loss_and_leaves_no_trace(pair):
    models = {name: nn.BatchNorm1d(1) for name in "ab"}
    nn.init.constant_(models["a"].bias, 5)
    nn.init.constant_(models["b"].bias, 2)

    def node(name):
        model = models[name]
        with tg.Peer(model, pair, name, Choosy(0), **PATIENT) as peer:
            with pytest.raises(ValueError, match="needs a closure"):
                peer.gossip()
            peer.gossip(lambda: model(torch.tensor([[1.0], [3.0]])).mean().abs())
        return model.bias.item(), model.running_mean.item(), model.num_batches_tracked.item()

    assert together(node, "ab") == [(2, 0, 0)] * 2


def frozen(seed):
    torch.manual_seed(seed)
    return nn.Sequential(nn.Linear(2, 1).requires_grad_(False), Vector([0.0]))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"model": frozen(1)}, "frozen weights"),
        ({"weights": "metropolis"}, r"weights \(\w+ there, \w+ here\)"),
        ({"shared": {"classes": ["ant", "cat"]}}, r'classes \(\["ant".* there'),
        ({"bits": 2}, "bits"),
        ({"roster": "sized.toml"}, "roster"),
    ],
)
def test_a_site_that_differs_is_named_and_stops_and_the_others_go_on(tmp_path, changes, words):
    roster, stopped = tg.peers.create(nx.complete_graph(["a", "b", "odd"]), tmp_path), threading.Event()
    (tmp_path / "sized.toml").write_text(roster.read_text().replace("name =", "size = 5\nname ="))
    usual = {"roster": "roster.toml", "rule": tg.rules.Plain(), "shared": {"classes": ["ant", "bee", "cat"]}}
    settings = {name: usual | {"model": frozen(0)} | (changes if name == "odd" else {}) for name in ("a", "b", "odd")}

    def node(name):
        with tg.Peer(name=name, **settings[name] | {"roster": tmp_path / settings[name]["roster"]} | PATIENT) as peer:
            if name != "odd":
                return stopped.wait(100) and peer.gossip()
            with pytest.raises(tg.peers.CutOff, match=f"most of its neighbours.\n  a differs from us in its {words}"):
                peer.gossip()
            stopped.set()

    with pytest.warns(UserWarning, match=f"odd differs from us in its {words}"):
        stats = together(node, list(settings))[0]
    assert (stats.answered, stats.rejected) == (["b"], ["odd"])


def test_other_initial_weights_only_warn_and_only_in_round_0(pair):
    def node(name):
        with tg.Peer(Vector([float(name == "a")]), pair, name, tg.rules.Plain(), **PATIENT) as peer:
            return peer.gossip().answered

    with pytest.warns(UserWarning, match="differs from us in its initial weights. They mix all the same"):
        assert together(node, "ab") == [["b"], ["a"]]
    peers = [tg.Peer(Vector([float(name == "a")]), pair, name, tg.rules.Plain(), **PATIENT) for name in "ab"]
    with peers[0], warnings.catch_warnings(action="error"):
        peers[0].round = peers[1].round = 3
        with peers[1]:
            assert [stats.round for stats in together(tg.Peer.gossip, peers)] == [4, 4]


def test_under_another_roster_the_rule_starts_afresh(pair, roster):
    state = tg.Peer(Vector([1.0]), pair, "a", Remembering(0)).state_dict() | {"round": 7, "memory": {"totals": 1}}
    for path, name, expected in ((pair, "a", {"totals": 1}), (roster, 8, {})):
        peer = tg.Peer(Vector([1.0]), path, name, Remembering(0))
        peer.load_state_dict(state)
        assert (peer.round, peer.state_dict()["memory"]) == (7, expected)


def test_a_network_of_one_changes_nothing(tmp_path):
    model = Vector([1.0])
    with tg.Peer(model, tg.peers.create(nx.empty_graph(1), tmp_path), 0, tg.rules.Median(0)) as peer:
        assert (peer.gossip().round, model.x.item()) == (1, 1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"name": "c"}, "no node 'c'"),
        ({"model": nn.ReLU()}, "no trainable parameter"),
        ({"model": nn.LazyLinear(2)}, "lazy layers"),
        ({"model": Vector([1j])}, "cannot exchange torch.complex64"),
        ({"rule": tg.rules.Median}, "must be an instance"),
        ({"roster": "nowhere"}, "no roster at nowhere"),
        ({"roster": nx.Graph()}, "must be the path"),
        ({"deadline": 0}, "deadline must be"),
        ({"grace": math.nan}, "grace must be"),
        ({"quorum": 2}, "quorum is 2, but a has 1 neighbours"),
        ({"bits": 3}, "bits must be 8, 4 or 2"),
        ({"by_size": True}, "needs each site's size"),
        ({"patience": -1}, "patience must be"),
        ({"listen": "a b"}, "Cannot listen on"),
        ({"shared": {"classes": {1}}}, "something that JSON can hold"),
        ({"step_size": "big"}, "step_size"),
        ({"key": "nowhere"}, "no key at nowhere"),
    ],
)
def test_mistakes(pair, changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tg.Peer(**{"model": Vector([1.0]), "roster": pair, "name": "a", "rule": tg.rules.Plain()} | changes)


def test_misuse(pair):
    with pytest.warns(UserWarning, match="assumes none"):
        tg.Peer(Vector([1.0]), pair, "a", tg.rules.LocalClipping())
    model = Vector([1.0])
    with warnings.catch_warnings(action="error"):
        peer, twin = (tg.Peer(model, pair, "a", tg.rules.Plain()) for _ in range(2))
    with pytest.raises(ValueError, match="not open"):
        peer.gossip()
    with peer:
        with pytest.raises(OSError, match=r"a cannot listen on 127\.0\.0\.1:"), twin:
            pass
        model.double()
        with pytest.raises(ValueError, match="have changed"):
            peer.gossip()


def test_without_the_extra_the_error_says_what_to_install(pair, monkeypatch):
    monkeypatch.setitem(sys.modules, "cryptography", None)
    for start in (lambda: tg.peers.create(GRAPH, "net"), lambda: tg.Peer(Vector([1.0]), pair, "a", tg.rules.Plain())):
        with pytest.raises(ImportError, match=r"pip install .*\[peers\]"):
            start()
