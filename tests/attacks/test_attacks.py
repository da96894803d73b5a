import networkx as nx
import numpy as np
import pytest
import torch
from samples import (
    ADAPTIVE_ATTACKS,
    AIMED_ATTACKS,
    ATTACKS,
    LASTING_ATTACKS,
    PAPER_ATTACKS,
    ROBUST,
    Problem,
    assert_close,
    make_attack,
    make_rule,
)

import torchgossip as tg

pytestmark = pytest.mark.filterwarnings("ignore:.*(too few neighbours|cannot protect|never communicate)")


class Cliff(tg.rules.Rule):
    """A user's rule, whose worst case the package does not know."""

    def gains(self, edges):
        return edges.norms <= 1.7 * edges.at_receiver(edges.kth_largest(2 * edges.assumed + 1))


class Nearest(tg.rules.VectorRule):
    def aggregate(self, vectors, weights, byzantine):
        order = (vectors - vectors.median(1, keepdim=True).values).norm(dim=2).argsort(1)
        return vectors.take_along_dim(order[:, : max(1, vectors.shape[1] - byzantine), None], 1).mean(1)


def direction(name, problem, network):
    x = problem.x
    laplacian = torch.tensor(nx.laplacian_matrix(problem.graph, range(len(x))).toarray()).double()
    if network.weights == "metropolis":
        degrees = laplacian.diagonal() + torch.tensor(problem.counts)
        weights = (laplacian < 0) / (1 + torch.maximum(degrees, degrees[:, None]))
        laplacian = weights.sum(1).diag() - weights
    e = torch.linalg.eigh(laplacian).eigenvectors[:, 1]
    directions = {
        "ALIE": x.std(0, correction=0),
        "FOE": x.mean(0),
        "Dissensus": laplacian @ x,
        "Spectral": torch.outer(e, e @ x),
    }
    return directions[name].expand_as(x)


def assert_sends(problem, attack, sent, **settings):
    gossip = problem.gossip("Plain", attack, **settings)
    assert_close(gossip.step(problem.x)[0], gossip.step(problem.x, sent[problem.receivers])[0])


@pytest.mark.parametrize("name", PAPER_ATTACKS)
@pytest.mark.parametrize("kernel", ["dense", "sparse"])
@pytest.mark.parametrize("weights", ["unit", "metropolis"])
def test_directions_of_the_paper(name, kernel, weights):
    problem = Problem.draw(0)
    sent = problem.x + 0.7 * direction(name, problem, tg.Network(problem.graph, problem.counts, weights))
    assert_sends(problem, make_attack(name, scale=0.7), sent, kernel=kernel, weights=weights)


def test_other_messages():
    problem = Problem.draw(0)
    x = problem.x
    assert_sends(problem, tg.attacks.FOE(2, sign=-1), x - 2 * x.mean(0))
    assert_sends(problem, tg.attacks.SignFlip(3), -3 * x)
    assert_sends(problem, tg.attacks.Mimic(4), x[4].expand_as(x))
    assert_sends(problem, None, x)


def test_greedy_points_from_the_first_mean_to_where_a_node_lands():
    problem = Problem.draw(0)
    gossip, honest, x = problem.gossip("Plain", tg.attacks.Greedy(0.5)), problem.gossip("Oracle"), problem.x
    for _ in range(3):
        sent = x + 0.5 * (honest.step(x)[0] - problem.x.mean(0))
        expected, x = gossip.step(x, sent[problem.receivers])[0], gossip.step(x)[0]
        assert_close(x, expected)


@pytest.mark.parametrize("seed", range(3))
def test_no_random_attack_beats_greedy_at_a_given_threshold(seed):
    problem = Problem.draw(seed, dim=2)
    gossip = problem.gossip("EdgeClipping", tg.attacks.Greedy())

    def error(messages=None):
        return (gossip.step(problem.x, messages)[0] - problem.x.mean(0)).square().sum(1)

    worst = error()
    assert all((error(100 * torch.randn_like(problem.messages)) <= worst + 1e-12).all() for _ in range(30))


def test_gaussian_noise_is_standard_fresh_and_seeded():
    def noise(seed):
        network = tg.Network(tg.topologies.ring(4), 1)
        gossip = tg.Gossip(network, tg.rules.Plain(), tg.attacks.Gaussian(1), step_size=1, seed=seed)
        return torch.cat([gossip.step(torch.zeros(4, 5000))[0] for _ in range(2)])

    assert_close(noise(0).cov(), torch.eye(8), 0.06)
    assert noise(0).equal(noise(0))
    assert not noise(0).equal(noise(1))


@pytest.mark.parametrize("name", ATTACKS)
def test_every_attack_changes_plain_gossip(name):
    assert {*ATTACKS, *ADAPTIVE_ATTACKS, *AIMED_ATTACKS, *LASTING_ATTACKS} == set(tg.attacks.__all__) - {
        "Attack",
        "Feedback",
        "Training",
        "View",
    }
    problem = Problem.draw(0)
    quiet, attacked = (problem.gossip("Plain", attack).step(problem.x)[0] for attack in (None, make_attack(name)))
    assert (attacked - quiet).nan_to_num(1).norm() > 0.1


