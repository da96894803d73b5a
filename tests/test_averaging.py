import math

import pytest
import torch
from samples import PAPER_ATTACKS, Problem, assert_close, make_attack, make_rule

import torchgossip as tg

pytestmark = pytest.mark.slow

GRAPH = tg.topologies.two_worlds(64, 16)


@torch.inference_mode()
def final_error(rule, attack, byzantine, seed=0, rounds=100):
    gossip = tg.Gossip(tg.Network(GRAPH, byzantine), make_rule(rule), make_attack(attack))
    return tg.average(tg.data.gaussian(64, 5, seed), gossip, rounds).relative_mse


@pytest.mark.parametrize(
    ("byzantine", "known"),
    [(1, (0.0023, 0.0024, 0.0027)), (3, (0.016, 0.017, 0.021)), (6, (0.050, 0.056, 0.084)), (10, (0.12, 0.14, 0.26))],
)
def test_errors_under_alie(byzantine, known):
    for rule, value in zip(("GCR", "LocalClipping", "Trimming"), known, strict=True):
        errors = [float(final_error(rule, "ALIE", byzantine, seed)[-1]) for seed in range(5)]
        assert sum(errors) / 5 == pytest.approx(value, rel=0.25), rule


@pytest.mark.filterwarnings("ignore:.*never communicate")
@pytest.mark.parametrize("attack", PAPER_ATTACKS)
def test_the_gcr_never_does_worse_than_silence(attack):
    assert all(final_error("GCR", attack, b, rounds=15).max() <= 1 for b in (2, 9, 15))
    assert all((final_error("GCR", attack, b, rounds=3) == 1).all() for b in (16, 20))


def test_the_spectral_attack_breaks_trimming():
    assert final_error("Trimming", "Spectral", 10)[-1] > 1e6


def test_bias_and_variance():
    problem = Problem.draw(0)
    result = tg.average(problem.x.float().requires_grad_(), problem.gossip("LocalClipping", tg.attacks.FOE()), rounds=4)
    start, x = problem.x.float().double(), result.x
    total = (start - start.mean(0)).square().sum()
    assert (x.dtype, result.relative_mse.shape) == (torch.float64, (4,))
    assert_close(result.relative_mse[-1], (x - start.mean(0)).square().sum() / total)
    assert_close(result.relative_variance[-1], (x - x.mean(0)).square().sum() / total)
    assert_close(result.relative_bias + result.relative_variance, result.relative_mse)


def test_each_call_is_a_new_problem():
    problem = Problem.draw(0)
    gossip = problem.gossip("GCR", tg.attacks.Greedy())
    assert tg.average(problem.x, gossip, 5).x.equal(tg.average(problem.x, gossip, 5).x)


def test_divergence_is_an_infinite_error():
    problem = Problem.draw(0)
    assert tg.average(problem.x, problem.gossip("Plain", tg.attacks.NonFinite()), 3).relative_mse[-1] == math.inf
