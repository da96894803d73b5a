"""The scores on halves against plain formulas, and the interval against the sign test and simulated truths."""

import numpy as np
import pandas as pd
import pytest
import torch
import torch.nn.functional as F
from sklearn import metrics as sk
from torch import nn
from torch.utils.data import Subset, TensorDataset

import torchgossip as tg
from torchgossip.training.scoring import paired
from torchgossip.training.scoring.score import ACCURACY, LOSS
from torchgossip.training.scoring.sheet import ScoreSheet
from torchgossip.training.trainer import local_of

X = torch.randn(90, 4, generator=torch.Generator().manual_seed(0))
RARE, TOKENS = (X[:, 0] > 0.8).long(), (X.abs() * 2).long().clamp(max=4)
PADDED = TOKENS.roll(1, 1).where(X < 1, -100)


def sheet(model, data, score, loss=F.cross_entropy, **metrics):
    gossip = tg.Gossip(tg.Network(tg.topologies.complete(2)), tg.rules.Isolated())
    return ScoreSheet(local_of(tg.Trainer(model, [data, data], gossip, loss=loss)), data, metrics, score, 32)


def balanced_accuracy(y, out):
    return np.mean([out.argmax(1)[y == k].eq(k).double().mean() for k in (0, 1)])


def token_loss(y, out):
    return F.cross_entropy(out.transpose(1, 2), y)


@pytest.mark.parametrize(
    ("y", "score", "reference"),
    [
        (RARE, "accuracy", lambda y, out: out.argmax(1).eq(y).double().mean()),
        (RARE, "balanced_accuracy", balanced_accuracy),
        (RARE, "auroc", lambda y, out: (out.diff()[y == 1] > out.diff()[y == 0].T).double().mean()),
        (RARE, "loss", lambda y, out: F.cross_entropy(out, y)),
        (RARE, "own", lambda y, out: out.max()),
        (X[:, :2] * 3, "loss", lambda y, out: F.mse_loss(out, y)),
        (PADDED, "loss", token_loss),
        (PADDED, "perplexity", lambda y, out: token_loss(y, out).exp()),
    ],
)
def test_every_score_on_halves_that_keep_units_together(y, score, reference):
    def own(output, target):
        return output.max()

    own.higher_is_better = True
    x, model = (TOKENS, nn.Embedding(5, 5)) if y is PADDED else (X, nn.Linear(4, 2))
    data = TensorDataset(x, y)
    data.together = np.arange(90) // 3
    loss = F.mse_loss if y.is_floating_point() else F.cross_entropy
    rows = np.arange(89, 4, -1)
    found = sheet(model, data, score, loss, own=own).on_halves(model, Subset(data, rows.tolist()))
    halves = [rows[half] for half in paired.halves(rows // 3)]
    assert all(np.isin(half[half > 5] // 3 * 3, half).all() for half in halves)
    np.testing.assert_allclose(found, [float(reference(y[h], model(x[h]).detach())) for h in halves], rtol=1e-5)


@pytest.mark.parametrize(("positives", "sign"), [(0, 0), (1, 0), (3, 0), (9, 1)])
def test_finding_all_of_a_few_positives_may_be_chance(positives, sign):
    y = (torch.arange(300) < positives).long()
    data, blind, perfect = TensorDataset(F.one_hot(y, 2).float(), y), nn.Linear(2, 2), nn.Identity()
    blind.bias.data = torch.tensor([9.0, 0.0])
    scores = sheet(blind, data, "balanced_accuracy")
    assert paired.gain(scores.score, scores.on_halves(blind), scores.on_halves(perfect)).sign == sign


def test_a_tables_patients_stay_together():
    table = pd.DataFrame({"u": X[:, 0], "patient": np.arange(90) // 9, "y": X[:, 1]})
    _, test = tg.data.table(table, "y", together="patient")
    model = nn.Linear(1, 1)
    found = sheet(model, test, "loss", F.mse_loss).on_halves(model)
    assert len(np.unique(found[~np.isnan(found)])) == 3  # either of the two patients, or both


def test_a_model_that_only_gives_its_own_loss():
    class Own(nn.Linear):
        def training_step(self, batch):
            return F.mse_loss(F.linear(batch[0], self.weight), batch[1])

        def forward(self, *unusable):
            raise NotImplementedError

    model, data = Own(4, 2, bias=False), TensorDataset(X, X[:, :2])
    found = sheet(model, data, "loss", tg.losses.auto).on_halves(model)
    wanted = [model.training_step(data[half]).item() for half in paired.halves(np.arange(90))]
    np.testing.assert_allclose(found, wanted, rtol=1e-5)


def means_on_halves(values, units):
    halves = np.array(list(paired.halves(units)))
    return values @ halves.T / halves.sum(1)


@pytest.mark.parametrize("rows_per_unit", [1, 10])
def test_the_interval_covers_the_true_gain_in_95_of_100(rows_per_unit):
    units = np.arange(30).repeat(rows_per_unit)
    alone, joined = means_on_halves(np.random.default_rng(0).normal(size=(2, 1500, 30))[..., units], units)
    gains = [paired.gain(LOSS.score(), a, b - 0.3) for a, b in zip(alone, joined, strict=True)]
    assert 0.93 < np.mean([low < 0.3 < high for low, high in gains]) < 0.97
    assert np.mean([gain.sign for gain in gains]) > 0.1


def test_the_worst_of_many_equal_runs_is_seldom_a_loss():
    runs = means_on_halves((np.random.default_rng(0).random((300, 17, 200)) < 0.8) * 1.0, np.arange(200))
    signs = [paired.least_gain(ACCURACY.score(), [(alone, run) for run in others]).sign for alone, *others in runs]
    assert signs.count(-1) / 300 < 0.05
    signs = [paired.least_gain(ACCURACY.score(), [(a, b - 0.25), *((a, r) for r in more)]).sign for a, b, *more in runs]
    assert signs.count(-1) / 300 > 0.95


def test_a_metric_of_labels_gets_a_tables_quantities_in_their_own_units():
    table = pd.DataFrame({"u": X[:, 0], "price": 1000 + 50 * X[:, 1], "weight": 5 + X[:, 2]})
    for target in (["price"], ["price", "weight"]):
        train, test = tg.data.table(table, target)
        model = nn.Linear(3 - len(target), len(target))
        error = sk.mean_absolute_percentage_error
        scores = sheet(model, Subset(test, range(len(test))), "error", F.mse_loss, error=error)
        wanted = error(table[target].iloc[test.rows], train.encoder.predict(model, table)[test.rows])
        assert scores.row()["test_error_mean"] == pytest.approx(wanted, rel=1e-4)
        assert scores.score.higher_is_better is False
