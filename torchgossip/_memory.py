"""How much memory there is, and how to get it cheaply."""

import contextlib
import math
import os
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def capacity(device: torch.device | None = None) -> float:
    """The device's memory in bytes, or infinity where it cannot be told."""
    if device is not None and device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CGROUP_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def require(size: float, what: str, remedy: str, device: torch.device | None = None) -> None:
    """Refuse work that needs `size` bytes and cannot get them."""
    if size > 2**26 and size > (limit := capacity(device)):
        raise ValueError(
            f"{what} needs about {size / 2**30:,.1f} GiB of memory, and there are {limit / 2**30:,.1f} GiB. {remedy}"
        )


def empty_like(x: Tensor) -> Tensor:
    """A contiguous, uninitialised tensor.

    NumPy asks the kernel for huge pages and PyTorch does not. Touching a fresh
    256 MB tensor in 4 kB pages can cost as much as a whole gossip round.
    """
    if x.device.type == "cpu" and x.nbytes >= 2**24:
        return torch.from_numpy(np.empty(x.nbytes, np.uint8)).view(x.dtype).view(x.shape)
    return torch.empty_like(x, memory_format=torch.contiguous_format)


def warm_allocator() -> None:
    """Let the C allocator reuse large temporaries, instead of faulting their pages in at every step.

    glibc returns freed memory to the kernel beyond twice the largest block that it has seen freed, counting
    blocks up to 32 MiB. Freeing one such block, untouched, costs nothing and can halve a CNN's step time.
    """
    np.empty(31 * 2**20, np.uint8)
