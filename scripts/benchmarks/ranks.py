"""Two one-thread ranks against one one-thread process."""

import datetime
import os
import statistics
import tempfile

import torch
import torch.distributed as dist

from benchmarks.measuring import header, once, row
from benchmarks.training import Case

_ROUNDS = 5


def run() -> None:
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.spawn(_rank, (f"file://{folder}/rendezvous",), nprocs=2)


def _rank(rank: int, rendezvous: str) -> None:
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo" if os.uname().sysname == "Linux" else "lo0")
    torch.set_num_threads(1)
    dist.init_process_group("gloo", rendezvous, datetime.timedelta(seconds=120), world_size=2, rank=rank)
    case = Case("CNN")
    sharded, alone = case.trainer(dist.group.WORLD), case.trainer()
    turns = []
    for _ in range(16):
        single = once(lambda: alone.fit(_ROUNDS * (rank == 0)))  # the other rank waits
        dist.barrier()
        turns.append((single, once(lambda: sharded.fit(_ROUNDS))))
    if rank == 0:
        one, two = (1000 * statistics.median(times) / _ROUNDS for times in zip(*turns[1:], strict=True))
        header("A round of the CNN case, one thread per process", "one process, ms", "two ranks, ms", "speed-up")
        row(one, two, one / two)
    dist.destroy_process_group()
