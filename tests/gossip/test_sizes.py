"""Nodes with different amounts of data."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from samples import assert_close, classification

import torchgossip as tg
from torchgossip.gossip.sizes import pace

SIZES = st.integers(1, 10**6)


def trained(sizes, rule, byzantine=0, **settings):
    torch.manual_seed(0)
    gossip = tg.Gossip(tg.Network(tg.topologies.complete(len(sizes)), byzantine), rule, **settings)
    shards = [classification(size, seed=k, dtype=torch.float64) for k, size in enumerate(sizes)]
    trainer = tg.Trainer(torch.nn.Linear(5, 3).double(), shards, gossip)
    trainer.fit(1)
    return trainer.parameters


def test_the_largest_node_takes_the_mean_by_size():
    sizes = [500, 20, 20, 20]
    before, after = trained(sizes, tg.rules.Isolated()), trained(sizes, tg.rules.Plain(), by_size=True)
    assert_close(after[0], torch.tensor(sizes).double() @ before / sum(sizes))
    assert_close(after[1:], before.mean(0).expand(3, -1))


def test_a_gossip_that_serves_another_trainer_takes_its_sizes():
    gossip, found = tg.Gossip(tg.Network(tg.topologies.complete(3)), tg.rules.Plain(), by_size=True), []
    for sizes in ([500, 20, 20], [20, 20, 20]):
        trainer = tg.Trainer(torch.nn.Linear(5, 3), [classification(n, seed=k) for k, n in enumerate(sizes)], gossip)
        found.append(trainer.step().distance)
    assert found[0] > 1e-3 > 1e-6 > found[1]


def test_equal_sizes_change_nothing():
    assert_close(*(trained([30] * 4, tg.rules.BoxedMean(), 1, by_size=flag) for flag in (True, False)))


@given(SIZES, st.lists(SIZES, min_size=3, max_size=8), st.lists(SIZES | st.just(math.inf), min_size=1, max_size=2))
def test_liars_get_no_more_than_a_copy_of_the_largest_honest_neighbour(own, honest, claims):
    b = len(claims)
    assert 0 < pace(own, honest + claims, b) <= pace(own, honest + [max(honest)] * b, b) <= 1


def test_averaging_has_no_sizes():
    with pytest.raises(ValueError, match="averaging lacks"):
        tg.average(torch.randn(3, 2), tg.Gossip(tg.Network(tg.topologies.ring(3)), tg.rules.Plain(), by_size=True))
