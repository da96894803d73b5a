"""Each score against scikit-learn, or a plain formula, on the outputs of the nodes' own models."""

import math
from functools import partial

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from sklearn import metrics as sk
from torch import nn
from torch.utils.data import Subset, TensorDataset

import torchgossip as tg
from torchgossip.support import memory
from torchgossip.training.scoring import pieces, progress
from torchgossip.training.scoring.sheet import ScoreSheet
from torchgossip.training.trainer import local_of

X = torch.randn(600, 4, generator=torch.Generator().manual_seed(0)).round(decimals=0)  # so that outputs tie
RARE = (X[:, 0] + X[:, 3] * X[:, 2] > 1.5).long()
THREE = (X[:, 0] > 0).long() + (X[:, 1] > 1).long()
BCE = F.binary_cross_entropy_with_logits


def trained(model, data, shards=None, **options):
    gossip = tg.Gossip(tg.Network(tg.topologies.complete(3)), tg.rules.Isolated())
    trainer = tg.Trainer(model, shards or tg.partitions.iid(data, 3), gossip, **options)
    trainer.fit(8)
    return trainer


def outputs(trainer, x=X):
    return [trainer.node_model(node)(x).detach() for node in range(3)]


def sheet(trainer, test, score=None, **metrics):
    return ScoreSheet(local_of(trainer), test, metrics, score, 64)


def close(found, wanted):
    assert found.tolist() == pytest.approx([float(value) for value in wanted], abs=1e-6)


@pytest.mark.parametrize("form", ["numbers", "one hot", "one output"])
def test_two_classes(form):
    labels = {"numbers": RARE, "one hot": F.one_hot(RARE).float(), "one output": RARE.float()}[form]
    data, single = TensorDataset(X, labels), form == "one output"
    trainer = trained(nn.Linear(4, 2 - single), data, loss=BCE if single else F.cross_entropy)
    scores = trainer.evaluate(data, 77)
    margins = [o[:, 0] if single else o[:, 1].double() - o[:, 0] for o in outputs(trainer)]
    close(scores.balanced_accuracy, [sk.balanced_accuracy_score(RARE, margin > 0) for margin in margins])
    close(scores.auroc, [sk.roc_auc_score(RARE, margin) for margin in margins])
    assert (scores.class_counts.tolist(), scores.perplexity) == (RARE.bincount().tolist(), None)


def test_balanced_accuracy_leaves_out_ignored_labels_and_absent_classes():
    kept = torch.arange(600) % 7 > 0
    data = TensorDataset(X, THREE.where(kept, -100))
    trainer = trained(nn.Linear(4, 5), data)
    wanted = [
        sk.recall_score(THREE[kept], o.argmax(1)[kept], labels=[0, 1, 2], average="macro") for o in outputs(trainer)
    ]
    close(trainer.evaluate(data, 50).balanced_accuracy, wanted)
    assert trainer.evaluate(data).auroc is None


def test_several_labels_are_balanced_one_by_one():
    labels = torch.stack([RARE, X[:, 1] > 0], 1).float()
    trainer = trained(nn.Linear(4, 2), data := TensorDataset(X, labels), loss=BCE)
    wanted = [[sk.balanced_accuracy_score(labels[:, k], o[:, k] > 0) for k in (0, 1)] for o in outputs(trainer)]
    close(trainer.evaluate(data, 50).balanced_accuracy, np.mean(wanted, 1))


def test_perplexity_is_of_the_plain_cross_entropy_and_ranks_a_language_model():
    tokens = torch.randint(9, (90, 7))
    labels = tokens[:, 1:].where(torch.rand(90, 6) > 0.2, -100)
    data, model = TensorDataset(tokens[:, :-1], labels), nn.Sequential(nn.Embedding(9, 4), nn.Linear(4, 9))
    trainer = trained(model, data, loss=partial(F.cross_entropy, label_smoothing=0.5))
    wanted = [float(F.cross_entropy(o.mT, labels).exp()) for o in outputs(trainer, tokens[:, :-1])]
    assert trainer.evaluate(data, 20).perplexity.tolist() == pytest.approx(wanted, rel=1e-5)
    scores, shares = sheet(trainer, data), labels[labels >= 0].bincount() / (labels >= 0).sum()
    assert (scores.score.column, scores.score.higher_is_better) == ("perplexity_mean", False)
    assert scores.constant() == pytest.approx(float((-shares * shares.log()).sum().exp()), rel=1e-5)
    tagged = TensorDataset(tokens, tokens % 3)
    assert sheet(trained(model, tagged), tagged).score.column == "accuracy_mean"


