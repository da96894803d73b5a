"""The command line sizes the model to the labels and the loss."""

from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from folders import summary

import torchgossip as tg

X = np.random.default_rng(0).normal(size=(60, 4)).astype(np.float32)
TWO = (X[:, 0] > 0).astype(int)
THREE = TWO + (X[:, 1] > 0)
LINE = "train topology=complete topology.nodes=2 byzantine=0 rule=plain attack=none rounds=2 hydra.run.dir=run"
NPZ = f"{LINE} model=linear partition=iid data=npz data.path=d.npz data.standardise=false"

OWN = """
import torch
from torch import nn
import torch.nn.functional as F

reads = []

class Words(torch.utils.data.Dataset):
    def __len__(self):
        return 500

    def __getitem__(self, i):
        reads.append(i)
        return {"features": torch.eye(3)[i % 3], "note": None, "label": ["cat", "ant", "bee"][i % 3]}

def sentences():
    return [{"tokens": [i % 4] * (1 + i % 3), "tags": [i % 2] * (1 + i % 3)} for i in range(40)]

def pad(samples):
    padded = lambda key, value: nn.utils.rnn.pad_sequence([torch.tensor(s[key]) for s in samples], True, value)
    return {"tokens": padded("tokens", 0), "labels": padded("tags", -100)}

class Tagger(nn.Embedding):
    def __init__(self, outputs):
        super().__init__(4, outputs)

    def forward(self, tokens):
        return {"logits": super().forward(tokens)}

def one_logit(output, target):
    return F.binary_cross_entropy_with_logits(output.squeeze(1), target.float())
"""


def trained(cli, labels, options):
    np.savez("d.npz", x_train=X, y_train=labels, x_test=X, y_test=labels)
    cli(f"{NPZ} {options}")
    state = tg.load_run("run").state_dict()
    return F.linear(torch.from_numpy(X), state["1.weight"], state["1.bias"])


@pytest.fixture(autouse=True)
def _own(here):
    Path("own.py").write_text(OWN)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("labels", "options", "outputs"),
    [
        (TWO, "loss=binary_cross_entropy", 1),
        (TWO, "loss._target_=own.one_logit", 1),
        (X > 0, "", 4),
        (np.eye(3)[THREE], "", 3),
        (np.eye(3, dtype=int)[THREE], "loss=logit_adjusted", 3),
        (THREE - 1.0, "loss=cross_entropy", 3),
        (np.where(X[:, 2] > 1, 255, THREE), "+loss.ignore_index=255", 3),
    ],
)
def test_outputs_and_accuracy(cli, labels, options, outputs):
    scores = trained(cli, labels, options).numpy()
    right = (scores > 0) == labels.reshape(60, -1) if outputs != 3 else (scores.argmax(1) == THREE)
    assert scores.shape[1] == outputs
    assert summary()["accuracy_mean_model"] == pytest.approx((right if labels.max() < 9 else right[labels < 9]).mean())


@pytest.mark.parametrize("loss", ["loss.weight", "loss._target_=torch.nn.CrossEntropyLoss +loss.weight"])
def test_class_weights_as_a_list(cli, loss):
    scores = trained(cli, THREE, f"{loss}=[1,2,30] eval_batch_size=7")
    expected = F.cross_entropy(scores, torch.from_numpy(THREE), torch.tensor([1.0, 2, 30]))
    assert summary()["test_loss_mean_model"] == pytest.approx(float(expected), rel=1e-5)


def test_a_stored_model_with_an_output_for_the_ignored_label_resumes(cli):
    labels, options = np.where(X[:, 2] > 1, 9, THREE), "loss._target_=torch.nn.CrossEntropyLoss +loss.ignore_index=9"
    with mock.patch("torchgossip.training.task.model_sizes.Sizes._count", 10):  # as the first release counted
        assert trained(cli, labels, options).shape[1] == 10
    assert trained(cli, labels, f"{options} rounds=3").shape[1] == 10
    assert summary()["round"] == 3


def test_integer_targets_of_a_regression(cli):
    assert trained(cli, 9 * THREE, "loss=mse").shape[1] == 1
    assert summary()["accuracy_mean"] is None


def test_dicts_with_text_labels_are_read_once(cli):
    shown = cli(f"{LINE} data._target_=own.Words eval_every=0 batch_size=2 loss=logit_adjusted").out
    assert "3 classes (ant, bee, cat)" in shown
    evaluated, sampled = 2 * 100, 256
    assert len(__import__("own").reads) < 500 + evaluated + sampled + 30


def test_a_collate_function_and_two_tags_per_token(cli):
    cli(f"{LINE} data._target_=own.sentences collate_fn=own.pad model._target_=own.Tagger partition=iid")
    assert tg.load_run("run").state_dict()["weight"].shape == (4, 2)
    assert 0 <= summary()["accuracy_mean"] <= 1


def test_a_test_label_without_an_output_is_refused_at_once(cli):
    np.savez("d.npz", x_train=X, y_train=TWO, x_test=X, y_test=THREE)
    assert "a label is 2" in cli(f"{NPZ} +model.outputs=2", fails=True).err
    assert not Path("run/metrics.csv").exists()
