"""One training round: sampling, gradients, optimizer, attack and gossip."""

import copy
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.data import TensorDataset

import torchgossip as tg
from benchmarks.measuring import Action, extra_memory, header, interleaved, once, row
from benchmarks.plain import PlainTraining

OPTIMIZER = partial(torch.optim.SGD, lr=0.05, momentum=0.9, dampening=0.9)


class Case:
    def __init__(self, name: str) -> None:
        torch.manual_seed(0)
        self.dataset: Any
        if name == "CNN":
            self.network = tg.Network(tg.topologies.two_worlds(26, 8), byzantine=3)
            self.dataset = TensorDataset(torch.randn(13_000, 1, 28, 28), torch.randint(10, (13_000,)))
            self.model, self.batch_size = tg.models.cnn((1, 28, 28), 10), 64
        else:
            self.network = tg.Network(tg.topologies.two_worlds(32, 8), byzantine=2)
            self.dataset = tg.data.digits()[0]
            self.model, self.batch_size = tg.models.mlp((1, 8, 8), 10), 16
        self.shards = tg.partitions.iid(self.dataset, self.network.num_nodes)
        self.layers = nn.Sequential(*self.model.children())  # each in turn, as a user would write the model

    def trainer(self, group: Any = None, model: nn.Module | None = None, **options: Any) -> tg.Trainer:
        gossip = tg.Gossip(self.network, tg.rules.GCR(), tg.attacks.ALIE())
        options |= {"batch_size": self.batch_size, "process_group": group}
        return tg.Trainer(model or self.model, self.shards, gossip, OPTIMIZER, **options)

    def samples(self) -> list[Any]:
        return [self.dataset[shard.indices] for shard in self.shards]

    def bare_gradients(self) -> dict[str, Action]:
        """Of the layers in their listed order, on one fixed batch per node."""
        x, y = (torch.stack([shard[i][: self.batch_size] for shard in self.samples()]) for i in (0, 1))
        return {
            "loop": _loop(self.layers, x, y, torch.contiguous_format),
            "channels-last loop": _loop(self.layers, x, y, torch.channels_last),
            "vmap": _vmap(self.layers, x, y),
        }


def run() -> None:
    title = "A training round under ALIE and the GCR. The floor is the fastest bare gradient of the plain layers."
    bare = ("loop", "channels-last loop", "vmap")
    columns = (
        *(f"{name}, ms" for name in bare),
        "over the floor",
        "with logged statistics",
        "faster than the plain loop",
        "extra memory, MiB",
    )
    header(title, "model", "round, ms", *columns)
    for name, repeats in (("CNN", 30), ("digits MLP", 200)):
        case = Case(name)
        trainer = case.trainer()
        actions: dict[str, Action] = {
            "round": partial(trainer.fit, 1),
            "logged": trainer.step,
            **case.bare_gradients(),
            "plain": PlainTraining(case.layers, case.samples(), case.network, OPTIMIZER, case.batch_size),
        }
        times = interleaved(actions, repeats)
        floor = min(times[key] for key in bare)
        ratios = times["round"] / floor, times["logged"] / floor, times["plain"] / times["round"]
        row(name, *(1000 * times[key] for key in ("round", *bare)), *ratios, extra_memory(trainer.step) / 2**20)


def options() -> None:
    """It needs a C++ compiler, and takes minutes where the CPU has no bf16 instructions."""
    names = ("plain layers", "as built", "precision=bf16", "compile=true")
    header("A training round over the fastest bare gradient of the plain layers.", "model", *names, "compiling, s")
    for name, repeats in (("CNN", 10), ("digits MLP", 200)):
        case = Case(name)
        trainers = [case.trainer(model=case.layers), case.trainer()]
        trainers += [case.trainer(precision="bf16"), case.trainer(compile=True)]
        rounds = {key: partial(trainer.fit, 1) for key, trainer in zip(names, trainers, strict=True)}
        compiling, bare = once(rounds["compile=true"]), case.bare_gradients()
        times = interleaved({**rounds, **bare}, repeats)
        row(name, *(times[key] / min(times[key] for key in bare) for key in names), compiling)


def _loop(model: Any, x: Tensor, y: Tensor, layout: torch.memory_format) -> Action:
    models = [copy.deepcopy(model).to(memory_format=layout) for _ in x]
    batches = [batch.to(memory_format=layout) for batch in x]

    def gradients() -> None:
        for own, inputs, targets in zip(models, batches, y, strict=True):
            torch.autograd.grad(F.cross_entropy(own(inputs), targets), list(own.parameters()))

    return gradients


def _vmap(model: nn.Module, x: Tensor, y: Tensor) -> Action:
    def loss(parameters: dict[str, Tensor], inputs: Tensor, targets: Tensor) -> Tensor:
        return F.cross_entropy(torch.func.functional_call(model, parameters, inputs), targets)

    stacked = {name: torch.stack([p.detach()] * len(x)) for name, p in model.named_parameters()}
    return partial(torch.vmap(torch.func.grad(loss)), stacked, x, y)