def test_the_default_score_and_the_constant_answer():
    rare, even, amounts = (TensorDataset(X, y) for y in (RARE, torch.arange(600) % 2, X[:, :1] + 3))
    trainer = trained(nn.Linear(4, 2), rare)
    chosen = sheet(trainer, rare)
    assert (chosen.score.column, chosen.constant()) == ("balanced_accuracy_mean", 0.5)
    assert f"smallest {RARE.sum()}" in chosen.score.reason
    assert sheet(trainer, rare, "accuracy").constant() == pytest.approx(float(1 - RARE.double().mean()))
    assert sheet(trainer, rare, "auroc").constant() == 0.5
    assert (sheet(trainer, even).score.column, sheet(trainer, even).score.reason) == ("accuracy_mean", "")
    single = sheet(trained(nn.Linear(4, 1), rare, loss=BCE), rare, "loss")
    assert single.constant() == pytest.approx(sk.log_loss(RARE, [float(RARE.double().mean())] * 600), rel=1e-5)
    regression = sheet(trained(nn.Linear(4, 1), amounts, loss=F.mse_loss), amounts)
    assert regression.score.column == "test_loss_mean"
    assert regression.constant() == pytest.approx(float(X[:, 0].var(correction=0)), rel=1e-5)


@pytest.mark.parametrize(("score", "message"), [("auroc", "needs two classes"), ("acuracy", "mean 'accuracy'")])
def test_a_score_that_the_task_lacks_is_refused(score, message):
    trainer = trained(nn.Linear(4, 3), data := TensorDataset(X, THREE))
    with pytest.raises(ValueError, match=message):
        sheet(trainer, data, score)


def test_scikit_learns_metrics_get_labels_or_probabilities():
    def own(y_true, y_pred):
        return sk.precision_score(y_true, y_pred, pos_label=7, zero_division=0)

    of_labels = {"recall": partial(sk.recall_score, pos_label=7), "kappa": sk.cohen_kappa_score, "own": own}
    of_chances = {"auroc": sk.roc_auc_score, "log": sk.log_loss, "ap": partial(sk.average_precision_score, pos_label=7)}
    labels = 4 + 3 * (X[:, 0] > 0).long()
    data = TensorDataset(X, labels)
    trainer = trained(nn.Linear(4, 2), data, classes=[7, 4], metrics=of_labels | of_chances)
    found = trainer.evaluate(data, 100).metrics
    for name, metric in of_labels.items():
        close(found[name], [metric(labels, 7 - 3 * o.argmax(1)) for o in outputs(trainer)])
    for name, metric in of_chances.items():
        close(found[name], [metric(labels, o.double().softmax(1)[:, 0]) for o in outputs(trainer)])
    data = TensorDataset(X, X[:, 0] + 3)
    trainer = trained(nn.Linear(4, 1), data, loss=F.mse_loss, metrics={"r2": sk.r2_score})
    expected = [sk.r2_score(X[:, 0].double().numpy() + 3, o.numpy()) for o in outputs(trainer)]
    close(trainer.evaluate(data).metrics["r2"], expected)


@pytest.mark.parametrize(
    ("metric", "message"),
    [
        (sk.f1_score, "multiclass.*average:macro"),
        (sk.confusion_matrix, r"one number, but gives shape \[3, 3\]"),
        (sk.hinge_loss, "pred_decision"),
        (sk.make_scorer(sk.f1_score), "not y_true"),
        (lambda a, b: sk.accuracy_score(a, b), "in that order"),
    ],
)
def test_a_metric_that_cannot_be_right_is_refused(metric, message):
    data = TensorDataset(X, THREE)
    with pytest.raises(ValueError, match=message):
        trained(nn.Linear(4, 3), data, metrics={"it": metric}).evaluate(data)


