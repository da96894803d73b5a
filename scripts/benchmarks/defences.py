"""A training round under each kind of rule, against the same round as bare tensor operations."""

import os
from functools import partial
from typing import Any

import torch

import torchgossip as tg
from benchmarks.measuring import header, once, row
from torchgossip import rules

_NODES, _BATCH = 26, 64
_WARM_UP, _ROUNDS, _TURN = 25, 275, 5  # short turns, so that a rule and the floor meet the same load on the host
_RULES = {
    "GCR": rules.GCR(),
    "LocalClipping": rules.LocalClipping(),
    "BoxedMean": rules.BoxedMean(),
    "LedgerMean": rules.LedgerMean(),
    "SupportedMedian": rules.SupportedMedian(),
    "GeometricMedian": rules.GeometricMedian(),
    "Krum": rules.Krum(),
    "IOS": rules.IOS(),
    "NNM(GeometricMedian)": rules.NNM(),
    "NNM(Krum)": rules.NNM(rules.Krum()),
    "NNM(IOS)": rules.NNM(rules.IOS()),
    "Median": rules.Median(),
    "TrimmedMean": rules.TrimmedMean(),
}


def run() -> None:
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    train: Any = tg.data.fashion_mnist(os.environ.get("FASHION_MNIST", "datasets"))[0]
    floor = _BareRound(*train.tensors)
    title = "A training round on one thread: Fashion-MNIST, MLP 784-64-10, Two Worlds 26/8, byzantine=4, negative FOE"
    header(title, "rule", "ms", "floor, ms", "over the floor")
    for name, rule in _RULES.items():
        cases = _trainer(train, rule), floor
        for case in cases:
            case.fit(_WARM_UP)
        # Totals, because a median would leave out the rounds in which the attack searches afresh.
        turns = [[once(partial(case.fit, _TURN)) for case in cases] for _ in range(_ROUNDS // _TURN)]
        own, bare = (1000 * sum(times) / _ROUNDS for times in zip(*turns, strict=True))
        row(name, own, bare, own / bare)
    torch.set_num_threads(threads)


def _trainer(train: Any, rule: Any) -> tg.Trainer:
    torch.manual_seed(0)
    network = tg.Network(tg.topologies.two_worlds(_NODES, 8), byzantine=4)
    return tg.Trainer(
        tg.models.mlp((1, 28, 28), 10),
        tg.partitions.dirichlet(train, _NODES, alpha=1.0),
        tg.Gossip(network, rule, tg.attacks.FOE(sign=-1)),
        partial(torch.optim.SGD, lr=0.1, momentum=0.9, dampening=0.9),
        batch_size=_BATCH,
    )


class _BareRound:
    """Gather the batch, batched products forward and back, momentum, one Gram matrix and one mixing product."""

    def __init__(self, images: torch.Tensor, labels: torch.Tensor) -> None:
        self._images, self._labels = images.flatten(1), labels
        row = torch.nn.utils.parameters_to_vector(tg.models.mlp((784,), 10).parameters()).detach()
        self._x, self._mixing = row.repeat(_NODES, 1), torch.full((_NODES, _NODES), 1 / _NODES)
        self._spare = torch.empty_like(self._x)
        self._momentum = [torch.zeros(part.shape) for part in self._layers()]

    def _layers(self) -> list[torch.Tensor]:
        parts = self._x.split([64 * 784, 64, 10 * 64, 10], 1)
        return [part.view(_NODES, rows, -1) for part, rows in zip(parts, (64, 1, 10, 1), strict=True)]

    def fit(self, rounds: int) -> None:
        for _ in range(rounds):
            self._round()

    def _round(self) -> None:
        rows = torch.randint(len(self._labels), (_NODES * _BATCH,))
        x, y = self._images.index_select(0, rows).view(_NODES, _BATCH, -1), self._labels[rows].view(_NODES, _BATCH, 1)
        w1, b1, w2, b2 = layers = self._layers()
        hidden = torch.baddbmm(b1, x, w1.mT).relu_()
        error = torch.baddbmm(b2, hidden, w2.mT).softmax(2).scatter_(2, y, -1, reduce="add").div_(_BATCH)
        back = (error @ w2).mul_(hidden > 0)
        gradients = back.mT @ x, back.sum(1, keepdim=True), error.mT @ hidden, error.sum(1, keepdim=True)
        for layer, momentum, gradient in zip(layers, self._momentum, gradients, strict=True):
            layer.sub_(momentum.lerp_(gradient, 0.1), alpha=0.1)
        self._x @ self._x.T
        self._x, self._spare = torch.mm(self._mixing, self._x, out=self._spare), self._x
