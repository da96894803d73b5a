"""Any model with any optimizer equals a loop over separate copies."""

from functools import partial

import pytest
import torch
import torch.nn.functional as F
from copies import flat, train_copies
from samples import assert_close, classification, small_gossip
from torch import nn, optim
from torch.utils.data import TensorDataset

import torchgossip as tg

SGD = partial(optim.SGD, lr=0.1, momentum=0.9, weight_decay=0.01)


class Net(nn.Module):
    def __init__(self, forward, **parts):
        super().__init__()
        self.function = forward
        for name, part in parts.items():
            setattr(self, name, part)

    def forward(self, *inputs):
        return self.function(self, *inputs)


def recurrent(kind):
    return Net(lambda m, x: m.head(m.rnn(x)[0][:, -1]), rnn=kind(5, 4, batch_first=True), head=nn.Linear(4, 3))


def embedded(tied=False, **options):
    model = Net(lambda m, x: m.head(m.table(x).mean(1)), table=nn.Embedding(7, 4, **options), head=nn.Linear(4, 7))
    if tied:
        model.head.weight = model.table.weight
    return model


def frozen():
    model = tg.models.mlp((5,), 3, 4)
    model[1].requires_grad_(False)
    return model


def transformer():
    layer = nn.TransformerEncoderLayer(6, 2, 8, dropout=0.0, batch_first=True)
    return Net(lambda m, x: m.head(m.layer(x).mean(1)), layer=layer, head=nn.Linear(6, 3))


def branching():
    return Net(lambda m, x: m.a(x) if x.sum() > 0 else m.b(x), a=nn.Linear(5, 3), b=nn.Linear(5, 3))


def viewing():
    return Net(lambda m, x: m.head(m.conv(x).view(len(x), -1)), conv=nn.Conv2d(2, 3, 3), head=nn.Linear(12, 3))


def normalised():
    return nn.Sequential(nn.Linear(5, 4), nn.BatchNorm1d(4), nn.Tanh(), nn.Linear(4, 3))


# The model, the shape of a sample (None for tokens), and whether vmap can run it.
MODELS = {
    "mlp": (lambda: tg.models.mlp((5,), 3, [4, 4]), (5,), True),
    "cnn": (lambda: tg.models.cnn((2, 4, 4), 3, 2), (2, 4, 4), True),
    "view": (viewing, (2, 4, 4), True),
    "batch norm": (normalised, (5,), True),
    "lstm": (lambda: recurrent(nn.LSTM), (3, 5), False),
    "gru": (lambda: recurrent(nn.GRU), (3, 5), False),
    "transformer": (transformer, (3, 6), True),
    "embedding": (embedded, None, True),
    "padded embedding": (lambda: embedded(padding_idx=0), None, False),
    "tied": (lambda: embedded(tied=True), None, True),
    "frozen": (frozen, (5,), True),
    "unused": (lambda: Net(lambda m, x: m.a(x), a=nn.Linear(5, 3), b=nn.Linear(2, 2)), (5,), True),
    "branching": (branching, (5,), False),
}
OPTIMIZERS = {
    "Adam": partial(optim.Adam, lr=0.01),
    "AdamW": partial(optim.AdamW, lr=0.01, weight_decay=0.1),
    "RMSprop": partial(optim.RMSprop, lr=0.01),
    "groups": lambda ps: optim.SGD([{"params": [p], "lr": 0.1 / p.ndim} for p in ps], lr=1.0),
    "Adafactor": partial(optim.Adafactor, lr=0.01),
    "LBFGS": partial(optim.LBFGS, lr=0.1, max_iter=2),
}


def check(model, data, optimizer=SGD, loss=F.cross_entropy, nodes=4, executor="auto", **options):
    model, shards = model.double(), tg.partitions.iid(data, nodes)
    start = flat(model)
    trainer = tg.Trainer(model, shards, small_gossip(nodes), optimizer, loss, 6, executor=executor, **options)
    trainer.fit(3)
    assert flat(model).equal(start)
    copies = train_copies(trainer, model, shards, 3, optimizer, loss, **options)
    assert_close(trainer.parameters, torch.stack([*map(flat, copies)]), 1e-8)
    assert not trainer.parameters[0].equal(start)
    for node, own in enumerate(copies):
        torch.testing.assert_close(trainer.node_model(node).state_dict(), own.state_dict(), rtol=1e-8, atol=1e-8)
    *inputs, target = data[:]
    assert_close(trainer.evaluate(data).loss, torch.stack([loss(own.eval()(*inputs), target) for own in copies]), 1e-7)
    return trainer, copies


