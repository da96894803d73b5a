"""Labels in every usual form train exactly as their plain form does, and are scored by a plain count."""

import math
import warnings
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from samples import assert_close
from torch import nn
from torch.utils.data import Dataset, TensorDataset

import torchgossip as tg

X = torch.randn(48, 6, generator=torch.Generator().manual_seed(0))
TWO, SEVERAL = (X[:, 0] > 0).long(), (X[:, :4] > 0).long()
THREE = TWO + (X[:, 1] > 0).long()
TOKENS = torch.randint(7, (48, 4), generator=torch.Generator().manual_seed(0))
TAGS = (TOKENS % 3).where(torch.arange(4) < torch.arange(48)[:, None] % 5, -100)
NETWORK = tg.Network(tg.topologies.complete(2))


def seeded(make, *arguments):
    torch.manual_seed(0)
    return make(*arguments)


def fitted(model, data, loss=F.cross_entropy, **options):
    model = seeded(nn.Linear, 6, model) if isinstance(model, int) else model
    gossip = tg.Gossip(NETWORK, tg.rules.Plain())
    trainer = tg.Trainer(model, tg.partitions.iid(data, 2), gossip, loss=loss, batch_size=8, **options)
    trainer.fit(2)
    return trainer


def pairs(labels, x=X):
    return TensorDataset(x, labels) if isinstance(labels, torch.Tensor) else list(zip(x, labels, strict=True))


def outputs(trainer, x=X):
    return trainer.node_model(0)(x).detach()


def assert_alike(trainer, data, plain, plain_data):
    assert_close(trainer.parameters, plain.parameters, 1e-6)
    scores, expected = trainer.evaluate(data, 7), plain.evaluate(plain_data)
    assert_close(scores.loss, expected.loss, 1e-6)
    assert scores.accuracy.equal(expected.accuracy)


CLASS_FORMS = {
    "uint8": THREE.byte(),
    "int32": THREE.int(),
    "uint16": THREE.to(torch.uint16),
    "floats": THREE.double(),
    "column": THREE[:, None],
    "float column from 1": THREE[:, None] + 1.0,
    "from 1": THREE + 1,
    "around 0": THREE - 1,
    "years": 2000 + 10 * THREE,
    "one-hot": F.one_hot(THREE),
    "one-hot lists": F.one_hot(THREE).tolist(),
    "text": [("ant", "bee", "cat")[label] for label in THREE],
    "numpy": list(THREE.numpy().astype(np.int16)),
}


@pytest.fixture(scope="module")
def plain():
    trainer = fitted(3, pairs(THREE))
    assert_close(trainer.evaluate(pairs(THREE)).accuracy[0], (outputs(trainer).argmax(1) == THREE).double().mean())
    return trainer


@pytest.mark.parametrize("loss", [F.cross_entropy, tg.losses.auto, lambda o, t: F.cross_entropy(o, t)])
@pytest.mark.parametrize("form", CLASS_FORMS)
def test_classes_in_any_form(plain, form, loss):
    data = pairs(CLASS_FORMS[form])
    trainer = fitted(3, data, loss, executor="loop" if loss is tg.losses.auto else "vmap")
    assert (trainer.task.kind, len(trainer.task.classes)) == ("multi_class", 3)
    assert_alike(trainer, data, plain, pairs(THREE))


def test_classes_can_be_listed_and_are_kept_with_the_state(plain):
    data = pairs([("cat", "ant", "bee")[label] for label in THREE])
    trainer, alphabetical = fitted(3, data, classes=["cat", "ant", "bee"]), fitted(3, data)
    assert_alike(trainer, data, plain, pairs(THREE))
    assert alphabetical.task.classes == ("ant", "bee", "cat")
    with pytest.raises(ValueError, match="classes cat, ant, bee"):
        alphabetical.load_state_dict(trainer.state_dict())
    with pytest.raises(ValueError, match="'eel' is not among the classes"):
        trainer.evaluate([(X[0], "eel")])


def test_float_one_hot_labels_have_an_accuracy(plain):
    data = pairs(F.one_hot(THREE).float())
    assert_alike(fitted(3, data), data, plain, pairs(THREE))
    squared = fitted(3, data, tg.losses.auto)
    scores = squared.evaluate(data)
    assert_close(scores.loss[0], F.mse_loss(outputs(squared), data.tensors[1]), 1e-6)
    assert_close(scores.accuracy[0], (outputs(squared).argmax(1) == THREE).double().mean())


@pytest.mark.parametrize("loss", [F.cross_entropy, lambda output, target: F.cross_entropy(output, target)])
def test_the_test_set_may_give_its_labels_in_another_form(plain, loss):
    soft = pairs(F.one_hot(THREE).float())
    assert_alike(fitted(3, soft, loss), pairs(THREE), plain, pairs(THREE))
    assert_alike(fitted(3, pairs(THREE), loss), soft, plain, pairs(THREE))


