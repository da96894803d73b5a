"""Large sparse networks."""

from functools import partial

import torch
from torch.utils.data import TensorDataset

import torchgossip as tg
from benchmarks.measuring import extra_memory, header, interleaved, once, row
from benchmarks.plain import PlainGossip


def run() -> None:
    _rounds()
    header("At full size, on 16-regular graphs with byzantine=1", "task", "seconds")
    data = TensorDataset(torch.randn(200_000, 64), torch.randint(10, (200_000,)))
    trainer = tg.Trainer(tg.models.mlp((64,), 10), tg.partitions.iid(data, 10_000), _gossip(10_000), batch_size=16)
    row("a training round of 10,000 nodes, MLP 64-64-10", interleaved({"round": trainer.step}, 5)["round"])
    for nodes in (5_000, 6_000):
        row(f"Δ∞ of {nodes:,} nodes", once(partial(_network(nodes).delta_inf_for, 1)))


def _rounds() -> None:
    inputs = {nodes: torch.randn(nodes, 1000) for nodes in (1_000, 10_000)}
    memory = {nodes: extra_memory(partial(_from_nothing, x)) for nodes, x in inputs.items()}
    times = interleaved({str(nodes): partial(_gossip(nodes).step, x) for nodes, x in inputs.items()}, 15)
    title = "Local clipping under ALIE on a 16-regular graph, byzantine=1, d = 1,000"
    header(
        title, "nodes", "ms", "growth", "faster than the plain loop", "peak with set-up, MiB", "one n × n tensor, MiB"
    )
    for nodes, x in inputs.items():
        time, plain = times[str(nodes)], once(partial(PlainGossip(_network(nodes)), x))
        row(f"{nodes:,}", 1000 * time, time / times["1000"], plain / time, memory[nodes] / 2**20, 4 * nodes**2 / 2**20)


def _network(nodes: int) -> tg.Network:
    return tg.Network(tg.topologies.random_regular(nodes, 16), byzantine=1)


def _gossip(nodes: int) -> tg.Gossip:
    return tg.Gossip(_network(nodes), tg.rules.LocalClipping(), tg.attacks.ALIE())


def _from_nothing(x: torch.Tensor) -> None:
    _gossip(len(x)).step(x)
