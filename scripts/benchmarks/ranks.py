"""Two one-thread ranks against one one-thread process."""

import datetime
import os
import tempfile
from functools import partial

import torch
import torch.distributed as dist

import torchgossip as tg
from benchmarks.measuring import header, interleaved, row
from benchmarks.training import OPTIMIZER, Case

_ROUNDS = 5


def run() -> None:
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.spawn(_rank, (f"file://{folder}/rendezvous",), nprocs=2)


def _together(trainer: tg.Trainer, rounds: int) -> None:
    trainer.fit(rounds)
    dist.barrier()


def _rank(rank: int, rendezvous: str) -> None:
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo" if os.uname().sysname == "Linux" else "lo0")
    torch.set_num_threads(1)
    dist.init_process_group("gloo", rendezvous, datetime.timedelta(seconds=120), world_size=2, rank=rank)
    case = Case("CNN")
    sharded, alone = case.trainer(dist.group.WORLD), case.trainer()
    # The floor: each process trains its half of the nodes, and never waits for the other until the end.
    silent = tg.Gossip(tg.Network(tg.topologies.complete(len(sharded.nodes))), tg.rules.Isolated())
    shards = [case.shards[node] for node in sharded.nodes]
    half = tg.Trainer(case.model, shards, silent, OPTIMIZER, batch_size=case.batch_size, gossip_steps=0)
    actions = {
        "one": partial(_together, alone, _ROUNDS * (rank == 0)),  # the other rank waits
        "two": partial(_together, sharded, _ROUNDS),
        "halves": partial(_together, half, _ROUNDS),
    }
    one, two, halves = (1000 * time / _ROUNDS for time in interleaved(actions, 15).values())
    if rank == 0:
        columns = "one process, ms", "two ranks, ms", "speed-up", "two halves without gossip, ms", "their speed-up"
        header("A round of the CNN case, one thread per process", *columns)
        row(one, two, one / two, halves, one / halves)
    dist.destroy_process_group()
