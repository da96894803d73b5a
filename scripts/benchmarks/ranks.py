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
_TURNS = 30


def run() -> None:
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.spawn(_rank, (f"file://{folder}/rendezvous",), nprocs=2)


def _together(trainer: tg.Trainer, rounds: int, logged: bool = False) -> None:
    trainer.fit(rounds, [lambda trainer, record: None] if logged else [])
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
        "one, logged": partial(_together, alone, _ROUNDS * (rank == 0), logged=True),
        "two, logged": partial(_together, sharded, _ROUNDS, logged=True),
    }
    one, two, halves, one_logged, two_logged = (1000 * t / _ROUNDS for t in interleaved(actions, _TURNS).values())
    if rank == 0:
        columns = "one process, ms", "two ranks, ms", "speed-up", "with logged statistics", "the floor's speed-up"
        header("A round of the CNN case, one thread per process", *columns)
        row(one, two, one / two, one_logged / two_logged, one / halves)
    dist.destroy_process_group()
