import io
import math
import random
from functools import partial

import numpy as np
import pytest
import torch
from samples import assert_close, classification, small_gossip
from torch import nn
from torch.utils.data import Dataset, TensorDataset

import torchgossip as tg
from torchgossip.training import sampler as sampling

DATA = classification()
SHARDS = tg.partitions.iid(DATA, 4)


def make(model=None, shards=SHARDS, gossip=None, **options):
    torch.manual_seed(0)
    return tg.Trainer(model or nn.Linear(5, 3), shards, gossip or small_gossip(len(shards)), **options)


def with_dropout():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(5, 16), nn.Dropout(), nn.Linear(16, 3))


class Noisy(Dataset):
    def __init__(self):
        self.draws = []

    def __len__(self):
        return 1

    def __getitem__(self, index):
        self.draws.append(random.random() + np.random.rand() + torch.rand(()).item())
        return torch.full((5,), self.draws[-1]), 0


def test_the_seed_alone_decides():
    def result(seed, disturbance):
        trainer = make(with_dropout(), [Noisy()] * 4, seed=seed)
        for module in (random, np.random):
            module.seed(disturbance)
        torch.manual_seed(disturbance)
        state = torch.get_rng_state()
        trainer.fit(2)
        trainer.evaluate(DATA, disturbance)
        trainer.fit(1)
        assert torch.get_rng_state().equal(state)
        return trainer.parameters

    assert result(0, 10).equal(result(0, 20))
    assert not result(0, 10).equal(result(1, 10))


def test_random_transforms_differ_between_nodes_and_steps():
    data = Noisy()
    trainer = make(shards=[data] * 4, batch_size=2)
    data.draws.clear()
    trainer.fit(3)
    assert len(set(data.draws)) == 4 * 2 * 3


@pytest.mark.parametrize("executor", ["auto", "vmap"])
def test_dropout_differs_between_nodes_and_evaluation_repeats(executor):
    trainer = make(with_dropout(), [classification(1)] * 4, gossip_steps=0, executor=executor)
    trainer.fit(1)
    assert trainer.executor == ("loop" if executor == "auto" else "vmap")
    assert len(trainer.parameters.unique(dim=0)) == 4
    assert trainer.evaluate(DATA).loss.equal(trainer.evaluate(DATA).loss)


def test_tiny_shards_train_in_shuffled_epochs():
    sizes = (1, 3, 60)
    trainer = make(shards=[classification(size, seed=size) for size in sizes], batch_size=32, gossip_steps=0)
    start = trainer.parameters.clone()
    trainer.fit(2)
    assert (trainer.parameters != start).any(1).all()
    chains = torch.cat([trainer.batch_indices(step) for step in range(360)], 1)
    for size, chain in zip(sizes, chains, strict=True):
        epochs = chain.view(-1, size)
        assert (epochs.sort().values == torch.arange(size)).all()
    assert len(epochs.unique(dim=0)) == len(epochs)


def test_the_way_of_shuffling_does_not_change_the_batches(monkeypatch):
    def batches(long_epoch):
        monkeypatch.setattr(sampling, "_LONG_EPOCH", long_epoch)
        trainer = make(shards=[classification(size) for size in (1, 40, 300)], batch_size=32)
        return torch.stack([trainer.batch_indices(step) for step in range(0, 400, 7)])

    assert batches(0).equal(batches(10**9))


def test_the_record_describes_the_gossip_phase():
    trainer, silent, records = make(), make(gossip_steps=0), []
    trainer.fit(1, [lambda _, record: records.append(record)])
    silent.fit(1)
    (record,), before, after = records, silent.parameters.double(), trainer.parameters.double()
    start = (before - before.mean(0)).square().sum()
    assert_close(record.contraction, (after - before.mean(0)).square().sum() / start, 1e-5)
    assert_close(record.variance, (after - after.mean(0)).square().sum() / start, 1e-5)
    assert_close(record.distance, (after - after.mean(0)).square().sum(1).mean().sqrt(), 1e-5)
    assert (record.round, record.learning_rate) == (1, 0.1)


def test_the_gcr_gets_a_new_budget_in_each_phase():
    trainer = make(shards=tg.partitions.iid(DATA, 10), gossip=small_gossip(10, "GCR"))
    trainer.fit(100)
    assert trainer.step().threshold > 0


def test_accuracy_and_custom_metrics():
    trainer = make(metrics={"spread": lambda output, target: output.std()})
    trainer.fit(3)
    (x, y), scores = DATA.tensors, trainer.evaluate(DATA, batch_size=7)
    with torch.no_grad():
        outputs = [trainer.node_model(node)(x) for node in range(4)]
    assert_close(scores.accuracy, [(output.argmax(1) == y).double().mean() for output in outputs])
    assert_close(scores.loss, [nn.functional.cross_entropy(output, y) for output in outputs], 1e-6)
    assert_close(scores.metrics["spread"], [output.std() for output in outputs], 1e-6)


