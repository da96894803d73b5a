"""The round itself: accuracy, blocks, lost links and statistics."""

import math

import pytest
import reference
import torch
from samples import ATTACKS, RULES, THRESHOLD, Problem, Spy, assert_close, make_attack, make_rule
from torch.utils._python_dispatch import TorchDispatchMode

import torchgossip as tg
from torchgossip.gossip.kernels import _blocks

both_kernels = pytest.mark.parametrize("kernel", ["dense", "sparse"])


def near_consensus(clusters, nodes=16, dim=20_000, apart=1e-4):
    centres = torch.randn(clusters, dim).repeat_interleave(nodes // clusters, 0)
    return centres + apart * torch.randn(nodes, dim)


@both_kernels
@pytest.mark.parametrize("clusters", [1, 2, 8])
@pytest.mark.parametrize("apart", [1e-4, 1e-6])
def test_float32_norms_near_consensus(kernel, clusters, apart):
    network, spy, x = tg.Network(tg.topologies.two_worlds(16, 3)), Spy(), near_consensus(clusters, apart=apart)
    tg.Gossip(network, spy, kernel=kernel).step(x)
    exact = (x.double()[network.receivers] - x.double()[network.senders]).norm(dim=1)
    assert (spy.edges.norms / exact - 1).abs().max() < 1e-3


@both_kernels
@pytest.mark.parametrize("clusters", [1, 2])
@pytest.mark.parametrize("attack", ["ALIE", "Dissensus", "Spectral"])
def test_float32_round_near_consensus(kernel, clusters, attack):
    """The error is that of storing the result, which is a thousandth of the nodes' distance here."""
    network, x = tg.Network(tg.topologies.two_worlds(16, 1), 1), near_consensus(clusters, dim=2000)
    gossip = tg.Gossip(network, tg.rules.LocalClipping(2), make_attack(attack), kernel=kernel)
    assert (gossip.step(x)[0] - gossip.step(x.double())[0]).abs().max() < 1e-6


@both_kernels
@pytest.mark.parametrize("rule", ["GCR", "Krum", "Median"])
@pytest.mark.parametrize("attack", ATTACKS)
def test_blocks_of_columns_change_nothing(kernel, rule, attack, monkeypatch):
    problem = Problem.draw(0, dim=2500, most=1)
    whole, _ = problem.gossip(rule, make_attack(attack), kernel="dense").step(problem.x)
    monkeypatch.setattr(_blocks, "_CACHED_ELEMENTS", 2**13)
    assert_close(problem.gossip(rule, make_attack(attack), kernel=kernel).step(problem.x)[0], whole, 1e-8)


def test_threads_change_only_the_rounding():
    problem = Problem.draw(0, dim=4000)
    alone, _ = problem.gossip("GCR", tg.attacks.ALIE()).step(problem.x)
    torch.set_num_threads(2)
    try:
        assert_close(problem.gossip("GCR", tg.attacks.ALIE()).step(problem.x)[0], alone)
    finally:
        torch.set_num_threads(1)


def test_a_large_output_is_reused_only_once_nothing_refers_to_it():
    gossip, x = tg.Gossip(tg.Network(tg.topologies.ring(4)), tg.rules.Plain()), torch.randn(4, 2**20)
    row = gossip.step(x)[0][0]
    address, values = row.data_ptr(), row.clone()
    other, _ = gossip.step(2 * x)
    assert row.equal(values)
    del row
    assert gossip.step(other)[0].data_ptr() == address


def test_statistics():
    network = tg.Network(tg.topologies.ring(3), [1, 0, 0])
    gossip = tg.Gossip(network, tg.rules.EdgeClipping(2.5), step_size=0.1)
    _, stats = gossip.step(torch.tensor([[0.0], [1.0], [3.0]]), torch.tensor([[100.0]]))
    assert (stats.threshold, stats.clipped_fraction, stats.byzantine_push) == pytest.approx((2.5, 1 / 3, 0.25))


def test_plain_gossip_trusts_a_nan():
    problem = Problem.draw(0)
    x, _ = problem.gossip("Plain", tg.attacks.NonFinite()).step(problem.x)
    assert x.isnan().any(1).tolist() == [count > 0 for count in problem.counts]


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision(dtype):
    problem = Problem.draw(0)
    x, _ = problem.gossip("GCR").step(problem.x.to(dtype))
    assert x.dtype == dtype
    assert_close(x, problem.gossip("GCR").step(problem.x)[0], 0.03)


@both_kernels
def test_link_loss(kernel):
    problem = Problem.draw(0, most=0)
    static, none, half, every = (problem.gossip("Plain", link_loss=p, kernel=kernel) for p in (0, 1e-300, 0.5, 1))
    assert none.step(problem.x)[0].equal(static.step(problem.x)[0])
    assert every.step(problem.x)[0].equal(problem.x)
    first, second = half.step(problem.x)[0], half.step(problem.x)[0]
    assert not first.equal(second)
    assert not first.equal(problem.x)
    assert_close(first.mean(0), problem.x.mean(0))


@pytest.mark.parametrize("name", [name for name in RULES if name != "GCR"])
@pytest.mark.parametrize("loss", [0.4, 1])
def test_lost_links_equal_the_reference(name, loss):
    problem, spy = Problem.draw(1), Spy()
    gossip = problem.gossip(spy, link_loss=loss)
    gossip.step(problem.x)
    live = set(spy.edges.index.tolist())
    down = {tuple(edge) for k, edge in enumerate(gossip.network.edges.tolist()) if k not in live}
    assert len(down) / gossip.network.num_edges == pytest.approx(loss, abs=0.15)
    arrays = problem.x.numpy(), problem.messages.numpy()
    expected = reference.gossip_round(name, problem.graph, problem.counts, *arrays, tau=THRESHOLD, down=down)
    assert_close(problem.gossip(name, link_loss=loss).step(problem.x, problem.messages)[0], expected)


def test_state_dict_continues_a_problem():
    problem = Problem.draw(0, nodes=30, p=0.9, most=1)
    first, second = (problem.gossip("GCR", tg.attacks.Greedy()) for _ in range(2))
    x, _ = first.step(problem.x)
    second.load_state_dict(first.state_dict())
    assert second.step(x)[0].equal(first.step(x)[0])


@pytest.mark.parametrize("attack", ["ALIE", "Spectral"])
def test_a_large_sparse_graph_needs_no_square_tensor(attack):
    class Largest(TorchDispatchMode):
        elements = 0

        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            result = func(*args, **(kwargs or {}))
            self.elements = max(self.elements, result.numel() if torch.is_tensor(result) else 0)
            return result

    with Largest() as largest:
        network = tg.Network(tg.topologies.random_regular(2000, 16), 1)
        tg.Gossip(network, tg.rules.LocalClipping(), make_attack(attack)).step(torch.randn(2000, 8))
    assert 2000 * 8 <= largest.elements < 2000**2 / 10


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: p.gossip("GCR").step(p.x[:3]), r"\[14, d\]"),
        (lambda p: p.gossip("GCR").step(p.x.long()), "floating-point"),
        (lambda p: p.gossip("GCR").step(p.x, p.messages[1:]), "a row per Byzantine edge"),
        (lambda p: p.gossip(tg.rules.GCR), "instance"),
        (lambda p: p.gossip("GCR", step_size="theorm"), "Did you mean 'theorem'"),
        (lambda p: p.gossip("GCR", step_size=math.nan), "finite"),
        (lambda p: p.gossip("Plain", link_loss=2), "from 0 to 1"),
        (lambda p: p.gossip(tg.rules.EdgeClipping([1, 2])), "one per edge"),
        (lambda p: p.gossip(make_rule("Krum", assumed_byzantine=-1)), "at least 0"),
        (lambda p: p.gossip("Plain", tg.attacks.Mimic(14)), "0 to 13"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(Problem.draw(0))