class Supervised(nn.Linear):
    def forward(self, x):
        return (super().forward(x), x) if self.training else super().forward(x)


def test_a_second_output_in_training_leaves_the_accuracy(plain):
    trainer = fitted(
        seeded(Supervised, 6, 3), pairs(THREE), lambda o, t: F.cross_entropy(o[0] if isinstance(o, tuple) else o, t)
    )
    assert_alike(trainer, pairs(THREE), plain, pairs(THREE))


def test_transposed_targets_are_not_scrambled():
    model = nn.Sequential(nn.Linear(6, 6), nn.Unflatten(1, (2, 3)))
    with pytest.raises(ValueError, match="one output per target"):
        fitted(model, pairs(X.view(48, 3, 2)), nn.MSELoss())


def spelt_out(output, target):
    return F.binary_cross_entropy(output.sigmoid().flatten(), target.flatten().float())


@pytest.mark.parametrize("loss", [nn.BCEWithLogitsLoss(), tg.losses.auto])
@pytest.mark.parametrize(
    "labels", [TWO, TWO.bool(), TWO[:, None], 2 * TWO - 1, TWO + 1, [("no", "yes")[label] for label in TWO]]
)
def test_one_logit(labels, loss):
    trainer, reference = fitted(1, pairs(labels), loss), fitted(1, pairs(TWO), spelt_out)
    assert trainer.task.kind == "binary"
    assert_alike(trainer, pairs(labels), reference, pairs(TWO))
    assert_close(trainer.evaluate(pairs(labels)).accuracy[0], ((outputs(trainer)[:, 0] > 0) == TWO).double().mean())


@pytest.mark.parametrize(
    ("last", "loss", "labels", "threshold"),
    [
        (nn.Identity(), nn.BCEWithLogitsLoss(), SEVERAL, 0),
        (nn.Identity(), tg.losses.auto, SEVERAL.bool(), 0),
        (nn.Identity(), nn.SoftMarginLoss(), 2.0 * SEVERAL - 1, 0),
        (nn.Sigmoid(), nn.BCELoss(), SEVERAL, 0.5),
        (nn.Identity(), tg.losses.auto, SEVERAL.float(), 0.5),
    ],
)
def test_several_labels(last, loss, labels, threshold):
    trainer = fitted(nn.Sequential(nn.Linear(6, 4), last), pairs(labels), loss)
    scores, output = trainer.evaluate(pairs(labels), 7), outputs(trainer)
    assert trainer.task.kind == "multi_label"
    assert_close(scores.accuracy[0], ((output > threshold) == SEVERAL).double().mean())
    assert_close(scores.loss[0], loss(output, labels if loss is tg.losses.auto else labels.float()), 1e-6)


@pytest.mark.parametrize("loss", [nn.MSELoss(), F.mse_loss, tg.losses.mse])
@pytest.mark.parametrize("labels", [X.sum(1), 7 * THREE])
def test_a_regression_never_broadcasts(labels, loss):
    trainer = fitted(1, pairs(labels), loss)
    scores = trainer.evaluate(pairs(labels), 47)
    assert (trainer.task.kind, math.isnan(scores.accuracy[0])) == ("regression", True)
    assert_close(scores.loss[0], (outputs(trainer)[:, 0] - labels).square().mean(), 1e-6)


@pytest.mark.parametrize(
    ("ignored", "loss"),
    [
        (-100, tg.losses.auto),
        (-1, nn.CrossEntropyLoss(ignore_index=-1)),
        (255, partial(F.cross_entropy, ignore_index=255)),
        (0, nn.CrossEntropyLoss(ignore_index=0)),
        (0, lambda output, target: F.cross_entropy(output.flatten(0, 1), target.flatten(), ignore_index=0)),
        (
            -1,
            lambda output, target: -output.log_softmax(2).gather(2, target.clamp(min=0)[..., None])[target >= 0].mean(),
        ),
    ],
)
def test_ignored_labels_per_token_are_no_class_and_do_not_count(ignored, loss):
    tags = TAGS.where(TAGS != -100, ignored)
    trainer, kept = fitted(nn.Embedding(7, 3), pairs(tags, TOKENS), loss), tags != ignored
    scores, output = trainer.evaluate(pairs(tags, TOKENS), 1), outputs(trainer, TOKENS)[kept]
    assert (trainer.task.kind, list(trainer.task.classes)) == ("per_token", [0, 1, 2])
    assert_close(scores.accuracy[0], (output.argmax(1) == tags[kept]).double().mean())
    assert_close(scores.loss[0], F.cross_entropy(output, tags[kept]), 1e-6)


