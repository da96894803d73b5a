"""Each node keeps the best of three models, and learns what it gained."""

import io
import math
from functools import partial

import numpy as np
import pytest
import torch
from samples import assert_close, classification, small_gossip
from torch import nn
from torch.utils.data import Subset, TensorDataset

import torchgossip as tg
from torchgossip.training.personal import hold_back
from torchgossip.training.personal._validation import Losses
from torchgossip.training.trainer import personal_of

SGD = partial(torch.optim.SGD, lr=0.2, momentum=0.9, dampening=0.9)


def patients(count, site, seed):
    """As in the audit's guide: at site 4, they are ill for another reason."""
    x = torch.randn(count, 200, generator=torch.Generator().manual_seed(10 * seed + site))
    return TensorDataset(x, ((x[:, 0] if site == 4 else x[:, 1:].sum(1) / 199**0.5) > 1).long())


def clinics(rule, attack, byzantine=1, shards=None, loss=tg.losses.logit_adjusted):
    gossip = tg.Gossip(tg.Network(tg.topologies.complete(5), byzantine), rule, attack)
    shards = shards or [patients(800, site, 0) for site in range(5)]
    trainer = tg.Trainer(tg.models.linear((200,), 2), shards, gossip, SGD, loss, 16, personal=True)
    trainer.fit(100)
    return trainer


@torch.no_grad()
def on_fresh_rows(model, site):
    x, y = patients(6000, site, 1).tensors
    right = (model(x).argmax(1) == y).float()
    return float(right[y == 0].mean() + right[y == 1].mean()) / 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rule", "attack", "byzantine", "holds"),
    [
        (tg.rules.LedgerMean(), tg.attacks.Ascent(), 1, True),
        (tg.rules.Plain(), tg.attacks.Rewind(3, "mean", True), 1, False),
        (tg.rules.LedgerMean(1), tg.attacks.FOE(sign=-1), 3, False),
        (tg.rules.Plain(), tg.attacks.NonFinite(), 1, False),
    ],
    ids=["held", "plain", "too many", "diverged"],
)
def test_every_clinic_ends_near_the_better_of_alone_and_shared(rule, attack, byzantine, holds):
    trainer = clinics(rule, attack, byzantine)
    for site in range(5):
        models = personal_of(trainer).alone.node_model(site), trainer.node_model(site, shared=True)
        own = on_fresh_rows(trainer.node_model(site), site)
        assert own > max(on_fresh_rows(model, site) for model in models) - 0.03 and own > 0.72
    choices = [choice.kept for choice in personal_of(trainer).choices]
    assert (choices[:4].count("shared") >= 3) == holds and choices[4] != "shared"


@pytest.mark.slow
@pytest.mark.parametrize("positives", [0, 4])
def test_a_site_without_the_rare_class_keeps_a_model_that_finds_it(positives):
    shards = [patients(800, site % 4, site) for site in range(5)]
    labels = shards[0].tensors[1]
    shards[0] = Subset(shards[0], [*np.flatnonzero(labels == 0), *np.flatnonzero(labels == 1)[:positives]])
    trainer = clinics(tg.rules.LedgerMean(), tg.attacks.ALIE(), shards=shards)
    assert on_fresh_rows(trainer.node_model(0), 0) > 0.8 > on_fresh_rows(personal_of(trainer).alone.node_model(0), 0)
    outcome = trainer.outcomes(shards[0])["0"]
    assert outcome.kept == "shared" and "too few rows of the class 1 to check" in str(outcome)
    assert math.isnan(outcome.alone) == (not positives) and "cannot tell" in str(outcome)


@pytest.mark.parametrize(("rule", "kept"), [(tg.rules.LedgerMean(), True), (tg.rules.Plain(), False)], ids=str)
def test_sites_that_lack_classes_leave_only_a_broken_shared_model(rule, kept):
    shards = tg.partitions.label_groups(tg.data.digits()[0], 4)
    gossip = tg.Gossip(tg.Network(tg.topologies.complete(4), 1), rule, None if kept else tg.attacks.Gaussian(3.0))
    trainer = tg.Trainer(tg.models.linear((1, 8, 8), 10), shards, gossip, SGD, tg.losses.logit_adjusted, personal=True)
    trainer.fit(100)
    personal_of(trainer).finished()
    assert [(c.kept == "shared", len(c.unchecked)) for c in personal_of(trainer).choices] == [(kept, 5)] * 4


@pytest.mark.parametrize("executor", ["vmap", "loop"])
def test_the_three_models_are_what_plain_runs_give(executor):
    """Alone is an isolated run on the same rows, even where the shared model stops short. Nothing else changes."""
    shards, model = [classification(50, seed=node) for node in range(4)], nn.Linear(5, 3)
    trained = hold_back(shards, range(4), 0)[0]
    schedule = partial(torch.optim.lr_scheduler.StepLR, step_size=2)

    def run(shards, gossip, **settings):
        trainer = tg.Trainer(
            model, shards, gossip, SGD, local_steps=2, executor=executor, scheduler=schedule, **settings
        )
        trainer.fit(5)
        return trainer

    personal, plain = run(shards, small_gossip(), personal=True), run(trained, small_gossip())
    assert personal.parameters.equal(plain.parameters) and personal.gossip.bytes_per_link == plain.gossip.bytes_per_link
    diverged = run(shards, small_gossip(rule="Plain", attack="NonFinite"), personal=True)
    isolated = run(trained, small_gossip(rule="Isolated"))
    assert personal_of(personal).alone.executor.x.equal(isolated.parameters)
    assert diverged.round == 1 and diverged.node_model(2).weight.equal(isolated.node_model(2).weight)
    assert "as the shared model has diverged" in str(diverged.outcomes(shards[0])["2"])