def test_divergence_ends_fit():
    trainer = make(gossip=small_gossip(rule="Plain", attack="NonFinite"))
    trainer.fit(10)
    assert (trainer.diverged, trainer.round) == (True, 1)
    assert trainer.evaluate(DATA).accuracy.tolist() == [0] * 4


@pytest.mark.parametrize("executor", ["vmap", "loop"])
def test_state_dict_continues_exactly(executor):
    def fresh():
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(5, 8), nn.BatchNorm1d(8), nn.Dropout(), nn.Linear(8, 3))
        options = {"optimizer": torch.optim.Adam, "scheduler": partial(tg.schedules.Linear, horizon=6)}
        return make(model, gossip=small_gossip(attack="Gaussian"), executor=executor, **options)

    first, second, file = fresh(), fresh(), io.BytesIO()
    first.fit(3)
    torch.save(first.state_dict(), file)
    second.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    first.fit(3)
    second.fit(3)
    torch.testing.assert_close(second.node_model(1).state_dict(), first.node_model(1).state_dict(), rtol=0, atol=0)


def test_schedules_warm_up_fall_and_stay():
    trainer = make(scheduler=partial(tg.schedules.Cosine, horizon=5, warmup=1, final=0))
    half = 0.05 * math.cos(math.pi / 4)
    assert [trainer.step().learning_rate for _ in range(7)] == pytest.approx(
        [0.05, 0.1, 0.05 + half, 0.05, 0.05 - half, 0, 0]
    )


@pytest.mark.parametrize("executor", ["vmap", "loop"])
def test_a_tensor_learning_rate_is_not_shared_between_nodes(executor):
    optimizer, scheduler = (
        partial(torch.optim.SGD, lr=torch.tensor(0.1)),
        partial(torch.optim.lr_scheduler.ExponentialLR, gamma=0.5),
    )
    trainer = make(optimizer=optimizer, scheduler=scheduler, executor=executor)
    assert [trainer.step().learning_rate for _ in range(3)] == pytest.approx([0.1, 0.05, 0.025])


def test_shards_whose_samples_differ_in_length():
    model = nn.Sequential(nn.AdaptiveAvgPool1d(1), nn.Flatten(), nn.Linear(5, 3))
    assert math.isfinite(make(model, [classification(8, (5, 3 + i)) for i in range(4)]).step().loss)


def test_padded_sequences():
    def loss(output, target):
        return nn.functional.cross_entropy(output.mT, target)

    tokens = torch.randint(5, (12, 5))
    padded = tokens.where(torch.arange(5) < torch.arange(12)[:, None] // 2, -100)
    data, square = TensorDataset(tokens[:, :4], padded[:, :4]), TensorDataset(tokens, padded)
    trainer = make(
        nn.Embedding.from_pretrained(torch.eye(5) + 0.1 * torch.rand(5, 5), freeze=False), [data] * 4, loss=loss
    )
    assert_close(trainer.evaluate(data, batch_size=2).loss, trainer.evaluate(data).loss, 1e-6)
    assert trainer.evaluate(data, batch_size=2).accuracy.tolist() == [1] * 4
    with pytest.warns(UserWarning, match="classes from their positions"):
        assert trainer.evaluate(square).accuracy.isnan().all()


def test_lazy_layers_and_a_collate_function():
    sequences = [(torch.randn(length, 5), length % 3) for length in range(1, 9)]

    def pool(samples):
        return torch.stack([x.mean(0) for x, _ in samples]), torch.tensor([y for _, y in samples])

    trainer = make(nn.LazyLinear(3), [sequences] * 4, collate_fn=pool)
    before = trainer.evaluate(sequences).loss
    trainer.fit(10)
    assert (trainer.evaluate(sequences).loss < before).all()


def test_mse_never_broadcasts():
    assert tg.losses.auto(torch.tensor([[1.0], [2.0]]), torch.tensor([1.0, 2.0])) == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"shards": [DATA, DATA, TensorDataset(torch.zeros(0, 5), torch.zeros(0))]}, "node 2 is empty"),
        ({"shards": SHARDS[:3], "gossip": small_gossip()}, "3 shards for 4 nodes"),
        ({"model": nn.Linear(4, 3)}, "do not fit"),
        ({"model": nn.Linear(5, 3).requires_grad_(False)}, "no trainable"),
        ({"optimizer": torch.optim.SGD(nn.Linear(1, 1).parameters())}, "partial"),
        ({"loss": nn.CrossEntropyLoss(reduction="none")}, "one differentiable number"),
        ({"loss": nn.CrossEntropyLoss}, r"CrossEntropyLoss\(\)"),
        ({"batch_size": 0}, "batch_size"),
        ({"batch_size": 10**12}, "GiB"),
        ({"scheduler": torch.optim.lr_scheduler.ReduceLROnPlateau}, "validation"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make(**arguments)
