"""Chains of linear layers skip vmap, and still equal a loop over separate copies."""

from functools import partial
from unittest import mock

import pytest
import torch
import torch.nn.functional as F
from copies import flat, train_copies
from samples import assert_close, classification, small_gossip
from torch import nn, optim
from torch.optim.optimizer import register_optimizer_step_pre_hook
from torch.utils.data import TensorDataset

import torchgossip as tg

WIDE = 128  # a square layer of this width has its gradient added without being stored
MOMENTUM = partial(optim.SGD, lr=0.1, momentum=0.9, dampening=0.5)


def wide(bias=True, activation=nn.ReLU):
    layers = [nn.Linear(WIDE, WIDE, bias), activation(), nn.Linear(WIDE, WIDE, bias), activation()]
    return nn.Sequential(*layers, nn.Linear(WIDE, 3, bias))


def check(model, optimizer=MOMENTUM, loss=F.cross_entropy, data=None, **options):
    """Returns whether vmap was used."""
    model = model.double()
    shards = tg.partitions.iid(data or classification(shape=(WIDE,), dtype=torch.float64), 4)
    trainer = tg.Trainer(model, shards, small_gossip(), optimizer, loss, 6, executor="vmap", **options)
    with mock.patch("torch.vmap", wraps=torch.vmap) as vmap:
        trainer.fit(3)
    copies = train_copies(trainer, model, shards, 3, optimizer, loss, **options)
    assert_close(trainer.parameters, torch.stack([*map(flat, copies)]), 1e-8)
    assert not trainer.parameters[0].equal(flat(model))
    return vmap.called


@pytest.mark.parametrize(
    "optimizer",
    [
        MOMENTUM,
        partial(optim.SGD, lr=0.1),
        partial(optim.SGD, lr=torch.tensor(0.125), momentum=0.5),
        partial(optim.SGD, lr=0.1, momentum=0.9, nesterov=True),
        partial(MOMENTUM, weight_decay=0.1),
        partial(MOMENTUM, maximize=True),
        partial(optim.Adam, lr=0.01),
        lambda ps: MOMENTUM(ps[1:]),
        lambda ps: MOMENTUM([{"params": [p], "lr": 0.1 / (1 + i), "momentum": i / 10} for i, p in enumerate(ps)]),
    ],
)
def test_optimizers(optimizer):
    assert not check(wide(), optimizer)


@pytest.mark.parametrize(
    "options",
    [{"max_grad_norm": 0.1}, {"local_steps": 2, "scheduler": partial(optim.lr_scheduler.ExponentialLR, gamma=0.5)}],
)
def test_options(options):
    assert not check(wide(), **options)


@pytest.mark.parametrize("bias", [True, False])
@pytest.mark.parametrize("activation", [partial(nn.ReLU, inplace=True), nn.GELU, nn.Tanh, partial(nn.LeakyReLU, 0.3)])
def test_layers(bias, activation):
    assert not check(wide(bias, activation))


def test_images():
    assert not check(tg.models.mlp((2, 8, 8), 3, WIDE), data=classification(shape=(2, 8, 8), dtype=torch.float64))


@pytest.mark.parametrize(
    ("loss", "is_mapped"),
    [
        (partial(tg.losses.auto, weight=None), False),
        (partial(tg.losses.cross_entropy, weight=[1.0, 2.0, 5.0]), True),
        (partial(F.cross_entropy, label_smoothing=0.2), True),
        (partial(F.cross_entropy, reduction="sum"), True),
        (partial(F.cross_entropy, ignore_index=7), True),
        (lambda output, target: F.cross_entropy(output, target)[None] / 2, True),
    ],
)
def test_losses(loss, is_mapped):
    assert check(wide(), loss=loss) == is_mapped


def hooked():
    model = wide()
    model[1].register_forward_hook(lambda module, inputs, output: 2 * output)
    return model


def patched():
    model = wide()
    model[0].forward = torch.sin
    return model


def tied():
    model = wide()
    model[2].weight = model[0].weight
    return model


def repeated():
    model = wide()
    model[3] = model[1]
    return model


def partly_frozen():
    model = wide()
    model[0].bias.requires_grad_(False)
    return model


@pytest.mark.parametrize("make", [hooked, patched, tied, repeated, partly_frozen, lambda: wide(True, nn.PReLU)])
def test_other_chains_run_as_they_are_written(make):
    assert check(make())


def test_a_chain_over_sequences_runs_as_it_is_written():
    assert check(
        wide(), loss=F.mse_loss, data=TensorDataset(torch.randn(24, 2, WIDE).double(), torch.randn(24, 2, 3).double())
    )


def test_hooks_for_all_modules_run():
    with nn.modules.module.register_module_forward_hook(lambda module, inputs, output: output / 2):
        assert check(wide())


def test_hooks_for_all_optimizers_see_every_gradient():
    trainer = tg.Trainer(wide(), tg.partitions.iid(classification(shape=(WIDE,)), 4), small_gossip(), MOMENTUM)
    seen = []

    def note(optimizer, *_):
        seen.extend(parameter.grad is not None for parameter in optimizer.param_groups[0]["params"])

    with register_optimizer_step_pre_hook(note):
        trainer.fit(2)
    assert seen == [True] * 12


def test_a_resumed_run_is_exact():
    model, shards = wide(), tg.partitions.iid(classification(shape=(WIDE,)), 4)
    whole, resumed = (tg.Trainer(model, shards, small_gossip(), MOMENTUM) for _ in range(2))
    whole.fit(2)
    resumed.load_state_dict(whole.state_dict())
    whole.fit(2)
    resumed.fit(2)
    assert resumed.parameters.equal(whole.parameters)
