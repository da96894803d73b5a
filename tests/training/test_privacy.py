"""Private steps against Opacus, their noise, and their account against a second accountant."""

import copy
import math
from functools import partial

import numpy as np
import pytest
import scipy.stats
import tiny_models
import torch
import torch.nn.functional as F
from samples import classification
from torch import nn
from torch.utils.data import TensorDataset

import torchgossip as tg
from torchgossip.support import layout
from torchgossip.training import privacy
from torchgossip.training.privacy import _accounting, _clipping
from torchgossip.training.trainer import local_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:opacus", "ignore:Full backward hook")
SGD = partial(torch.optim.SGD, lr=1.0)


def alone(model, data, clip=1.0, epsilon=3.0, steps=10, optimizer=SGD, batch_size=16, **more):
    gossip = tg.Gossip(tg.Network(tg.topologies.complete(1)), tg.rules.Isolated())
    budget = tg.Privacy(epsilon, steps, clip=clip)
    return tg.Trainer(model, [data], gossip, optimizer, batch_size=batch_size, privacy=budget, **more)


def account_of(trainer):
    return local_of(trainer).accounts[0]


def move(trainer):
    before = trainer.parameters.clone()
    trainer.fit(1)
    return (before - trainer.parameters)[0]


def lora():
    tiny_models.tokenizer()
    tiny_models.model("BertModel", **tiny_models.TEXT, hidden_dropout_prob=0, attention_probs_dropout_prob=0)
    tiny_models.notes()
    pretrained = tg.models.Pretrained("base", lora=2)
    data = pretrained.prepare(*tg.data.table("notes.csv", "topic", text="note"))[0]
    model = pretrained.model(3)
    for parameter in layout.trainable(model).values():
        parameter.data.normal_(std=0.3)
    return model, data, pretrained.collate_fn


def cnn():
    layers = (
        nn.Conv2d(2, 4, 3),
        nn.GroupNorm(2, 4),
        nn.ReLU(),
        nn.Conv2d(4, 3, 2, stride=2),
        nn.Flatten(),
        nn.Linear(27, 3),
    )
    return nn.Sequential(*layers), classification(shape=(2, 8, 8)), None


MODELS = {
    "mlp": lambda: (tg.models.mlp([5], 3, [7, 6]), classification(), None),
    "cnn": cnn,
    "our cnn": lambda: (tg.models.cnn([2, 8, 8], 3, [3, 4]), classification(shape=(2, 8, 8)), None),
    "lora": lora,
}


@pytest.mark.parametrize("by_layers", [True, False])
@pytest.mark.parametrize("name", [*list(MODELS)[:-1], pytest.param("lora", marks=pytest.mark.slow)])
def test_with_the_noise_fixed_steps_equal_those_of_opacus(here, monkeypatch, name, by_layers):
    from opacus import GradSampleModule, optimizers

    monkeypatch.setattr(_clipping, "_HELD", 200)
    model, data, collate = MODELS[name]()
    make, clip = partial(torch.optim.SGD, lr=0.5, momentum=0.9), 1.5
    trainer = alone(model, data, clip, optimizer=make, batch_size=8, collate_fn=collate)
    assert local_of(trainer).executor._by_layers
    local_of(trainer).executor._by_layers, account = by_layers, account_of(trainer)

    theirs = GradSampleModule(copy.deepcopy(model))
    parameters = [p for p in theirs.parameters() if p.requires_grad]
    optimizer = optimizers.DPOptimizer(
        make(parameters), noise_multiplier=account.noise, max_grad_norm=clip, expected_batch_size=8
    )
    clipped = []
    for step in range(3):
        noise = iter(
            account.stream.normal(trainer.parameters.shape[1], "noise", step).split([p.numel() for p in parameters])
        )
        fixed = lambda std, reference, noise=noise, **_: std * next(noise).view_as(reference)  # noqa: E731
        monkeypatch.setattr(optimizers.optimizer, "_generate_noise", fixed)
        batch = (collate or torch.utils.data.default_collate)(
            [data[i] for i in account.stream.batch(len(data), 8 / len(data), step)]
        )
        optimizer.zero_grad()
        (theirs(**batch).loss if collate else F.cross_entropy(theirs(batch[0]), batch[1])).backward()
        clipped += (torch.cat([p.grad_sample.flatten(1) for p in parameters], 1).norm(dim=1) > clip).tolist()
        optimizer.step()
        trainer.fit(1)
        torch.testing.assert_close(trainer.parameters[0], layout.flatten(theirs), atol=2e-5, rtol=1e-4)
    assert any(clipped)


class Mixing(nn.Linear):
    def forward(self, x):
        return super().forward(x - x.mean(0))


