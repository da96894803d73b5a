"""Cutting the latency of gloo's exchanges, of which a round has several."""

import contextlib
import os
import sys
import time
from pathlib import Path

import torch.distributed as dist

_THREAD_NAMES = ("gloo_tcp_loop", "pt_gloo_runloop")
_POLL_SECONDS = 0.02


def stop_preemption() -> None:
    """On Linux, let gloo's threads wait for a core when they wake, instead of taking one.

    The socket thread spins while a connection is locked. If it has taken the core of the thread that holds the
    lock, it spins for a whole time slice, and an exchange of 0.3 ms takes 3 ms. Batch scheduling rules that out,
    and keeps a thread's share of the CPU. A thread that was given some other policy keeps it.
    """
    if sys.platform == "linux":
        for name in Path("/proc/self/task").glob("*/comm"):
            thread = int(name.parent.name)
            with contextlib.suppress(OSError):  # the thread has ended, or the system forbids the change
                is_gloo = name.read_text(errors="replace").strip() in _THREAD_NAMES
                if is_gloo and os.sched_getscheduler(thread) == os.SCHED_OTHER:
                    os.sched_setscheduler(thread, os.SCHED_BATCH, os.sched_param(0))


def poll(work: "dist.Work") -> None:
    """Stay awake for a moment while an exchange runs, and offer the core to any thread that wants it.

    An exchange passes through several threads, and each would otherwise have to wake a sleeping core.
    """
    if sys.platform == "linux":
        deadline = time.perf_counter() + _POLL_SECONDS
        while not work.is_completed() and time.perf_counter() < deadline:
            os.sched_yield()