def numbers(shape=(5,)):
    if shape is None:
        return TensorDataset(torch.randint(7, (60, 3)), torch.randint(7, (60,)))
    return classification(shape=shape, dtype=torch.float64)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*performance drop")
@pytest.mark.parametrize(
    ("name", "executor"),
    [(name, e) for name in MODELS for e in ("auto", "loop", "vmap") if e != "vmap" or MODELS[name][2]],
)
def test_models(name, executor):
    make, shape, _ = MODELS[name]
    check(make(), numbers(shape), executor=executor)


@pytest.mark.parametrize("name", ["branching", "padded embedding"])
def test_vmap_refuses_what_it_cannot_run(name):
    make, shape, _ = MODELS[name]
    with pytest.raises(ValueError, match="executor='loop'"):
        check(make(), numbers(shape), executor="vmap")


@pytest.mark.parametrize("executor", ["auto", "loop"])
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_optimizers(name, executor):
    trainer, _ = check(tg.models.mlp((5,), 3, 4), numbers(), OPTIMIZERS[name], executor=executor)
    assert trainer.executor == ("loop" if executor == "loop" or name in ("Adafactor", "LBFGS") else "vmap")


def test_an_optimizers_hooks_run():
    def clamping(parameters):
        optimizer = optim.SGD(parameters, lr=0.1)
        optimizer.register_step_post_hook(lambda *_: [p.data.clamp_(-0.1, 0.1) for p in parameters])
        return optimizer

    check(nn.Linear(5, 3), numbers(), clamping)


@pytest.mark.parametrize("executor", ["vmap", "loop"])
def test_parameters_outside_the_optimizer(executor):
    check(
        tg.models.mlp((5,), 3, 4),
        numbers(),
        lambda ps: optim.SGD(ps[-2:], lr=0.1),
        executor=executor,
        max_grad_norm=0.3,
    )


def test_vmap_refuses_an_optimizer_that_could_couple_the_nodes():
    with pytest.raises(ValueError, match="couple the nodes"):
        check(nn.Linear(5, 3), numbers(), OPTIMIZERS["Adafactor"], executor="vmap")


@pytest.mark.parametrize("executor", ["vmap", "loop"])
@pytest.mark.parametrize(
    "options",
    [
        {"local_steps": 3, "gossip_steps": 2},
        {"gossip_steps": 0},
        {"max_grad_norm": 0.3},
        {"scheduler": partial(optim.lr_scheduler.StepLR, step_size=1, gamma=0.5), "local_steps": 2},
        {"scheduler": partial(tg.schedules.Cosine, horizon=3, warmup=1)},
        {"nodes": 1},
    ],
)
def test_options(options, executor):
    check(tg.models.mlp((5,), 3, 4), numbers(), executor=executor, **options)


@pytest.mark.parametrize("executor", ["vmap", "loop"])
def test_regression_with_two_inputs_and_a_custom_loss(executor):
    data = TensorDataset(*torch.randn(3, 60, 2).double())
    trainer, _ = check(nn.Bilinear(2, 2, 2), data, loss=nn.HuberLoss(), executor=executor)
    assert trainer.evaluate(data).accuracy.isnan().all()


def test_batch_norm_stays_per_node_and_the_mean_model_averages_it():
    trainer, copies = check(normalised(), numbers())
    means, mean_model = torch.stack([own[1].running_mean for own in copies]), trainer.mean_model()
    assert means.std(0).min() > 0
    assert_close(mean_model[1].running_mean, means.mean(0))
    assert_close(flat(mean_model), trainer.parameters.mean(0))
    assert mean_model[1].num_batches_tracked.equal(torch.tensor(3))


def test_frozen_parameters_are_not_gossiped():
    model = frozen()
    trainer, _ = check(model, numbers())
    assert trainer.parameters.shape == (4, 15)
    assert trainer.node_model(2)[1].weight.equal(model[1].weight)


@pytest.mark.slow
def test_a_torchvision_resnet():
    model, shards = tg.models.resnet((1, 8, 8), 3), [classification(4, (1, 8, 8), seed=seed) for seed in (0, 1)]
    trainer = tg.Trainer(model, shards, small_gossip(2), SGD, batch_size=4, gossip_steps=0)
    trainer.fit(1)
    copies = train_copies(trainer, model, shards, 1, SGD, F.cross_entropy, gossip_steps=0)
    assert (trainer.parameters[1] - flat(copies[1])).norm() < 0.02 * (flat(model) - flat(copies[1])).norm()