class Borrowing(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.last = nn.Linear(5, 5), nn.Linear(5, 3)

    def forward(self, x):
        return self.last(self.first(x) @ self.first.weight)


class Centring(Borrowing):
    def forward(self, x):
        x = self.first(x)
        return self.last(x + x.mean(0))


class Twice(Borrowing):
    def forward(self, x):
        return self.last(self.first(self.first(x).relu_()))


@pytest.mark.parametrize("value", [1e4, 1e25, math.inf, math.nan])
@pytest.mark.parametrize("make", [partial(tg.models.mlp, [5], 3), partial(Mixing, 5, 3), Borrowing, Centring, Twice])
def test_one_extreme_row_moves_a_step_by_no_more_than_the_clip(monkeypatch, make, value):
    model, (x, y) = make(), classification().tensors
    x[40], moves = value * x[40], []
    for rows in ([*range(20)], [*range(10), 40, *range(10, 20)]):
        monkeypatch.setattr(privacy.Stream, "batch", lambda *_, rows=rows: torch.tensor(rows))
        trainer = alone(model, TensorDataset(x, y), clip=0.3)
        moves.append(16 * move(trainer))
        assert local_of(trainer).executor._by_layers == (type(model) in (nn.Sequential, Twice))
    assert not trainer.diverged and (moves[0] - moves[1]).norm() <= 0.3 * 1.0001


@pytest.mark.parametrize("stream", [privacy.Stream(0, 0), privacy.SecretStream()])
def test_the_noise_that_reaches_the_weights_and_the_batches(stream):
    """The inputs are 0, so the weights get noise alone. Most batches are empty."""
    data = TensorDataset(torch.zeros(50, 20_000), torch.zeros(50, dtype=torch.long))
    trainer = alone(nn.Linear(20_000, 2, bias=False), data, clip=0.7, batch_size=1)
    account_of(trainer).stream = stream
    moves = torch.stack([move(trainer) for _ in range(6)]) / (0.7 * trainer.spent["noise_multiplier"])
    assert moves.std(1).sub(1).abs().max() < 0.03 and (torch.corrcoef(moves) - torch.eye(6)).abs().max() < 0.04
    assert scipy.stats.kstest(moves.flatten(), "norm").statistic < 0.007

    taken = np.array([np.isin(range(200), stream.batch(200, 0.1, step)) for step in range(2000)])
    assert (
        abs(taken.mean() - 0.1) < 0.004
        and np.ptp(taken.mean(0)) < 0.08
        and taken.sum(1).var() == pytest.approx(18, rel=0.25)
    )
    assert stream.normal(8, "noise").equal(stream.normal(8, "noise")) == stream.is_seeded


@pytest.mark.slow
@pytest.mark.parametrize(
    ("epsilon", "size", "batch", "steps"), [(3, 15_000, 256, 300), (0.5, 400, 64, 50), (8, 10**5, 64, 5000)]
)
def test_epsilon_agrees_with_opacus(epsilon, size, batch, steps):
    from opacus.accountants import PRVAccountant

    account = privacy.Account.open(tg.Privacy(epsilon, steps), privacy.Stream(0, 0), size, batch, None, ())
    assert account.spent()["epsilon"] == 0 and account.delta == min(1e-5, 0.1 / size)
    for account.steps in (steps // 3, steps):
        theirs = PRVAccountant()
        theirs.history = [(account.noise, batch / size, account.steps)]
        wanted = theirs.get_epsilon(account.delta, eps_error=0.01)
        assert wanted - 0.021 <= account.spent()["epsilon"] <= 1.02 * wanted
        assert account.spent()["epsilon"] <= account.spent(exactly=False)["epsilon"] <= epsilon
    assert account.spent()["epsilon"] > 0.99 * epsilon


def test_without_sampling_epsilon_is_that_of_one_gaussian():
    events = ((1.0, 6.0, 10), (1.0, 20.0, 1))
    epsilon, mu = _accounting.epsilon_of(events, 1e-5, 3), math.sqrt(10 / 36 + 1 / 400)
    delta = scipy.stats.norm.cdf(mu / 2 - epsilon / mu) - math.exp(epsilon) * scipy.stats.norm.cdf(
        -mu / 2 - epsilon / mu
    )
    assert 0.98e-5 < delta <= 1e-5


@pytest.mark.parametrize("epsilon", [0.01, 50, 1e6])
def test_any_budget_is_kept(epsilon):
    trainer = alone(nn.Linear(5, 3), classification(), epsilon=epsilon, steps=4)
    trainer.fit(4)
    assert 0 < trainer.spent["epsilon"] <= epsilon


def test_a_step_beyond_the_budget_is_refused_and_a_resume_is_exact():
    make = partial(alone, nn.Linear(5, 3), classification(), steps=7, local_steps=2, loss=tg.losses.logit_adjusted)
    whole, first, second = make(), make(), make()
    whole.fit(3), first.fit(1)
    second.load_state_dict(first.state_dict())
    second.fit(2)
    assert second.parameters.equal(whole.parameters) and second.spent == whole.spent
    with pytest.raises(ValueError, match="is for 7 steps, and 6 are spent"):
        second.fit(1)
    assert second.parameters.equal(whole.parameters)


def test_the_adjusted_loss_pays_for_its_frequencies_and_personal_models_take_no_noise():
    data, model = classification(600), nn.Linear(5, 3)
    plain, paying = (
        alone(model, data, loss=loss, personal=True) for loss in (F.cross_entropy, tg.losses.logit_adjusted)
    )
    assert plain.spent["epsilon"] == 0 < paying.spent["epsilon"]
    assert plain.spent["noise_multiplier"] < paying.spent["noise_multiplier"]
    local = local_of(paying)
    exact = torch.stack([y for _, y in local.shards[0]]).bincount() / 480
    assert (
        local.twin().recipe.frequencies[0].allclose(exact)
        and 1e-4 < (local.recipe.frequencies - exact).abs().max() < 0.1
    )
    paying.fit(10)
    assert len(paying.outcomes(data)) == 1 and account_of(paying).steps == 10


@pytest.mark.parametrize("optimizer", [torch.optim.AdamW, torch.optim.LBFGS, torch.optim.Adafactor])
def test_any_optimizer_and_each_node_its_own_budget(optimizer):
    gossip = tg.Gossip(tg.Network(tg.topologies.complete(3)), tg.rules.Isolated())
    make = partial(
        tg.Trainer, nn.Linear(5, 3), [classification()] * 3, gossip, partial(optimizer, lr=0.01), executor="loop"
    )
    mixed, plain = make(privacy=[tg.Privacy(1, 3), None, tg.Privacy(2, 3)]), make()
    mixed.fit(3), plain.fit(3)
    assert [a.equal(b) for a, b in zip(mixed.parameters, plain.parameters, strict=True)] == [False, True, False]
    assert mixed.spent["epsilon"] == pytest.approx(2, rel=0.01) and plain.spent is None and not mixed.diverged


def test_class_weights_count():
    data, model = classification(), nn.Linear(5, 3)
    moves = [
        move(alone(model, data, 100.0, loss=partial(tg.losses.cross_entropy, weight=w)))
        for w in ([1, 1, 1], None, [0, 0, 3])
    ]
    assert moves[0].allclose(moves[1], atol=1e-4) and (moves[2] - moves[1]).norm() > 0.05


def test_what_reads_the_rows_beside_the_account_is_refused():
    for layer in (nn.BatchNorm1d(5), nn.BatchNorm1d(5, track_running_stats=False)):
        with pytest.raises(ValueError, match="statistics of its batches, in 0"):
            alone(nn.Sequential(layer, nn.Linear(5, 3)), classification())
    frozen = nn.Sequential(nn.BatchNorm1d(5), nn.Linear(5, 3))
    frozen[0].eval()
    alone(frozen, classification()).fit(1)
    gossip = tg.Gossip(tg.Network(tg.topologies.complete(4), 1), tg.rules.UBAR())
    with pytest.raises(ValueError, match="compares losses"):
        tg.Trainer(nn.Linear(5, 3), [classification()] * 4, gossip, privacy=tg.Privacy(3, 5)).fit(1)


@pytest.mark.slow
def test_the_leak_of_a_task_that_overfits_falls_to_near_chance():
    shards, test = [classification(150, (100,), 2, seed) for seed in range(4)], classification(300, (100,), 2, 9)
    audit = partial(
        tg.audit, tg.models.mlp([100], 2), shards, test, tg.Network(tg.topologies.complete(4), 1), quick=True
    )
    audit = partial(audit, rules=[tg.rules.BoxedMean()], rounds=15, local_steps=2)
    open, private = audit(), audit(privacy=tg.Privacy(1, 30))
    leaks = [result.rules["BoxedMean"].leak for result in (open, private)]
    assert leaks[0]["auroc"] > 0.75 and leaks[1]["auroc"] < 0.57 and 0.52 < leaks[1]["chance"] < 0.55
    assert "The leak: with BoxedMean" in str(open) and "takes no noise" in str(private)
    assert private.isolated == open.isolated and private.privacy["epsilon"] <= 1


def test_a_nodes_classes_alone_are_no_leak():
    from torchgossip.training.trainer import listen_in

    x, y = classification(20_000, (2,)).tensors
    shards = [TensorDataset((x + y[:, None])[y != k][:6000], y[y != k][:6000]) for k in range(3)]
    trainer = tg.Trainer(nn.Linear(2, 3), shards, tg.Gossip(tg.Network(tg.topologies.complete(3)), tg.rules.Plain()))
    leak = listen_in(trainer, TensorDataset((x + y[:, None])[-900:], y[-900:]), 20)
    trainer.fit(20)
    assert abs(leak.summary()["leak"]["auroc"] - 0.5) < 0.04