@pytest.mark.slow
@pytest.mark.parametrize("finished", [0, 5, 12])
def test_it_resumes_exactly_in_any_phase(finished):
    shards = [classification(50, seed=node) for node in range(4)]
    model = nn.Sequential(nn.Linear(5, 4).requires_grad_(False), nn.BatchNorm1d(4), nn.Dropout(), nn.Linear(4, 3))

    def trainer():
        return tg.Trainer(model, shards, small_gossip(), partial(torch.optim.Adam, lr=0.1), personal=True)

    whole, resumed, file = trainer(), trainer(), io.BytesIO()
    whole.fit(12)
    for _ in range(finished):
        personal_of(whole).finish_a_round()
    torch.save(whole.state_dict(), file)
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for more in (0, 3):
        for each in (whole, resumed):
            each.fit(more)
        assert resumed.outcomes(shards[0]) == whole.outcomes(shards[0])
        for node in range(4):
            torch.testing.assert_close(*(t.node_model(node).state_dict() for t in (whole, resumed)), rtol=0, atol=0)
    twins = personal_of(whole).alone, personal_of(whole).kept
    assert {twin.executor.modules()[0][0].weight.data_ptr() for twin in twins} == {model[0].weight.data_ptr()}
    with pytest.raises(ValueError, match="saved with personal=True"):
        tg.Trainer(model, shards, small_gossip()).load_state_dict(whole.state_dict())


@pytest.mark.parametrize(
    ("target", "outputs", "loss"),
    [
        (lambda x: x[:, :1] * 2, 1, tg.losses.mse),
        (lambda x: (x[:, :3] > 0).long(), 3, tg.losses.binary_cross_entropy),
        (lambda x: (x[:, 0] > 0).float(), 1, nn.BCEWithLogitsLoss()),
        (lambda x: x[:, :2].argmax(1), 2, lambda out, y: nn.functional.multi_margin_loss(out, y)),
    ],
    ids=["regression", "several labels", "one output", "a loss of one's own"],
)
def test_a_site_with_the_opposite_task_leaves_the_shared_model(target, outputs, loss):
    inputs = [torch.randn(150, 5) for _ in range(4)]
    shards = [TensorDataset(x, target(-x if node == 3 else x)) for node, x in enumerate(inputs)]
    trainer = tg.Trainer(nn.Linear(5, outputs), shards, small_gossip(attack=None), SGD, loss, personal=True)
    trainer.fit(40)
    outcome = trainer.outcomes(shards[3], "loss")["3"]
    assert outcome.kept != "shared" and outcome.own <= outcome.alone * 1.1 < outcome.shared
    assert_close(trainer.evaluate(shards[3]).loss[3], outcome.own, 1e-5)
    assert_close(trainer.evaluate(shards[3], shared=True).loss[3], outcome.shared, 1e-5)


def test_validation_is_split_as_fairly_as_the_test_rows():
    data = TensorDataset(torch.randn(200, 2), (torch.arange(200) < 20).long())
    [train], [held] = hold_back([data], range(1), 0)
    assert sorted(train.indices + held.indices) == list(range(200)) and sum(row < 20 for row in held.indices) == 4
    data.together = np.arange(200) // 4
    [train], [held] = hold_back([data], range(1), 0)
    assert not {row // 4 for row in train.indices} & {row // 4 for row in held.indices}
    data.times = np.arange(200)
    assert sorted(hold_back([Subset(data, list(range(100)))], range(1), 0)[1][0].indices) == list(range(80, 100))


def test_a_tiny_shard_keeps_the_shared_model_and_says_why():
    shards = [classification(3, seed=node) for node in range(4)]
    trainer = tg.Trainer(nn.Linear(5, 3), shards, small_gossip(), personal=True)
    trainer.fit(2)
    outcome = trainer.outcomes(classification())["1"]
    assert outcome.kept == "shared" and "too few rows to hold any back" in str(outcome)


def test_a_gap_in_loss_is_weighed_by_its_standard_error():
    gaps, ones = np.array([0.3, -0.1, 0.2, 0.5, 0.1]), np.ones(5)
    errors = gaps.mean() / (gaps.std(ddof=1) / 5**0.5)
    worse, better = Losses(2 * (1 + gaps), 2 * ones, ones), Losses(2 * ones, 2 * ones, ones)
    assert worse.exceeds(better, 0.99 * errors) and not worse.exceeds(better, 1.01 * errors)
    assert Losses(ones * math.nan, ones, ones).exceeds(better, 9) and not better.exceeds(worse, 0)
