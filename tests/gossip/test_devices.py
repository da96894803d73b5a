"""On a second device, with or without `torch.set_default_device`, everything gives what it gives on the CPU."""

import io
import threading
from functools import partial

import pytest
import torch
import torch.nn.functional as F
from devices import CPU, DEVICE, second_device
from samples import (
    ADAPTIVE_ATTACKS,
    AIMED_ATTACKS,
    ATTACKS,
    LASTING_ATTACKS,
    RULES,
    assert_close,
    classification,
    make_attack,
    make_rule,
)
from torch import nn
from torch.utils.data import TensorDataset

import torchgossip as tg

DATA = classification(24, dtype=torch.float64)
WEIGHT = torch.tensor([1.0, 2.0, 5.0])


def make(device, rule=tg.rules.LocalClipping, attack=tg.attacks.ALIE, data=DATA, model=None, gossip=None, **options):
    torch.manual_seed(0)
    with CPU:
        model = (model() if model else nn.Linear(5, 3)).double()
    network = tg.Network(tg.topologies.complete(6), byzantine=1)
    gossip = tg.Gossip(network, rule(), attack(), **gossip or {})
    return tg.Trainer(model.to(device), tg.partitions.dirichlet(data, 6), gossip, batch_size=4, **options)


def check(default=True, evaluated=None, **settings):
    """A round on the CPU, one on the device and one more after a resume there equal three on the CPU."""
    expected = make(CPU, **settings)
    expected.fit(1)
    state = expected.state_dict()
    expected.fit(2)
    with second_device(default):
        trainer = make(DEVICE, **settings)
        for _ in range(2):
            torch.save(state, file := io.BytesIO())
            trainer.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
            trainer.step()
            state = trainer.state_dict()
        assert trainer.parameters.device == DEVICE
        scores = [vars(score(evaluated)) for score in (trainer.evaluate, trainer.evaluate_mean_model) if evaluated]
    assert_close(state["nodes"]["parameters"], expected.parameters, 1e-6)
    if evaluated:
        wanted = [vars(expected.evaluate(evaluated)), vars(expected.evaluate_mean_model(evaluated))]
        torch.testing.assert_close(scores, wanted)


def test_the_device_is_as_strict_as_a_gpu():
    with second_device():
        here, there = torch.arange(3), torch.tensor([2, 1, 0], device=DEVICE)
        assert (there[here] + here[1]).cpu().tolist() == [3, 2, 1]
        for mistake in (
            lambda: here + there,
            lambda: here[there],
            lambda: there.index_select(0, here),
            lambda: torch.rand(2, device=DEVICE, generator=torch.Generator()),
            there.numpy,
        ):
            with pytest.raises((RuntimeError, TypeError), match="device"):
                mistake()


@pytest.mark.slow
@pytest.mark.parametrize("name", RULES)
def test_every_rule(name):
    check(rule=partial(make_rule, name), attack=partial(tg.attacks.ALIE, scale=2.0))


@pytest.mark.parametrize("name", [*ATTACKS, *ADAPTIVE_ATTACKS, *AIMED_ATTACKS, *LASTING_ATTACKS])
def test_every_attack(name):
    check(attack=partial(make_attack, name))


@pytest.mark.parametrize(
    "settings",
    [
        {"gossip": {"kernel": "sparse", "link_loss": 0.2}},
        {"rule": tg.rules.Krum, "attack": tg.attacks.Dissensus},
        {"rule": tg.rules.Median, "attack": tg.attacks.FOE},
    ],
)
def test_other_paths_of_a_round(settings):
    check(**settings)


class Lagging(tg.attacks.Attack):
    def direction(self, view):
        view.state["sum"] = view.state.get("sum", torch.zeros_like(view.mean)) + view.mean
        return view.state["sum"]


class Wary(tg.rules.Rule):
    def gains(self, edges):
        edges.memory["typical"] = edges.memory.get("typical", torch.zeros_like(edges.norms)) / 2 + edges.norms
        return 1 / (1 + edges.memory["typical"])


@pytest.mark.parametrize("default", [False, True])
def test_what_plug_ins_remember_follows_the_device(default):
    check(default, rule=Wary, attack=partial(Lagging, scale=1.0))


class Weighted(nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = WEIGHT.double()  # no buffer, so `.to` would leave it

    def forward(self, output, target):
        return F.cross_entropy(output, target, self.weight)


@pytest.mark.parametrize(
    ("executor", "default", "loss"),
    [
        ("vmap", False, nn.CrossEntropyLoss(WEIGHT)),
        ("loop", True, partial(F.cross_entropy, weight=WEIGHT)),
        ("loop", False, Weighted()),
        ("vmap", True, partial(tg.losses.logit_adjusted, weight=[1, 2, 5])),
    ],
)
def test_executors_with_class_weights_buffers_and_optimizer_state(executor, default, loss):
    check(
        default,
        DATA,
        model=lambda: nn.Sequential(nn.Linear(5, 3, bias=False), nn.BatchNorm1d(3)),
        attack=lambda: None,
        executor=executor,
        loss=loss,
        optimizer=torch.optim.Adam,
        scheduler=partial(tg.schedules.Cosine, horizon=5),
        max_grad_norm=1.0,
        metrics={"weighted": Weighted()},
    )
    assert getattr(loss, "weight", WEIGHT).device == CPU


def test_dicts_with_text_labels():
    data = [{"x": x, "label": "abc"[y]} for x, y in DATA]
    check(evaluated=data, data=data, attack=lambda: None)


def test_data_and_averaging_under_the_default_device():
    def averaged():
        gossip = tg.Gossip(tg.Network(tg.topologies.complete(6), 1), tg.rules.GCR(), tg.attacks.ALIE())
        return tg.average(tg.data.two_clusters(6, 2).to(torch.get_default_device()), gossip, 2).x.cpu()

    trainer = make(CPU)
    with second_device(default=True):
        x, moved = averaged(), TensorDataset(*(tensor.to(DEVICE) for tensor in DATA.tensors))
        scores = make(DEVICE, data=moved).evaluate(moved)
    assert_close(x, averaged())
    assert_close(scores.loss, trainer.evaluate(DATA).loss)


def test_a_default_that_was_set_back_is_the_cpu(monkeypatch):
    monkeypatch.setattr(torch, "_GLOBAL_DEVICE_CONTEXT", threading.local())
    torch.set_default_device(None)
    trainer = make(CPU)
    trainer.fit(1)
    assert trainer.parameters.device == CPU
