"""Timing, peak memory and tables."""

import contextlib
import ctypes
import math
import re
import statistics
import time
from collections.abc import Callable, Mapping
from pathlib import Path

Action = Callable[[], object]


def interleaved(actions: Mapping[str, Action], repeats: int) -> dict[str, float]:
    """Median seconds. The actions take turns, so a busy moment slows them all. The first turn only warms up."""
    times: dict[str, list[float]] = {name: [] for name in actions}
    for _ in range(repeats + 1):
        for name, action in actions.items():
            times[name].append(once(action))
    return {name: statistics.median(values[1:]) for name, values in times.items()}


def once(action: Action) -> float:
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def extra_memory(action: Action) -> float:
    """Bytes by which the action raises the resident size at its peak. NaN where Linux's counters are missing."""
    with contextlib.suppress(OSError, AttributeError):
        ctypes.CDLL(None).malloc_trim(0)  # or memory that was freed earlier would be reused unseen
    try:
        Path("/proc/self/clear_refs").write_text("5")
    except OSError:
        return math.nan
    before = _status("VmRSS")
    action()
    return _status("VmHWM") - before


def _status(name: str) -> int:
    return 1024 * int(re.findall(rf"{name}:\s+(\d+)", Path("/proc/self/status").read_text())[0])


def header(title: str, *columns: str) -> None:
    print(f"\n{title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells: object) -> None:
    print(
        "| " + " | ".join(f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in cells) + " |", flush=True
    )
