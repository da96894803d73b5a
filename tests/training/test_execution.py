"""Autocast, bf16, compilation, and a change of executor."""

import copy
import shutil
from functools import partial
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F
from copies import flat
from samples import assert_close, classification, small_gossip
from torch import nn, optim

import torchgossip as tg
from torchgossip.training.steps.vmap import ELEMENTWISE

DATA = classification()
SHARDS = tg.partitions.iid(DATA, 4)
EXECUTORS = ["vmap", "loop"]


def mlp():
    torch.manual_seed(0)
    return tg.models.mlp((5,), 3, 8)


def make(model, executor, gossip_steps=1, **options):
    return tg.Trainer(model, SHARDS, small_gossip(), executor=executor, gossip_steps=gossip_steps, **options)


def in_bf16(model, x):
    with torch.autocast("cpu", torch.bfloat16):
        return model(x).float()


@pytest.mark.parametrize("executor", EXECUTORS)
@pytest.mark.parametrize("by_user", [True, False])
def test_half_precision_steps_equal_a_plain_mixed_precision_loop(executor, by_user):
    options = {"optimizer": partial(optim.SGD, lr=1.0), "gossip_steps": 0}
    with torch.autocast("cpu", torch.bfloat16, enabled=by_user):
        trainer = make(mlp(), executor, precision="float32" if by_user else "bf16", **options)
        trainer.evaluate(DATA)
        trainer.fit(4)
        scores = trainer.evaluate(DATA)
    own, (x, y) = mlp(), DATA[SHARDS[1].indices]
    optimizer = optim.SGD(own.parameters(), lr=1.0)
    for step in range(4):
        rows = trainer.batch_indices(step)[1]
        optimizer.zero_grad()
        F.cross_entropy(in_bf16(own, x[rows]), y[rows]).backward()
        optimizer.step()
    assert trainer.parameters.dtype == torch.float32
    assert (trainer.parameters[1] - flat(own)).norm() < 0.05 * (flat(mlp()) - flat(own)).norm()
    exact = make(mlp(), executor, **options)
    exact.fit(4)
    assert (trainer.parameters - exact.parameters).abs().max() > 1e-4
    model, (x, y) = trainer.node_model(1), DATA[:]
    expected = F.cross_entropy(in_bf16(model, x) if by_user else model(x), y).detach()
    assert_close(scores.loss[1], expected, 2e-3 if by_user else 1e-6)


def test_autocast_reaches_neither_the_optimizer_nor_later_rounds():
    modes = []

    def watching(parameters):
        optimizer = optim.SGD(parameters, lr=0.1)
        optimizer.register_step_pre_hook(lambda *_: modes.append(torch.is_autocast_enabled("cpu")))
        return optimizer

    with torch.autocast("cpu", torch.bfloat16):
        trainer = make(mlp(), "loop", optimizer=watching)
        make(mlp(), "loop", optimizer=watching).fit(1)
        assert torch.is_autocast_enabled("cpu")
    plain = make(mlp(), "loop")
    assert trainer.step() == plain.step()
    assert modes and not any(modes)


def test_bf16_needs_float32_parameters():
    with pytest.raises(ValueError, match="needs float32 parameters"):
        make(mlp().double(), "loop", precision="bf16")


@pytest.mark.parametrize("executor", EXECUTORS)
def test_compiled_once_for_all_nodes_and_rounds(monkeypatch, executor):
    graphs = []
    torch.compiler.reset()
    monkeypatch.setattr(torch, "compile", partial(torch.compile, backend=lambda g, _: graphs.append(g) or g.forward))
    fast, plain = (make(mlp(), executor, compile=flag, loss=tg.losses.logit_adjusted) for flag in (True, False))
    for trainer in (fast, plain):
        trainer.fit(3)
        trainer.evaluate(DATA)
    assert len(graphs) == 1
    assert_close(fast.parameters, plain.parameters, 1e-6)


def test_a_compiled_model_keeps_its_backend_and_has_plain_keys():
    def failing(*_):
        raise OSError("no C++ compiler")

    torch.compiler.reset()
    trainer = make(torch.compile(mlp(), backend=failing), "loop")
    assert list(trainer.mean_model().state_dict()) == trainer.state_dict()["keys"] == list(mlp().state_dict())
    with pytest.raises(ValueError, match=r"no C\+\+ compiler.*compile=false"):
        trainer.fit(1)
    earlier = make(mlp(), "loop").state_dict()
    trainer.load_state_dict(earlier | {"layout": {f"_orig_mod.{k}": v for k, v in earlier["layout"].items()}})


class Scaled(nn.Sequential):
    def __init__(self):
        super().__init__(nn.Linear(5, 4, bias=False), nn.BatchNorm1d(4), nn.Linear(4, 3))
        self.scale, self.unused = nn.Parameter(torch.ones(())), nn.Parameter(torch.ones(2))

    def forward(self, x):
        return self.scale * super().forward(x)


@pytest.mark.parametrize("order", [EXECUTORS, EXECUTORS[::-1]])
@pytest.mark.parametrize(
    "optimizer", [partial(optim.SGD, lr=0.1, momentum=0.9), partial(optim.Adam, fused=True), *ELEMENTWISE[2:]]
)
def test_a_run_continues_on_the_other_executor(optimizer, order):
    model = Scaled().double()
    scheduler = partial(optim.lr_scheduler.StepLR, step_size=3, gamma=0.5)
    first, second = (make(model, executor, optimizer=optimizer, scheduler=scheduler) for executor in order)
    first.fit(2)
    state = first.state_dict()
    untouched = copy.deepcopy(state)
    second.load_state_dict(state)
    first.fit(2)
    second.fit(2)
    torch.testing.assert_close(second.node_model(2).state_dict(), first.node_model(2).state_dict())
    assert repr(state) == repr(untouched)


def test_vmap_refuses_nodes_that_have_taken_different_steps():
    loop, stacked = (make(mlp(), executor, optimizer=optim.Adam) for executor in ("loop", "vmap"))
    loop.fit(1)
    state = loop.state_dict()
    state["optimizer"]["nodes"]["optimizer"][2]["state"][0]["step"] += 1
    with pytest.raises(ValueError, match="different steps"):
        stacked.load_state_dict(state)


def test_a_released_checkpoint_changes_its_executor(cli):
    stored = Path(__file__).parents[1] / "stored_runs/format_1/vmap"
    line = (stored / "command.txt").read_text()
    for executor in EXECUTORS:
        shutil.copytree(stored, executor)
        cli(f"{line} rounds=5 executor={executor} hydra.run.dir={executor}")
    assert_close(tg.load_run("loop").parameters, tg.load_run("vmap").parameters, 1e-5)
