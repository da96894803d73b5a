"""This process: its rank, device, threads and imports."""

import datetime
import gc
import importlib
import os
import shlex
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

import torch
import torch.distributed as dist

from torchgossip.distributed.ranks import RankLostError, Ranks
from torchgossip.support import checks
from torchgossip.support.importing import uncollected


def is_sharded() -> bool:
    return "RANK" in os.environ and int(os.environ.get("WORLD_SIZE", 1)) > 1


def rank() -> int:
    return int(os.environ["RANK"]) if is_sharded() else 0


def program(name: str) -> str:
    """How to call a program of this environment, which may not be activated."""
    own = Path(sys.executable).with_name(name)
    if not own.exists() or shutil.which(name) == str(own):
        return name
    return shlex.quote(shown(own))


def shown(path: Path) -> str:
    """Relative to the current folder where it lies inside it."""
    return str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)


def load(module: str) -> ModuleType:
    """Import a large module. It lives as long as the process, so no collection, even at exit, need go through it."""
    if module not in sys.modules:
        with uncollected():
            importlib.import_module(module)
            gc.freeze()
    return importlib.import_module(module)


@contextmanager
def joined(config: dict[str, Any]) -> Iterator[Ranks]:
    """Set the threads, choose the device, and join the other ranks if torchrun started any."""
    device, threads = device_of(config["device"]), torch.get_num_threads()
    timeout = datetime.timedelta(seconds=checks.positive("timeout", config.get("timeout", 1)))
    if config["threads"] is not None:
        torch.set_num_threads(checks.count("threads", config["threads"], 1))
    try:
        if is_sharded():
            _meet(device, timeout)
        yield Ranks(dist.group.WORLD if is_sharded() else None, device)
    finally:
        if config["threads"] is not None:
            torch.set_num_threads(threads)
        if is_sharded() and dist.is_initialized():
            dist.destroy_process_group()


def _meet(device: torch.device, timeout: datetime.timedelta) -> None:
    if device.type == "cuda":
        # Otherwise, a watchdog answers a time-out by aborting the process, and nothing can explain it.
        os.environ.setdefault("TORCH_NCCL_BLOCKING_WAIT", "1")
    try:
        dist.init_process_group("cpu:gloo,cuda:nccl" if device.type == "cuda" else "gloo", timeout=timeout)
    except (dist.DistStoreError, dist.DistNetworkError) as error:
        raise RankLostError(
            f"The {os.environ['WORLD_SIZE']} ranks did not all meet within timeout={timeout.total_seconds():g} "
            "seconds. Start every machine with the same --master-addr and a free --master-port, or raise timeout. "
            f"({str(error).splitlines()[0][:200]})"
        ) from error


def device_of(name: Any) -> torch.device:
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    local = max(int(os.environ.get("LOCAL_WORLD_SIZE", 1)), int(os.environ.get("LOCAL_RANK", 0)) + 1)
    if name == "cuda" and 0 < (gpus := torch.cuda.device_count()) < local:
        raise ValueError(
            f"This machine runs {local} ranks and has {gpus} GPU{'s' * (gpus > 1)}, but each rank needs its own. "
            f"Use --nproc-per-node {gpus}, or device=cpu."
        )
    try:
        device = torch.device(f"cuda:{os.environ.get('LOCAL_RANK', 0)}" if name == "cuda" else name)
        torch.zeros(1, dtype=torch.float64, device=device).item()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        cause = str(error).split(". ")[0].splitlines()[0][:120]
        raise ValueError(f"device={name} cannot be used here ({cause}). Use device=cpu or auto.") from error
    if device.type == "cuda":
        torch.cuda.set_device(device)
    return device
