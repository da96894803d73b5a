"""What sums over a run tell a site about its neighbours. The messages come from the simulator."""

import copy
import warnings
from functools import partial

import pytest
import torch
from torch.utils.data import TensorDataset

import torchgossip as tg
from torchgossip.jobs.peer.concerns import Concerns
from torchgossip.peers.pulls import Pulls
from torchgossip.training.trainer import local_of

NAMES, ROUNDS = "abcde", 40


class Watched(tg.Gossip):
    """The sites a and e sum what they hear. The steps of e are `rate` times too long."""

    rate, last = 1, None

    def step(self, x, messages=None):
        x = x.clone()
        x[4] = self.last[4] + self.rate * (x[4] - self.last[4])
        for pulls, rows in zip(self.pulls, ([0, 1, 2, 3, 4], [4, 0, 1, 2, 3]), strict=True):
            pulls.add(x[rows], range(4))
        self.last, stats = super().step(x)
        return self.last, stats


def table(seed):
    generator = torch.Generator().manual_seed(seed)
    x = torch.randn(2000, 12, generator=generator)
    y = (x[:, :6].sum(1) / 6**0.5 + 0.6 * torch.randn(2000, generator=generator) > 1.3).long()
    return list(zip(x.split([700, 200, 400, 300, 400]), y.split([700, 200, 400, 300, 400]), strict=True)), 2


def digits(seed):
    train = tg.data.digits()[0]
    return [[tensor[part.indices] for tensor in train.tensors] for part in tg.partitions.iid(train, 5, seed)], 10


def concerns(data, seed, fault):
    """Those of a, and those of e."""
    parts, classes = data(seed)
    if fault == "swapped":
        parts[4] = parts[4][0], classes - 1 - parts[4][1]
    torch.manual_seed(seed)
    model = (tg.models.linear if data is table else tg.models.mlp)(parts[0][0].shape[1:], classes)
    gossip = Watched(tg.Network(tg.topologies.complete(5)), tg.rules.LedgerMean(1))
    optimizer = partial(torch.optim.SGD, lr=0.2, momentum=0.9, dampening=0.9)
    shards = [TensorDataset(*part) for part in parts]
    trainer = tg.Trainer(model, shards, gossip, optimizer, tg.losses.logit_adjusted, 16, seed=seed)
    gossip.rate, gossip.last = 1000 if fault == "rate" else 1, trainer.parameters.clone()
    gossip.pulls = [Pulls(names, trainer.parameters[0]) for names in (NAMES, "eabcd")]
    trainer.fit(ROUNDS)
    found = []
    for pulls, row in zip(gossip.pulls, (0, 4), strict=True):
        local = copy.copy(local_of(trainer))
        local.executor = local.executor.like(local.recipe, trainer.parameters[row : row + 1])
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            (watch := Concerns(local, pulls)).note(ROUNDS, is_last=True)
        assert len(caught) == len(watch.current)
        found.append(watch.current)
    return found


@pytest.mark.slow
@pytest.mark.parametrize("data", [table, digits])
@pytest.mark.parametrize("fault", ["swapped", "rate", None])
def test_faults_are_named_and_like_neighbours_are_not(data, fault):
    found = [concerns(data, seed, fault) for seed in range(20)]
    like = NAMES[1:4] if fault else NAMES[1:]
    assert sum(name in at_a for at_a, _ in found for name in like) <= 0.05 * 20 * len(like)
    if fault:
        seen = "pulls against" if fault == "swapped" else "times as far"
        assert sum(seen in at_a.get("e", "") and "exclude=[e]" in at_a["e"] for at_a, _ in found) >= 18
        assert sum(list(at_e) == ["e"] and "This site" in at_e["e"] for _, at_e in found) >= 18


def test_a_message_that_is_absent_far_or_not_finite_spoils_no_sum():
    pulls, vectors = Pulls(NAMES, torch.zeros(3)), torch.eye(5, 3)
    pulls.add(vectors, [0, 1, 2, 3])
    for value in (torch.nan, 1e30):
        pulls.add(torch.cat([vectors[:4], torch.full((1, 3), value)]), [0, 2, 3])
    assert pulls.summed == {"b": 3, "c": 1, "d": 3, "e": 1} and pulls.sums["b"].tolist() == [-3, 3, 0]
    assert pulls.sums["e"].tolist() == [-1, 0, 0] and [pulls.counts[name].far for name in NAMES] == [0, 0, 0, 0, 2]