def test_a_metrics_direction_is_found_or_declared():
    def spread(output, target):
        return output.abs().max()

    def errors(output, target):
        return (output.argmax(1) != target).sum()

    trainer = trained(nn.Linear(4, 2), data := TensorDataset(X, RARE))
    for metric, higher in ((sk.recall_score, True), (sk.brier_score_loss, False), (errors, False)):
        assert sheet(trainer, data, "it", it=metric).score.higher_is_better is higher
    with pytest.raises(ValueError, match="higher_is_better"):
        sheet(trainer, data, "it", it=spread).untrained()
    spread.higher_is_better = True
    assert sheet(trainer, data, "it", it=spread).score.higher_is_better
    trainer = trained(nn.Linear(4, 1), data := TensorDataset(X, X[:, 0]), loss=F.mse_loss)
    for metric, higher in ((sk.r2_score, True), (sk.mean_absolute_error, False)):
        assert sheet(trainer, data, "it", it=metric).score.higher_is_better is higher


@pytest.mark.parametrize("loss", [F.cross_entropy, lambda o, t: F.cross_entropy(o, t)])
def test_each_sites_node_is_scored_on_the_sites_own_rows(loss):
    data = TensorDataset(X, RARE)
    data.groups = np.array(["north", "south", "east", "west"])[np.arange(600) % 4]
    shards, test = tg.partitions.by_group(data, 3), Subset(data, np.flatnonzero(data.groups != "west").repeat(2))
    trainer = trained(nn.Linear(4, 2), data, shards, loss=loss, metrics={"f1": sk.f1_score})
    sites = trainer.evaluate(test, 100).sites
    assert list(sites) == ["east", "north", "south", "west"] and math.isnan(sites["west"].accuracy)
    for site in ("east", "north", "south"):
        rows = np.flatnonzero(data.groups == site)
        node = next(node for node, shard in enumerate(shards) if rows[0] in shard.indices)
        alone = trainer.evaluate(Subset(data, rows))
        for name in ("loss", "accuracy", "balanced_accuracy", "auroc"):
            assert float(getattr(sites[site], name)) == pytest.approx(float(getattr(alone, name)[node]), abs=1e-6)
        assert sites[site].metrics["f1"] == pytest.approx(float(alone.metrics["f1"][node]))
    assert trained(nn.Linear(4, 2), data).evaluate(test).sites == {}  # these shards mix the groups


@pytest.mark.parametrize(("executor", "most"), [("loop", 30), ("vmap", 10)])
def test_a_batch_is_cut_to_fit_its_largest_activation(monkeypatch, executor, most):
    class Wide(nn.Linear):
        def forward(self, x):
            seen.append(len(x))
            return super().forward(x.repeat(1, 250).view(len(x), 250, 4).mean(1))  # 4,000 bytes a sample

    seen, told, data = [], [], TensorDataset(X, THREE)
    trainer = trained(Wide(4, 3), data, executor=executor)
    whole = trainer.evaluate(data)
    assert max(seen) == 512
    monkeypatch.setattr(pieces, "_LARGEST_BYTES", 30 * 4000)
    seen.clear()
    with progress.told_to(lambda what, done, total: told.append(done)):
        torch.testing.assert_close(vars(trainer.evaluate(data)), vars(whole), atol=1e-6, rtol=0)
    assert max(seen) == most
    assert told == [*range(0, 512, most), *range(512, 600, most), 600]


def test_a_metric_whose_outputs_would_not_fit_is_refused(monkeypatch):
    data = TensorDataset(X, THREE)
    trainer = trained(nn.Linear(4, 6000), data, metrics={"top": lambda output, target: output.max()})
    monkeypatch.setattr(memory, "capacity", lambda device: 2**26)
    with pytest.raises(ValueError, match="all outputs for the test set"):
        trainer.evaluate(data)
