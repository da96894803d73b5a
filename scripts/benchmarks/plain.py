"""What one would write without torchgossip: a loop over nodes. The rule is local clipping, and the attack ALIE."""

import copy
from collections.abc import Callable, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters

import torchgossip as tg


class PlainGossip:
    def __init__(self, network: tg.Network) -> None:
        receivers = network.receivers[: len(network.senders)]
        self._neighbours = [network.senders[receivers == i] for i in range(network.num_nodes)]
        self._byzantine, self._step_size = network.byzantine.tolist(), network.step_size()

    def __call__(self, x: Tensor) -> Tensor:
        std = x.std(0, correction=0)
        push = 1000 * std / std.norm().clamp(min=1e-30)
        rows = []
        for own, neighbours, b in zip(x, self._neighbours, self._byzantine, strict=True):
            differences = torch.cat([x[neighbours], (own + push).expand(b, -1)]) - own
            norms = differences.norm(dim=1).clamp(min=1e-30)
            gains = (norms.topk(2 * b).values[-1] / norms).clamp(max=1)
            rows.append(own + self._step_size * gains @ differences)
        return torch.stack(rows)


class PlainTraining:
    def __init__(
        self,
        model: nn.Module,
        shards: Sequence[tuple[Tensor, Tensor]],
        network: tg.Network,
        optimizer: Callable[..., torch.optim.Optimizer],
        batch_size: int,
    ) -> None:
        self._models = [copy.deepcopy(model) for _ in shards]
        self._optimizers = [optimizer(own.parameters()) for own in self._models]
        self._shards, self._gossip, self._batch_size = shards, PlainGossip(network), batch_size

    def __call__(self) -> None:
        for model, optimizer, (x, y) in zip(self._models, self._optimizers, self._shards, strict=True):
            rows = torch.randint(len(x), (self._batch_size,))
            optimizer.zero_grad()
            F.cross_entropy(model(x[rows]), y[rows]).backward()
            optimizer.step()
        with torch.no_grad():
            mixed = self._gossip(torch.stack([parameters_to_vector(model.parameters()) for model in self._models]))
            for model, vector in zip(self._models, mixed, strict=True):
                vector_to_parameters(vector, model.parameters())