def test_a_node_without_any_label_leaves_the_loss_finite():
    shards = [pairs(THREE), pairs(torch.full((48,), -100))]
    assert math.isfinite(tg.Trainer(nn.Linear(6, 3), shards, tg.Gossip(NETWORK, tg.rules.Plain())).step().loss)


def test_masks_with_a_channel():
    images, masks = X.view(48, 1, 2, 3), (X > 0).view(48, 1, 2, 3).byte()
    trainer = fitted(nn.Conv2d(1, 2, 1), pairs(masks, images))
    right = outputs(trainer, images).argmax(1) == masks[:, 0]
    assert_close(trainer.evaluate(pairs(masks, images)).accuracy[0], right.double().mean())


WEIGHT = torch.tensor([1.0, 0.0, 20.0])


@pytest.mark.parametrize(
    ("loss", "whole"),
    [
        (nn.CrossEntropyLoss(WEIGHT.double(), label_smoothing=0.1), nn.CrossEntropyLoss(WEIGHT, label_smoothing=0.1)),
        (partial(tg.losses.auto, weight=[1, 0, 20]), None),
        (nn.CrossEntropyLoss(reduction="sum"), F.cross_entropy),
        (lambda output, target: F.cross_entropy(output, target, WEIGHT), None),
        (lambda output, target: F.cross_entropy(output, target).sqrt(), None),
    ],
)
def test_the_loss_is_that_of_the_whole_dataset_at_any_batch_size(loss, whole):
    x, y = X[THREE.argsort()], THREE.sort().values
    if getattr(loss, "label_smoothing", 0):  # its batches of weight 0 would have no mean
        x, y = X, THREE
    trainer = fitted(3, pairs(THREE), loss)
    for batch_size in (5, 512):
        assert_close(trainer.evaluate(pairs(y, x), batch_size).loss[0], (whole or loss)(outputs(trainer, x), y), 1e-6)


class Lazily(Dataset):
    """It lists no labels, and has a random transform."""

    def __init__(self, labels):
        self.labels, self.reads = labels, 0

    def __len__(self):
        return len(self.labels)

    def __getitem__(self, index):
        self.reads += 1
        return X[index % 48] + torch.randn(6), self.labels[index]


def test_a_large_random_dataset_scores_alike_at_any_batch_size():
    data = Lazily(THREE.tolist() * 12)
    trainer = fitted(3, pairs(THREE), lambda output, target: F.cross_entropy(output, target) ** 2)
    assert_close(trainer.evaluate(data, 100).loss, trainer.evaluate(data, 1000).loss, 1e-6)


def test_a_large_dataset_is_read_whole_only_if_its_labels_need_numbering():
    numbers, text = Lazily([0, 1, 2] * 1000), Lazily(["a", "b"] * 200 + ["rare"] + ["a", "b"] * 200)
    fitted(3, numbers)
    assert numbers.reads < 400
    assert fitted(3, text).task.classes == ("a", "b", "rare")


def test_a_list_of_labels_that_the_samples_belie_is_not_used():
    data = Lazily([0, 1, 2] * 100)
    data.targets = [1, 2, 3] * 100
    assert fitted(3, data).task.classes == range(3)


@pytest.mark.parametrize(
    ("outputs", "labels", "loss", "message"),
    [
        (1, TWO[:, None].float(), F.cross_entropy, "learns nothing"),
        (1, 0 * TWO, lambda o, t: F.cross_entropy(o, t.long()), "learns nothing"),
        (2, THREE, F.cross_entropy, "2 outputs, but the labels make 3 classes"),
        (2, THREE - 1, tg.losses.auto, "ignore_index"),
        (3, X[:, 0], F.cross_entropy, "not whole numbers"),
        (4, SEVERAL, F.cross_entropy, "not one-hot"),
        (4, X[:, :4], F.cross_entropy, "not one-hot"),
        (1, THREE, tg.losses.auto, "two classes apart"),
        (2, TWO, nn.BCEWithLogitsLoss(), "one output per label"),
        (1, ["a", "b"] * 24, tg.losses.mse, "labels are text"),
        (3, X[:, :1], nn.MSELoss(), "one output per target"),
        (1, X[:, 0].log(), tg.losses.auto, "labels are NaN"),
        (3, torch.full((48,), -100), F.cross_entropy, "Every label is -100"),
        (3, THREE, nn.CrossEntropyLoss(torch.ones(2)), "2 class weights for 3 outputs"),
        (3, THREE, partial(tg.losses.auto, weight=[1, -1, 1]), "at least 0"),
        (3, THREE, partial(tg.losses.auto, weight="abc"), "list of numbers"),
        (1, TWO, partial(tg.losses.auto, weight=[1, 2]), "no classes to weigh"),
        (3, THREE, partial(tg.losses.logit_adjusted, smoothing=0), "^smoothing must be"),
        (3, ["a"] * 47 + [None], F.cross_entropy, "labels are missing"),
    ],
)
def test_what_cannot_learn_is_refused(outputs, labels, loss, message):
    with pytest.raises(ValueError, match=message):
        fitted(outputs, pairs(labels), loss)


