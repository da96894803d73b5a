"""This process: its rank, device and threads, and the signals that it gets."""

import datetime
import gc
import importlib
import os
import shlex
import shutil
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

import torch
import torch.distributed as dist

from torchgossip.distributed.ranks import Ranks
from torchgossip.support import checks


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
    """Import a large module without the garbage collector, which would go through all of it again and again.

    What has been imported lives as long as the process, so later collections, and the one at exit, leave it out too.
    """
    if module in sys.modules or not gc.isenabled():
        return importlib.import_module(module)
    gc.disable()
    try:
        return importlib.import_module(module)
    finally:
        gc.freeze()
        gc.enable()


@contextmanager
def joined(config: dict[str, Any]) -> Iterator[Ranks]:
    """Set the threads, choose the device, and join the other ranks if torchrun started any."""
    device, threads = _device(config["device"]), torch.get_num_threads()
    timeout = datetime.timedelta(seconds=checks.positive("timeout", config.get("timeout", 1)))
    if config["threads"] is not None:
        torch.set_num_threads(checks.count("threads", config["threads"], 1))
    try:
        if is_sharded():
            dist.init_process_group("nccl" if device.type == "cuda" else "gloo", timeout=timeout)
        yield Ranks(dist.group.WORLD if is_sharded() else None, device)
    finally:
        if config["threads"] is not None:
            torch.set_num_threads(threads)
        if is_sharded() and dist.is_initialized():
            dist.destroy_process_group()


def _device(name: Any) -> torch.device:
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        device = torch.device(f"cuda:{os.environ.get('LOCAL_RANK', 0)}" if name == "cuda" else name)
        torch.zeros(1, dtype=torch.float64, device=device).item()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        cause = str(error).split(". ")[0].splitlines()[0][:120]
        raise ValueError(f"device={name} cannot be used here ({cause}). Use device=cpu or auto.") from error
    if device.type == "cuda":
        torch.cuda.set_device(device)
    return device


@contextmanager
def deferring_signals() -> Iterator[list[int]]:
    """Ctrl-C and SIGTERM are only noted in the list. A second Ctrl-C stops at once."""
    received: list[int] = []

    def note(number: int, frame: Any) -> None:
        if number == signal.SIGINT and number in received:
            raise KeyboardInterrupt
        received.append(number)

    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    before = {number: signal.signal(number, note) for number in numbers}
    try:
        yield received
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
