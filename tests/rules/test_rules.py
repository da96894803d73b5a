"""What single rules promise."""

import math

import numpy as np
import pytest
import reference
import torch
from samples import Problem, assert_close, make_rule
from scipy.optimize import minimize

import torchgossip as tg


def pull_on_the_hub(rule, differences):
    gossip = tg.Gossip(tg.Network(tg.topologies.star(len(differences) + 1)), rule, step_size=1)
    return float(gossip.step(torch.tensor([0.0, *differences]).double()[:, None])[0][0])


def test_worked_example():
    assert pull_on_the_hub(tg.rules.LocalClipping(1), [1, 2, 3, 4, 100]) == pytest.approx(14)
    assert pull_on_the_hub(tg.rules.Trimming(1), [1, 2, 3, 4, 100]) == pytest.approx(10)
    assert pull_on_the_hub(tg.rules.LocalClipping(0), [1, 2, 3, 4, 100]) == pytest.approx(110)
    assert pull_on_the_hub(tg.rules.LocalClipping(3), [1, 2, 3, 4, 100]) == 0


def test_trimming_drops_exactly_b_under_ties():
    assert pull_on_the_hub(tg.rules.Trimming(2), [5, 5, 5, 5, 5]) == pytest.approx(15)


@pytest.mark.parametrize("form", [{}, {"oracle": True}, {"simplified": True}, {"oracle": True, "simplified": True}])
def test_gcr_spends_its_budget_until_reset(form):
    problem = Problem.draw(0, nodes=30, p=0.9, most=1)
    gossip, x, spent = problem.gossip(tg.rules.GCR(**form)), problem.x, []
    for _ in range(6):
        arguments = problem.graph, problem.counts, x.numpy(), problem.messages.numpy()
        expected = reference.gossip_round("GCR", *arguments, spent=sum(spent), **form)
        x, stats = gossip.step(x, problem.messages)
        assert_close(x, expected)
        spent.append(stats.threshold)
    assert spent[1] > 0
    gossip.reset()
    assert gossip.step(problem.x, problem.messages)[1].threshold == spent[0]
    assert gossip.round == 7


@pytest.mark.parametrize("oracle", [False, True])
def test_gcr_falls_silent_at_more_non_finite_messages_than_it_assumed(oracle):
    network = tg.Network(tg.topologies.complete(20), 2)
    gossip = tg.Gossip(network, tg.rules.GCR(1, oracle=oracle), tg.attacks.NonFinite())
    assert gossip.step(torch.randn(20, 3))[1].threshold == 0


def test_gcr_without_byzantine_edges_is_plain_gossip():
    problem = Problem.draw(0, most=0)
    assert_close(problem.gossip("GCR").step(problem.x)[0], problem.gossip("Plain").step(problem.x)[0])


def test_gcr_warns_when_it_cannot_communicate():
    with pytest.warns(UserWarning, match="never communicate.*tolerates 7"):
        gossip = tg.Gossip(tg.Network(tg.topologies.two_worlds(26, 8), 8), tg.rules.GCR(), tg.attacks.ALIE())
    x = torch.randn(26, 4)
    assert gossip.step(x)[0].equal(x)


@pytest.mark.parametrize(
    ("setting", "reason"), [({"weights": "metropolis"}, "unit weights"), ({"link_loss": 0.1}, "fixed graph")]
)
def test_gcr_refuses(setting, reason):
    with pytest.raises(ValueError, match=reason):
        Problem.draw(0).gossip("GCR", **setting)


def test_scheduled_thresholds_follow_a_round_that_never_resets():
    problem = Problem.draw(0)
    for rule in (tg.rules.EdgeClipping(lambda t: 2.0 * 0.5**t), tg.rules.EdgeClipping(2.0, decay=0.5)):
        gossip, seen = problem.gossip(rule), []
        for _ in range(3):
            seen.append(gossip.step(problem.x)[1].threshold)
            gossip.reset()
        assert seen == [2, 1, 0.5]


def test_geometric_median_minimises_the_sum_of_distances():
    points = torch.cat([torch.randn(9, 3), torch.full((2, 3), 1e3)]).double()
    found = tg.rules.GeometricMedian().aggregate(points[None], torch.full((1, 11), 1 / 11), 2)[0]
    best = minimize(lambda v: np.linalg.norm(points.numpy() - v, axis=1).sum(), np.zeros(3))
    assert_close(found, best.x, 1e-2)


@pytest.mark.parametrize("m", range(2, 35))
def test_sorting_network_equals_sorting(m):
    vectors, cut = torch.randn(1, m, 2048).round(decimals=1), m // 3
    assert_close(tg.rules.Median().aggregate(vectors, None, 0), np.median(vectors.numpy(), 1), 1e-6)
    trimmed = np.sort(vectors.numpy(), 1)[:, cut : m - cut].mean(1)
    assert_close(tg.rules.TrimmedMean().aggregate(vectors, None, cut), trimmed, 1e-6)


@pytest.mark.parametrize(("name", "message"), [("Krum", "too few neighbours"), ("Median", "cannot protect")])
def test_vector_rules_warn_about_thin_neighbourhoods(name, message):
    with pytest.warns(UserWarning, match=message):
        tg.Gossip(tg.Network(tg.topologies.star(5), 2), make_rule(name))


def test_a_rule_of_ones_own_is_safe_from_nan_with_no_further_work():
    class Fading(tg.rules.Rule):
        def gains(self, edges):
            return 1 / (1 + edges.norms) + 0 * edges.norms  # NaN where the norm is infinite

    problem = Problem.draw(0)
    assert problem.gossip(Fading(), tg.attacks.NonFinite(math.inf)).step(problem.x)[0].isfinite().all()


def test_a_vector_rule_of_ones_own():
    class Mean(tg.rules.VectorRule):
        def aggregate(self, vectors, weights, byzantine):
            return (weights[..., None] * vectors).sum(1)

    problem = Problem.draw(0)
    own, plain = (problem.gossip(rule, weights="metropolis") for rule in (Mean(), "Plain"))
    assert_close(own.step(problem.x, problem.messages)[0], plain.step(problem.x, problem.messages)[0])


@pytest.mark.parametrize(
    ("gains", "message"), [(lambda e: e.norms[:3], "one gain per edge"), (lambda e: e.norms, "outside")]
)
def test_wrong_gains_are_refused(gains, message):
    problem, rule = Problem.draw(0), type("Wrong", (tg.rules.Rule,), {"gains": staticmethod(gains)})()
    with pytest.raises(ValueError, match=message):
        problem.gossip(rule).step(problem.x)