class Named(nn.Linear):
    def forward(self, mask=None, features=None):
        return SimpleNamespace(logits=super().forward(features * mask))


class Whole(nn.Linear):
    def forward(self, batch):
        return {"logits": super().forward(batch["features"]), "hidden": None}


@pytest.mark.parametrize("loss", [F.cross_entropy, lambda output, target: F.cross_entropy(output.float(), target)])
@pytest.mark.parametrize("model", [nn.Linear, Named, Whole])
def test_dict_samples_and_outputs_with_logits(plain, model, loss):
    data = [
        {"idx": i, "text": "…", "features": x.tolist(), "mask": torch.ones(6), "label": int(y)}
        for i, (x, y) in enumerate(zip(X, THREE, strict=True))
    ]
    assert_alike(fitted(seeded(model, 6, 3), data, loss), data, plain, pairs(THREE))


def test_a_loss_that_takes_the_whole_output_keeps_it(plain):
    data = [({"features": x}, y) for x, y in zip(X, THREE, strict=True)]
    trainer = fitted(seeded(Whole, 6, 3), data, lambda output, target: F.cross_entropy(output["logits"], target))
    assert_alike(trainer, data, plain, pairs(THREE))


def test_a_dict_without_a_label_is_refused():
    with pytest.raises(ValueError, match="keys x, cls, and none of them names its label"):
        fitted(3, [{"x": x, "cls": 0} for x in X])


class LanguageModel(nn.Embedding):
    def forward(self, input_ids, **_):
        return SimpleNamespace(logits=super().forward(input_ids))


def test_labels_that_repeat_the_tokens_mean_the_next_token():
    tokens = TOKENS % 4  # as many classes as positions
    data, shifted = [{"input_ids": row, "labels": row} for row in tokens], pairs(tokens[:, 1:], tokens[:, :-1])
    assert_alike(fitted(seeded(LanguageModel, 4, 4), data), data, fitted(seeded(nn.Embedding, 4, 4), shifted), shifted)


def test_as_many_positions_as_classes_draws_a_warning():
    with pytest.warns(UserWarning, match="as many positions as classes"):
        fitted(nn.Embedding(7, 4), pairs(TAGS, TOKENS))


class Restless(nn.Linear):
    """It changes itself in evaluation mode too."""

    def __init__(self):
        super().__init__(6, 3)
        self.register_buffer("calls", torch.zeros(()))

    def forward(self, x):
        with torch.no_grad():
            self.calls += 1
            self.weight.mul_(0.9)
        return super().forward(x)


@pytest.mark.parametrize(
    ("model", "x", "executor"),
    [(Restless(), X, "vmap"), (Restless(), X, "loop"), (nn.EmbeddingBag(7, 3, max_norm=0.1), TOKENS, "loop")],
)
def test_evaluating_changes_nothing(model, x, executor):
    trainer = fitted(model, pairs(THREE, x), executor=executor)
    before = trainer.state_dict()["nodes"]
    assert_close(trainer.evaluate(pairs(THREE, x), 5).loss, trainer.evaluate(pairs(THREE, x)).loss, 1e-6)
    torch.testing.assert_close(trainer.state_dict()["nodes"], before, rtol=0, atol=0)


def test_lazy_buffers():
    model = nn.Sequential(nn.LazyLinear(8), nn.LazyBatchNorm1d(), nn.LazyLinear(3))
    trainer = fitted(model, [{"x": x, "y": y} for x, y in zip(X, THREE, strict=True)])
    assert (trainer.mean_model()[1].num_batches_tracked, trainer.parameters.shape[1]) == (2, 56 + 16 + 27)
    assert nn.parameter.is_lazy(model[1].running_mean)


def test_a_lazy_layer_that_is_never_called_is_refused():
    model = nn.Linear(6, 3)
    model.spare = nn.LazyLinear(2)
    with pytest.raises(ValueError, match=r"spare\.weight"):
        fitted(model, pairs(THREE))


def test_torchscript_is_refused_by_name():
    with warnings.catch_warnings(action="ignore"):
        scripted = torch.jit.trace(nn.Linear(6, 3), X)
    with pytest.raises(ValueError, match="layer '0' is a TorchScript module"):
        fitted(nn.Sequential(scripted), pairs(THREE))
