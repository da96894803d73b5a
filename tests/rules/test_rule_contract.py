"""What every rule promises."""

import math

import networkx as nx
import pytest
import reference
import torch
from samples import ROBUST, RULES, THRESHOLD, Problem, assert_close, make_attack, make_rule

import torchgossip as tg

pytestmark = pytest.mark.filterwarnings("ignore:.*(too few neighbours|cannot protect|never communicate)")
every_rule = pytest.mark.parametrize("name", RULES)
both_kernels = pytest.mark.parametrize("kernel", ["dense", "sparse"])


def expected(name, problem, messages=None, **settings):
    messages = problem.messages if messages is None else messages
    arrays = problem.x.numpy(), messages.numpy()
    return reference.gossip_round(name, problem.graph, problem.counts, *arrays, tau=THRESHOLD, **settings)


def test_the_suite_covers_every_rule():
    classes = {name: getattr(tg.rules, name) for name in tg.rules.__all__}
    assert {name for name, c in classes.items() if hasattr(c, "check") and not c.__abstractmethods__} == set(RULES)


@pytest.mark.slow
@every_rule
@both_kernels
def test_equals_the_reference(name, kernel):
    moved = 0
    for seed in range(4):
        problem = Problem.draw(seed)
        before = problem.x.clone()
        x, _ = problem.gossip(name, kernel=kernel).step(problem.x, problem.messages)
        assert_close(x, expected(name, problem))
        assert problem.x.equal(before)
        moved += not x.equal(before)
        single, _ = problem.gossip(name, kernel=kernel).step(problem.x.float(), problem.messages.float())
        assert_close(single, x, 1e-4)
    assert moved == (0 if name == "Isolated" else 4)


@every_rule
@both_kernels
def test_an_attack_equals_its_messages(name, kernel):
    problem = Problem.draw(5)
    messages = problem.x[problem.receivers] + 1.3 * problem.x.std(0, correction=0)
    x, _ = problem.gossip(name, make_attack("ALIE", scale=1.3), kernel=kernel).step(problem.x)
    assert_close(x, expected(name, problem, messages))


@pytest.mark.slow
@every_rule
@pytest.mark.parametrize("assumed", [0, 1, 3])
def test_wrong_assumptions(name, assumed):
    problem = Problem.draw(6, nodes=20, p=0.9)
    x, _ = problem.gossip(make_rule(name, assumed_byzantine=assumed)).step(problem.x, problem.messages)
    assert_close(x, expected(name, problem, assumed=[assumed] * 20))


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in RULES if name != "GCR"])
@both_kernels
def test_metropolis_weights(name, kernel):
    for seed in range(3):
        problem = Problem.draw(seed)
        x, _ = problem.gossip(name, weights="metropolis", kernel=kernel).step(problem.x, problem.messages)
        assert_close(x, expected(name, problem, metropolis=True))


@every_rule
def test_too_few_neighbours(name):
    """The reference spells out what the docs say such a node does."""
    problem = Problem.draw(7, nodes=8, p=0.3)
    x, _ = problem.gossip(make_rule(name, assumed_byzantine=4)).step(problem.x, problem.messages)
    assert_close(x, expected(name, problem, assumed=[4] * 8))


@every_rule
@both_kernels
def test_equal_nodes_stay_equal(name, kernel):
    x = (1000 * torch.randn(300)).expand(14, -1)
    assert Problem.draw(0).gossip(name, kernel=kernel).step(x)[0].equal(x)


@pytest.mark.parametrize("name", [name for name in RULES if name not in ("BALANCE", "UBAR")])  # they look at x itself
def test_translation(name):
    problem, shift = Problem.draw(1), 50 * torch.randn(6).double()
    x, _ = problem.gossip(name).step(problem.x, problem.messages)
    assert_close(problem.gossip(name).step(problem.x + shift, problem.messages + shift)[0], x + shift, 1e-9)


@pytest.mark.parametrize("name", [name for name in RULES if name not in ("Bucketing", "UBAR")])  # they vary by node
def test_relabelling(name):
    problem, old = Problem.draw(2), torch.randperm(14)
    new = old.argsort()
    other = Problem(
        nx.relabel_nodes(problem.graph, dict(enumerate(new.tolist()))),
        [problem.counts[i] for i in old],
        problem.x[old],
        problem.messages[new[problem.receivers].argsort(stable=True)],
    )
    x, _ = problem.gossip(name).step(problem.x, problem.messages)
    assert_close(other.gossip(name).step(other.x, other.messages)[0], x[old])


@pytest.mark.slow
@pytest.mark.parametrize("name", [*ROBUST, "Oracle", "Isolated"])
@both_kernels
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_wild_messages_leave_nodes_near_the_honest_ones(name, kernel, dtype):
    problem, largest = Problem.draw(3), torch.finfo(dtype).max
    x = problem.x.to(dtype)
    radius = (x - x.mean(0)).norm(dim=1).max()
    for value in (math.nan, math.inf, -math.inf, 1e38, -largest, 1e20):
        whole = torch.full_like(problem.messages, value, dtype=dtype)
        one_coordinate = problem.messages.to(dtype).index_fill(1, torch.tensor(2), value)
        for messages in (whole, one_coordinate):
            out, _ = problem.gossip(name, kernel=kernel).step(x, messages)
            assert (out - x.mean(0)).norm(dim=1).max() <= 1.5 * radius, value
    for attack in (make_attack("NonFinite"), make_attack("ALIE", scale=1e38), make_attack("Dissensus", scale=1e38)):
        out, _ = problem.gossip(name, attack, kernel=kernel).step(x)
        assert (out - x.mean(0)).norm(dim=1).max() <= 1.5 * radius, attack


@pytest.mark.parametrize("name", ROBUST)
@pytest.mark.parametrize("assumed", [None, 0])
def test_non_finite_messages_are_dropped_even_beyond_the_assumed(name, assumed):
    problem = Problem.draw(4)
    problem.messages[::2] = math.nan
    x, _ = problem.gossip(make_rule(name, assumed_byzantine=assumed)).step(problem.x, problem.messages)
    assert_close(x, expected(name, problem, assumed=None if assumed is None else [0] * 14))


@pytest.mark.parametrize("name", ROBUST)
def test_a_non_finite_honest_node_infects_no_other(name):
    problem = Problem.draw(5)
    problem.x[0, 1] = math.nan
    x, _ = problem.gossip(name, make_attack("ALIE")).step(problem.x.float())
    assert x[1:].isfinite().all()


@every_rule
def test_one_node_is_left_as_it_is(name):
    x = torch.randn(1, 3)
    gossip = tg.Gossip(tg.Network(tg.topologies.complete(1), 2), make_rule(name), tg.attacks.FOE())
    assert gossip.step(x)[0].equal(x)