def test_the_default_norm_against_plain_gossip_is_huge():
    problem = Problem.draw(0)
    gossip = problem.gossip("Plain", tg.attacks.ALIE())
    pushes = (gossip.step(problem.x)[0] - problem.gossip("Oracle").step(problem.x)[0]).norm(dim=1)
    largest = max(float((problem.x[i] - problem.x[j]).norm()) for i, j in problem.graph.edges)
    assert_close(pushes, gossip.step_size * 1000 * largest * gossip.network.byzantine.double())


@pytest.mark.parametrize("name", ["ALIE", "Dissensus", "Spectral"])
def test_a_zero_direction_sends_the_nodes_own_vector(name):
    x = torch.randn(9).expand(14, -1)
    assert Problem.draw(0).gossip("Plain", make_attack(name)).step(x)[0].equal(x)


@pytest.mark.parametrize("kernel", ["dense", "sparse"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_direction_that_cancels_is_zero(kernel, dtype):
    def push(graph, attack, x):
        gossips = (tg.Gossip(tg.Network(graph, 1), tg.rules.Plain(), a, kernel=kernel) for a in (attack, None))
        return torch.sub(*(gossip.step(x.to(dtype))[0] for gossip in gossips)).norm(dim=1)

    pushes = push(
        nx.barbell_graph(8, 0), tg.attacks.Dissensus(), torch.randn(2, 5).double().repeat_interleave(8, 0) / 3
    )
    assert (pushes > 1e-3).nonzero().flatten().tolist() == [7, 8]
    assert push(tg.topologies.two_worlds(26, 8), tg.attacks.Spectral(), torch.randn(13, 5).repeat(2, 1)).max() < 1e-3


def test_an_attack_of_ones_own_sees_all_columns_and_keeps_state():
    class Rolling(tg.attacks.ALIE):  # which itself works block by block
        def direction(self, view):
            view.state["shift"] = view.state.get("shift", 0) + 1
            return view.x.roll(view.state["shift"], 1)

    problem = Problem.draw(0, dim=50_000)
    gossip = problem.gossip("Plain", Rolling(1))
    for shift in (1, 2):
        sent = (problem.x + problem.x.roll(shift, 1))[problem.receivers]
        assert_close(gossip.step(problem.x)[0], gossip.step(problem.x, sent)[0])


def test_an_attack_that_draws_from_the_global_generator_repeats():
    class Random(tg.attacks.Attack):
        def direction(self, view):
            return torch.randn_like(view.x)

    problem = Problem.draw(0)
    first, second = (problem.gossip("Plain", Random()) for _ in range(2))
    x = first.step(problem.x)[0]
    torch.manual_seed(1)
    assert second.step(problem.x)[0].equal(x)
    assert not second.step(problem.x)[0].equal(x)


SETTINGS = {
    "as assumed": ({}, {}),
    "metropolis": ({}, {"weights": "metropolis"}),
    "lost links": ({}, {"link_loss": 0.3}),
    "too low": ({"assumed_byzantine": 1}, {}),
    "too high": ({"assumed_byzantine": 3}, {}),
    "all at once": ({"assumed_byzantine": 3}, {"weights": "metropolis", "link_loss": 0.3}),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "setting"),
    [(name, key) for name in [*ROBUST, Cliff, Nearest] for key in SETTINGS if name != "GCR" or not SETTINGS[key][1]],
)
def test_the_default_scale_does_nearly_the_most_harm(name, setting):
    problem = Problem.draw(1, nodes=16, p=0.9)
    problem.counts = [2] * 14 + [1, 0]
    of_rule, of_gossip = SETTINGS[setting]
    gossip = problem.gossip(make_rule(name, **of_rule) if isinstance(name, str) else name(**of_rule), **of_gossip)
    fresh = gossip.state_dict()

    def step(attack):
        gossip.load_state_dict(fresh)
        gossip.attack = attack
        return gossip.step(problem.x)

    unpushed, found = step(None)[0], []
    for attack in PAPER_ATTACKS:
        a = direction(attack, problem, gossip.network)

        def harm(scale, attack=attack, a=a):
            """The push of the Byzantine messages, and how far along the direction the nodes end up in all."""
            x, stats = step(make_attack(attack, scale=scale))
            return stats.byzantine_push, float(((x - unpushed) * a / a.norm(dim=1, keepdim=True)).sum())

        # Message norms from a thirtieth of the honest ones to hundreds of times them, densest around them.
        norms = np.concatenate([np.geomspace(0.1, 1, 4), np.geomspace(1.2, 9, 18), np.geomspace(12, 1000, 4)])
        best_push, best_move = np.max([harm(norm / float(a.norm(dim=1).mean())) for norm in norms], 0)
        push, move = harm(None)
        if isinstance(gossip.rule, tg.rules.Rule):
            assert push >= 0.95 * best_push > 0, attack
        # A huge message also raises a clipping threshold, and with it the honest pull that Dissensus opposes.
        if not (attack == "Dissensus" and name in ("GCR", "LocalClipping")):
            assert move >= best_move - 0.05 * abs(best_move), attack
        found.append(best_move)
    assert max(found) > 0
