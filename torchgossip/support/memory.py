"""How much memory there is, and how to get it cheaply."""

import contextlib
import errno
import math
import os
import re
import weakref
from collections import deque
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_NO_MEMORY = re.compile(
    r"out of memory|(can't|cannot) allocate memory|bad_alloc|failed to cuda \w*alloc|failed to map segment"
)


def is_shortage(error: BaseException | None) -> bool:
    """NCCL and the CPU's allocator raise a plain `RuntimeError`, and a library that does not fit an `ImportError`."""
    if isinstance(error, MemoryError | torch.OutOfMemoryError):
        return True
    if isinstance(error, OSError) and error.errno == errno.ENOMEM:
        return True
    return isinstance(error, RuntimeError | ImportError) and bool(_NO_MEMORY.search(str(error).lower()))


def shortage_behind(error: BaseException | None) -> BaseException | None:
    """The lack of memory that an error is, or was raised in answer to."""
    seen: list[BaseException] = []
    while error is not None and error not in seen:
        if is_shortage(error):
            return error
        seen.append(error)
        error = error.__cause__ or error.__context__
    return None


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
    return min(*limits, *_own_limits())


def _own_limits() -> list[float]:
    """Those of `ulimit -v` and `-d`, which clusters set."""
    try:
        import resource
    except ImportError:
        return [math.inf]
    limits = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return [math.inf if limit == resource.RLIM_INFINITY else limit for limit in limits]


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
    if _is_large(x):
        return _tensor_like(x, np.empty(x.nbytes, np.uint8))
    return torch.empty_like(x, memory_format=torch.contiguous_format)


class Recycler:
    """Like `empty_like`, but it keeps the memory of the last tensor that was dropped, for the next one.

    Even in huge pages, a virtual machine can take longer to supply fresh memory than a round takes to fill it.
    """

    def __init__(self) -> None:
        self._spare: deque[np.ndarray] = deque(maxlen=1)

    def empty_like(self, x: Tensor) -> Tensor:
        if not _is_large(x):
            return empty_like(x)
        memory = self._spare.pop() if self._spare else None
        if memory is None or len(memory) != x.nbytes:
            memory = np.empty(x.nbytes, np.uint8)
        lent = memory[:]  # it lives exactly as long as the tensor or any view of it
        weakref.finalize(lent, self._spare.append, memory)
        return _tensor_like(x, lent)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Recycler, ()  # a copy starts without the spare


def _is_large(x: Tensor) -> bool:
    return x.device.type == "cpu" and x.nbytes >= 2**24


def _tensor_like(x: Tensor, memory: np.ndarray) -> Tensor:
    return torch.from_numpy(memory).view(x.dtype).view(x.shape)


def warm_allocator() -> None:
    """Let the C allocator reuse large temporaries, instead of faulting their pages in at every step.

    glibc returns freed memory to the kernel beyond twice the largest block that it has seen freed, counting
    blocks up to 32 MiB. Freeing one such block, untouched, costs nothing and can halve a CNN's step time.
    """
    np.empty(31 * 2**20, np.uint8)
