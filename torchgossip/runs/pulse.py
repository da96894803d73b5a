"""`status.json`: where a run is, for as long as it has no summary."""

import statistics
import time
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import Any

from torchgossip.runs import storage
from torchgossip.support import rendering, writing

_PERIOD = 1.0  # seconds between two writes
_RECENT = 25  # rounds that tell the pace


class Pulse:
    """It is written while the run works or waits, so a file that is old tells of a process that hangs."""

    def __init__(self, folder: Path, state: Callable[[], dict[str, Any]]) -> None:
        self._path, self._state = folder / storage.STATUS, state
        self._paces: deque[float] = deque(maxlen=_RECENT)
        self._stepped, self._written = time.time(), 0.0

    def step(self) -> None:
        """A round has ended."""
        now = time.time()
        self._paces.append(now - self._stepped)
        self._stepped = now
        self.beat(at_once=len(self._paces) == 1)

    def beat(self, at_once: bool = False) -> None:
        now = time.time()
        if not (at_once or abs(now - self._written) >= _PERIOD):
            return
        paces = [f(self._paces) if self._paces else None for f in (statistics.fmean, statistics.median)]
        times = {"updated": now, "seconds_per_round": paces[0], "usual_seconds": paces[1]}
        partial = writing.partial_of(self._path)
        with writing.blaming(self._path):  # without a sync, as it is of no use after a crash of the machine
            try:
                partial.write_bytes(rendering.json_text(self._state() | times).encode())
                partial.replace(self._path)
            finally:
                partial.unlink(missing_ok=True)
        self._written = now
