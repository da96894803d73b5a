"""Models that bring their own loss, hooks and other things that copies could lose."""

import copy
import warnings
from functools import partial

import pytest
import torch
import torch.nn.functional as F
from copies import flat, train_copies
from samples import assert_close, classification, small_gossip
from torch import nn, optim
from torch.utils.data import default_collate

import torchgossip as tg

DATA = classification()
SGD = partial(optim.SGD, lr=0.1)


def make(model, data=DATA, **options):
    return tg.Trainer(model, tg.partitions.iid(data, 4), small_gossip(), **options)


def assert_trains_as(model, loss_of, data=DATA, collate=default_collate, **options):
    """Without gossip, node 1 takes the steps of a plain loop."""
    trainer, own = make(model, data, gossip_steps=0, batch_size=4, **options), copy.deepcopy(model)
    trainer.fit(3)
    optimizer, shard = SGD(own.parameters()), tg.partitions.iid(data, 4)[1]
    for step in range(3):
        optimizer.zero_grad()
        loss_of(own, collate([shard[int(row)] for row in trainer.batch_indices(step)[1]])).backward()
        optimizer.step()
    assert_close(trainer.parameters[1], flat(own), 1e-5)
    return trainer


class Penalised(nn.Linear):
    def __init__(self):
        super().__init__(5, 3)

    def training_step(self, batch, batch_idx):
        x, y = (batch["input"], batch["label"]) if isinstance(batch, dict) else batch
        return {"loss": F.cross_entropy(self(x), y) + self.weight.square().sum(), "samples": len(y)}


@pytest.mark.parametrize("data", [DATA, [{"input": x, "label": y} for x, y in DATA]], ids=["tuples", "dicts"])
def test_a_training_step_is_trained_with_and_the_outputs_are_scored(data):
    trainer = assert_trains_as(Penalised(), lambda model, batch: model.training_step(batch, 0)["loss"], data)
    x, y = DATA[:]
    assert_close(trainer.evaluate(data).accuracy[1], (trainer.node_model(1)(x).argmax(1) == y).double().mean())


def test_attackers_take_gradients_of_the_same_loss():
    class Probe(tg.attacks.Attack):
        needs_training = True

        def direction(self, view):
            found.append((view.mean.clone(), batch := view.training.batch(), view.training.gradient(view.mean, batch)))
            return view.mean

    found, model = [], Penalised()
    gossip = tg.Gossip(tg.Network(tg.topologies.complete(4), byzantine=1), tg.rules.Plain(), Probe(scale=0.0))
    tg.Trainer(model, tg.partitions.iid(DATA, 4), gossip).fit(1)
    place, batch, gradient = found[0]
    nn.utils.vector_to_parameters(place, model.parameters())
    model.training_step(batch, 0)["loss"].backward()
    assert_close(gradient, torch.cat([p.grad.flatten() for p in model.parameters()]), 1e-5)


def test_what_is_left_of_a_lightning_module_is_named():
    with pytest.warns(UserWarning, match="training_step is not used"):
        assert_trains_as(Penalised(), lambda model, b: F.nll_loss(model(b[0]), b[1]), loss=F.nll_loss)
    model = Penalised()
    model.configure_optimizers = None
    with pytest.warns(UserWarning, match="only training_step is called"):
        make(model)
    model.automatic_optimization = False
    with pytest.raises(ValueError, match="its own optimizer steps"):
        make(model)
    for option, message in (({"executor": "vmap"}, "computes its own loss"), ({"compile": True}, "compile=false")):
        with pytest.raises(ValueError, match=message):
            make(Penalised(), **option)


class Smoothed(nn.Linear):
    def __init__(self, smoothing):
        super().__init__(5, 3)
        self.smoothing = smoothing

    def forward(self, x, labels=None):
        logits = super().forward(x)
        return logits if labels is None else (logits, F.cross_entropy(logits, labels, label_smoothing=self.smoothing))


@pytest.mark.parametrize(("smoothing", "executor"), [(0.5, "loop"), (0.0, "vmap")])
def test_a_forward_that_takes_the_labels_is_asked_if_its_loss_is_another(smoothing, executor):
    assert assert_trains_as(Smoothed(smoothing), lambda model, batch: model(*batch)[1]).executor == executor


class Boxes(nn.Module):
    """It behaves as torchvision's detectors do."""

    def __init__(self):
        super().__init__()
        self.head = nn.Linear(3, 5)

    def forward(self, images, targets=None):
        found = torch.stack([self.head(image.mean((1, 2))) for image in images])
        if not self.training:
            return [{"boxes": row[None, :4]} for row in found]
        assert targets is not None, "targets should not be none when in training mode"
        boxes = torch.stack([target["boxes"].mean(0) for target in targets])
        return {"box": F.mse_loss(found[:, :4], boxes), "class": found[:, 4].square().mean()}


