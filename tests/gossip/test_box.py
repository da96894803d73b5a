"""The boxed mean's quick path, and the attacks that are aimed at it."""

import networkx as nx
import numpy as np
import pytest
import reference
import torch
import torch.nn.functional as F
from samples import Problem, assert_close

import torchgossip as tg
from torchgossip.gossip.mixers import _circuits
from torchgossip.gossip.node import NodeGossip

pytestmark = pytest.mark.filterwarnings("ignore:.*(too few neighbours|cannot protect)")


def wide(seed, dim=4500, **settings):
    """Its coordinates differ in spread, as a model's do."""
    problem = Problem.draw(seed, dim=dim, **settings)
    problem.x = problem.x * torch.rand(dim) ** 2 + torch.randn(dim) ** 3
    return problem


@pytest.mark.slow
@pytest.mark.parametrize("assumed", [None, 0, 1, 3])
@pytest.mark.parametrize("around", ["self", "mean"])
def test_the_circuit_equals_the_reference(monkeypatch, assumed, around):
    monkeypatch.setattr(_circuits, "_BLOCK_BYTES", 2**14)  # three blocks
    problem = wide(0, p=0.9)
    gossip = problem.gossip(tg.rules.BoxedMean(assumed), tg.attacks.ALIE(0.8, around))
    x, centres = problem.x, [problem.x[[i, *(problem.graph[i] if around == "mean" else ())]].mean(0) for i in range(14)]
    sent = (torch.stack(centres) + 0.8 * x.std(0, correction=0))[problem.receivers]
    counts = None if assumed is None else [assumed] * 14
    expected = reference.gossip_round("BoxedMean", problem.graph, problem.counts, x, sent, assumed=counts)
    assert_close(gossip.step(x)[0], expected)
    assert gossip._mixer._boxes is not None


@pytest.mark.parametrize("seed", range(5))
def test_the_result_lies_among_the_honest_values_of_each_coordinate(seed):
    problem = Problem.draw(seed, p=0.9)
    result = problem.gossip("BoxedMean").step(problem.x, problem.messages)[0]
    for node in range(14):
        honest = problem.x[[node, *problem.graph[node]]]
        assert (honest.amin(0) <= result[node]).all() and (result[node] <= honest.amax(0)).all()


def test_an_attacker_that_echoes_cannot_stop_three_sites_from_mixing():
    x, gossip = torch.randn(3, 1000), tg.Gossip(tg.Network(nx.complete_graph(3), 1), tg.rules.BoxedMean())
    assert tg.average(x, gossip, 10).relative_variance[-1] < 0.01


@pytest.mark.parametrize(
    ("groups", "b"),
    [((3, 3), 2), ((2, 2, 2), 2), ((2, 2), 1), ((4, 3), 2), ((4, 4), 3), ((3, 3, 3), 3), ((7, 7), 2), ((5, 3), 2)],
)
@pytest.mark.parametrize("spread", [0, 0.01])
def test_attackers_that_echo_cannot_keep_groups_of_sites_apart(groups, b, spread):
    x = torch.randn(len(groups), 300).repeat_interleave(torch.tensor(groups), 0)
    x += spread * torch.randn_like(x)
    gossip = tg.Gossip(tg.Network(nx.complete_graph(len(x)), b), tg.rules.BoxedMean())
    assert tg.average(x, gossip, 40).relative_variance[-1] < 0.005**2


def test_a_peers_gain_tells_how_much_of_an_offset_got_through():
    vectors = torch.randn(6, 2000, dtype=torch.float64)
    vectors[5] = vectors[:5].mean(0)
    vectors[5, :20] += 8  # no longer than the others, so that its share is whole
    node = NodeGossip(tg.Network(nx.complete_graph(6)), 0, tg.rules.BoxedMean(1), "auto", 0)
    gains = node.mix(vectors.clone(), range(5), 0, None).gains
    ordered, offsets = vectors.sort(0).values, vectors[1:] - vectors[0]
    passed = ((vectors[1:].clamp(ordered[1], ordered[-2]) - vectors[0]) * offsets).sum(1) / offsets.square().sum(1)
    assert gains.tolist() == pytest.approx(passed.tolist(), rel=0.05)
    assert gains[-1] < 0.7 < gains[:-1].min()


@pytest.mark.parametrize("shape", ["coordinate", "both"])
def test_a_shape_keeps_the_length_and_the_signs(shape):
    problem = wide(1, 600)
    problem.counts = [1] * 14
    gossip = problem.gossip("Plain", tg.attacks.FOE(0.1, -1, shape=shape), step_size=1.0)
    sent = (gossip.step(problem.x)[0] - problem.gossip("Plain", step_size=1.0).step(problem.x)[0])[0]
    aim, spread = -problem.x.mean(0), problem.x.std(0, correction=0)
    assert_close(sent.norm(), 0.1 * aim.norm(), 1e-8)
    assert sent.sign().equal(aim.sign())
    of_spread, of_aim = sent.abs() / spread, sent / aim
    is_capped, is_stretched = of_spread.isclose(of_spread.max()), of_aim.isclose(of_aim.max())
    if shape == "coordinate":
        assert is_capped.all()
    else:
        assert (is_capped | is_stretched).all() and is_capped.any() and is_stretched.any()
        assert sent.norm() / of_spread.max() == pytest.approx(float(spread.norm()) / 2, rel=0.05)


def test_an_attack_may_have_an_attribute_shape_of_its_own():
    problem, attack = wide(1, 50), tg.attacks.FOE(0.1)
    expected = problem.gossip("Plain", attack).step(problem.x)[0]
    attack.shape = (5, 10)
    assert problem.gossip("Plain", attack).step(problem.x)[0].equal(expected)


def test_the_search_finds_the_shape_and_scale_that_push_farthest():
    problem = wide(2, 2000)
    problem.graph, problem.counts, aim = nx.complete_graph(14), [2] * 14, F.normalize(problem.x.mean(0), dim=0)
    calm = problem.gossip("Oracle").step(problem.x)[0]

    def push(**settings):
        return float(((problem.gossip("BoxedMean", tg.attacks.FOE(**settings)).step(problem.x)[0] - calm) @ aim).sum())

    held = {
        shape: max(push(scale=scale, around="mean", relative=True, shape=shape) for scale in np.geomspace(0.2, 3, 9))
        for shape in ("length", "coordinate", "both")
    }
    assert push(around="any", shape="any") >= 0.95 * max(held.values()) > 1.2 * held["length"]
