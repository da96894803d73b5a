"""The paper's theorem and propositions."""

import numpy as np
import pytest
import reference
import torch
from hypothesis import assume, given
from hypothesis import strategies as st
from samples import Problem, assert_close

import torchgossip as tg


@st.composite
def problems(draw):
    """Networks with 0 < Δ∞ < 1, and starting points that are spread, clustered or tied."""
    seed, nodes, dim = draw(st.integers(0, 10**6)), draw(st.integers(8, 18)), draw(st.sampled_from([1, 2, 7]))
    problem = Problem.draw(seed, nodes, draw(st.sampled_from([0.6, 0.8, 1.0])), dim, draw(st.integers(1, 2)))
    assume(0 < reference.delta_inf(problem.graph, problem.counts) < 0.999)
    start = draw(st.sampled_from(["spread", "clustered", "tied"]))
    if start == "clustered":
        problem.x = problem.x[torch.arange(nodes) % 2] + 1e-3 * problem.x
    if start == "tied":
        problem.x = problem.x.round()
    return problem


def honest_norms(problem, x):
    return np.linalg.norm(reference.incidence(problem.graph).T @ x.numpy(), axis=1)


def rounds_of(problem, gossip, random_messages, count=8):
    x, generator = problem.x, torch.Generator().manual_seed(0)
    for _ in range(count):
        messages = None
        if random_messages:
            sizes = 10 ** (5 * torch.rand(len(problem.messages), 1, generator=generator) - 3)
            messages = x[problem.receivers] + sizes * torch.randn(problem.messages.shape, generator=generator)
        before, (x, stats) = x, gossip.step(x, messages)
        yield before, x, stats.threshold


def theorem_holds(problem, rule, random_messages):
    step = tg.Network(problem.graph, problem.counts).theorem_step_size()
    gossip, mean = problem.gossip(rule, tg.attacks.Greedy(), step_size="theorem"), problem.x.mean(0)
    assert gossip.step_size == step
    for before, after, tau in rounds_of(problem, gossip, random_messages):
        norms = honest_norms(problem, before)
        decrease = step * np.square(norms[norms < tau * (1 - 1e-12)]).sum()
        errors = [float((x - mean).square().sum()) for x in (before, after)]
        if errors[1] > errors[0] - decrease + 1e-12 * errors[0]:
            return False
    return True


def satisfies_gcr(problem, x, tau, step, spent):
    norms, delta = honest_norms(problem, x), reference.delta_inf(problem.graph, problem.counts)
    needed = delta * norms.sum() + step * sum(problem.counts) ** 2 / len(x) * (spent + tau)
    return tau == 0 or norms[norms >= tau * (1 - 1e-12)].sum() >= needed * (1 - 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("random_messages", [False, True])
@given(problems(), st.booleans(), st.booleans())
def test_theorem_1(random_messages, problem, oracle, simplified):
    assert theorem_holds(problem, tg.rules.GCR(oracle=oracle, simplified=simplified), random_messages)


@given(problems())
def test_theorem_1_fails_without_clipping(problem):
    assert not theorem_holds(problem, tg.rules.Plain(), random_messages=False)


def test_the_theorem_is_not_met_by_standing_still():
    problem = Problem.draw(0, most=1)
    gossip = problem.gossip("GCR", tg.attacks.Greedy(), step_size="theorem")
    assert all(tau > 0 and not after.equal(before) for before, after, tau in rounds_of(problem, gossip, False))


@pytest.mark.slow
@pytest.mark.parametrize("form", [{}, {"simplified": True}, {"simplified": True, "oracle": True}])
@given(problems(), st.booleans(), st.sampled_from(["auto", "theorem"]))
def test_over_clipping_and_the_simplified_form_satisfy_the_gcr(form, problem, random_messages, step):
    gossip, spent = problem.gossip(tg.rules.GCR(**form), tg.attacks.Greedy(), step_size=step), 0.0
    for before, _, tau in rounds_of(problem, gossip, random_messages):
        assert satisfies_gcr(problem, before, tau, gossip.step_size, spent)
        spent += tau


def clipped(rows, thresholds):
    return rows * np.minimum(1, thresholds / np.linalg.norm(rows, axis=1))[:, None]


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_a_round_is_clipped_gradient_descent_on_the_multipliers(directed, seed):
    """With X = X* + BΛ, the step is Λ ← Λ − η·Clip(CᵀX). For directed edges B keeps the receiving end of C."""
    problem = Problem.draw(seed)
    nodes, honest, attacked = 14, reference.incidence(problem.graph), reference.byzantine_incidence(problem.counts)
    honest = np.hstack([honest, -honest]) if directed else honest
    senders = np.hstack([np.zeros((attacked.shape[1], honest.shape[1])), -np.eye(attacked.shape[1])])
    whole = np.vstack([np.hstack([honest, attacked]), senders])  # a Byzantine node for each Byzantine edge
    ends = whole[:nodes].clip(min=0) if directed else whole[:nodes]
    thresholds = np.random.default_rng(seed).uniform(0, 4, whole.shape[1])

    gossip, x = problem.gossip(tg.rules.EdgeClipping(thresholds.tolist())), problem.x
    multipliers = np.zeros((whole.shape[1], 6))
    for _ in range(5):
        declared = np.vstack([problem.x.numpy() + ends @ multipliers, problem.messages.numpy()])
        multipliers -= gossip.step_size * clipped(whole.T @ declared, thresholds)
        x, _ = gossip.step(x, problem.messages)
        assert_close(x, problem.x.numpy() + ends @ multipliers)


def test_a_fixed_threshold_is_the_clipped_sum():
    problem = Problem.draw(0)
    gossip, x = problem.gossip(tg.rules.EdgeClipping(2.0)), problem.x.numpy()
    result, _ = gossip.step(problem.x, problem.messages)
    for i in problem.graph:
        received = np.vstack([x[list(problem.graph[i])], problem.messages[problem.receivers == i].numpy()])
        assert_close(result[i], x[i] + gossip.step_size * clipped(received - x[i], 2.0).sum(0))


def test_only_symmetric_clipping_keeps_the_mean():
    problem = Problem.draw(0, most=0)
    per_edge = torch.rand(problem.graph.number_of_edges())

    def drift(rule):
        return (tg.average(problem.x, problem.gossip(rule), 20).x.mean(0) - problem.x.mean(0)).abs().max()

    assert max(map(drift, [tg.rules.EdgeClipping(0.5), tg.rules.EdgeClipping(per_edge), tg.rules.GCR(1)])) < 1e-14
    assert drift(tg.rules.LocalClipping(2)) > 1e-4


def test_the_oracle_gossips_on_the_honest_graph():
    problem = Problem.draw(0)
    honest = tg.Gossip(tg.Network(problem.graph), tg.rules.Plain())
    attacked = problem.gossip("Oracle", tg.attacks.Dissensus())
    assert_close(tg.average(problem.x, attacked, 5).x, tg.average(problem.x, honest, 5).x)