def test_a_detector_is_trained_and_scored_by_the_sum_of_its_losses():
    def collate(samples):
        return tuple(zip(*samples, strict=True))

    def total(model, batch):
        return sum(model(*batch).values())

    data = [(torch.rand(3, 4 + i % 3, 5), {"boxes": torch.rand(1 + i % 2, 4)}) for i in range(24)]
    trainer = assert_trains_as(Boxes(), total, data, collate, collate_fn=collate)
    assert_close(trainer.evaluate(data, 5).loss[2], total(trainer.node_model(2), collate(data)).detach(), 1e-5)
    with pytest.raises(ValueError, match="computes its own loss"):
        make(Boxes(), data, collate_fn=collate, loss=F.l1_loss)


def test_parameters_that_no_node_would_train_are_reported():
    model, centres = nn.Linear(5, 3), nn.Parameter(torch.zeros(3))
    with pytest.raises(ValueError, match=r"parameters of the model that you gave \(weight\).*weight_decay"):
        make(model, loss=lambda output, y: F.cross_entropy(output, y) + model.weight.square().sum())
    assert model.weight.grad is None
    with pytest.warns(UserWarning, match=r"outside the model, of shape \[3\]"):
        make(model, loss=lambda output, y: F.cross_entropy(output - centres, y))


def test_opacus_is_refused():
    opacus = pytest.importorskip("opacus")
    with pytest.raises(ValueError, match=r"no privacy.*tg\.Privacy"):
        make(opacus.GradSampleModule(nn.Linear(5, 3)))
    with pytest.raises(ValueError, match="no privacy"):
        private = partial(opacus.optimizers.DPOptimizer, noise_multiplier=1, max_grad_norm=1, expected_batch_size=32)
        make(nn.Linear(5, 3), optimizer=lambda parameters: private(SGD(parameters)))


def unit(gradient):
    return gradient / gradient.norm()


def hooking(parameters):
    parameters[0].register_hook(unit)
    return SGD(parameters)


def projecting(optimizer):
    weight = optimizer.param_groups[0]["params"][0]
    optimizer.register_step_post_hook(lambda *_: weight.data.copy_(unit(weight.data)))
    return optim.lr_scheduler.StepLR(optimizer, 2)


@pytest.mark.parametrize("options", [{"optimizer": hooking}, {"optimizer": SGD, "scheduler": projecting}])
def test_hooks_that_a_factory_registers_see_one_node(options):
    model, shards = nn.Linear(5, 3), tg.partitions.iid(DATA, 4)
    trainer = make(model, **options)
    trainer.fit(3)
    copies = train_copies(trainer, model, shards, 3, loss=F.cross_entropy, **options)
    assert_close(trainer.parameters, torch.stack([*map(flat, copies)]), 1e-5)


def test_hooks_and_marks_on_the_models_parameters_reach_every_node():
    model, marks = nn.Linear(5, 3), []
    model.weight.register_hook(lambda gradient: gradient * torch.tensor([0.0, 1, 1, 1, 1]))
    model.bias.register_post_accumulate_grad_hook(lambda bias: setattr(bias, "grad", None))
    model.bias.no_decay = True
    trainer = make(model, gossip_steps=0, optimizer=lambda ps: marks.append(ps[1].no_decay) or SGD(ps))
    trainer.fit(2)
    moved = trainer.parameters != flat(model)
    assert moved.tolist() == [[False, True, True, True, True] * 3 + [False] * 3] * 4 and len(marks) >= 4


class Late(nn.Module):
    """It calls `.view` on a convolution's output, but not at its first step."""

    def __init__(self):
        super().__init__()
        self.conv, self.norm, self.head = nn.Conv2d(2, 3, 2), nn.BatchNorm2d(3), nn.Linear(12, 3)

    def forward(self, x):
        x = self.norm(self.conv(x))
        is_early = self.training and self.norm.num_batches_tracked <= 2
        return self.head(x.flatten(1) if is_early else x.view(len(x), -1))


def test_channels_last_gives_way_on_a_path_that_rejects_it():
    data = classification(shape=(2, 3, 3))
    trainer = assert_trains_as(Late(), lambda model, batch: F.cross_entropy(model(batch[0]), batch[1]), data)
    own = trainer.node_model(0).eval()
    assert own.norm.num_batches_tracked == 3
    assert_close(trainer.evaluate(data).loss[0], F.cross_entropy(own(data[:][0]), data[:][1]).detach(), 1e-5)


def test_vmap_gives_way_on_a_path_that_only_evaluation_takes():
    class Checked(nn.Linear):
        def forward(self, x):
            output = super().forward(x)
            return output if self.training or output.abs().max() < 100 else output.clamp(-100, 100)

    trainer = make(Checked(5, 3))
    assert trainer.executor == "vmap" and trainer.evaluate(DATA).loss.isfinite().all()


def test_a_model_that_writes_to_a_frozen_parameter_is_not_changed():
    class Averaged(nn.Linear):
        def forward(self, x):
            self.bias.data.lerp_(self.weight.data[:, 0], 0.5)
            return super().forward(x)

    model = Averaged(5, 3)
    before = model.bias.requires_grad_(False).clone()
    with pytest.warns(UserWarning, match="changes a frozen parameter"):
        make(model).fit(1)
    assert model.bias.equal(before)
    with warnings.catch_warnings(action="error"):
        make(nn.Sequential(nn.Linear(5, 5).requires_grad_(False), nn.ReLU(inplace=True), nn.Linear(5, 3)))
