"""What a node's operator is told about its neighbours."""

import math
import re
import time
from collections import Counter
from collections.abc import Callable
from typing import Any

from torchgossip.peers import PeerStats
from torchgossip.runs.metric_log import Row

_KINDS = ("answered", "late", "rejected", "clipped", "dropped")
_FIGURES = ("seconds", "distance", "gain")
_QUIET = 3.0  # seconds of a wait before it is mentioned


class Log:
    """Columns for `metrics.csv`, a line whenever a neighbour goes or comes back, and totals.

    Attributes:
        totals: for each neighbour, former ones included, in how many exchanges it was of each kind.
        distances: to each neighbour, when it was last heard.
    """

    def __init__(self, neighbours: list[str], say: Callable[[str], None]) -> None:
        self.totals = {name: dict.fromkeys(_KINDS, 0) for name in neighbours}
        self.distances: dict[str, float] = {}
        self._say, self._present = say, set(neighbours)
        self._problems: dict[str, str] = {}
        self._said: dict[str, str] = {}  # of each neighbour, without its numbers
        self._waiting_since = math.inf

    @property
    def columns(self) -> list[str]:
        return [f"neighbours/{kind}" for kind in _KINDS] + [f"{f}/{name}" for f in _FIGURES for name in self.totals]

    @property
    def has_heard(self) -> bool:
        return any(totals["answered"] for totals in self.totals.values())

    def resume(self, totals: dict[str, dict[str, int]], distances: dict[str, float]) -> None:
        if joined := [name for name in self.totals if name not in totals]:
            self._say(f"New in the roster: {', '.join(joined)}.")
        self.totals |= totals
        self.distances = dict(distances)

    def wait(self, round: int, problems: dict[str, str]) -> None:
        self._waiting_since, self._problems = min(self._waiting_since, time.monotonic()), problems
        if time.monotonic() >= self._waiting_since + _QUIET:
            for name, problem in problems.items():
                if self._is_news(name, problem):
                    self._say(f"Round {round}: waiting for {name}, which {problem}.")

    def note(self, stats: PeerStats) -> Row:
        kinds = {kind: getattr(stats, kind) for kind in _KINDS}
        for kind, names in kinds.items():
            for name in names:
                self.totals[name][kind] += 1
        self.distances |= {name: stats.neighbours[name].distance for name in stats.answered}
        self._problems, self._waiting_since = {name: one.problem for name, one in stats.neighbours.items()}, math.inf
        self._announce(stats)
        row: Row = {f"neighbours/{kind}": len(names) for kind, names in kinds.items()}
        return row | {f"{f}/{name}": getattr(one, f) for f in _FIGURES for name, one in stats.neighbours.items()}

    def summary(self) -> dict[str, dict[str, Any]]:
        return {
            name: totals | {"distance": self.distances.get(name), "problem": self._problems.get(name) or None}
            for name, totals in self.totals.items()
        }

    def lines(self) -> dict[str, str]:
        found = {}
        for name, totals in self.totals.items():
            found[name] = ", ".join(f"{kind} {n:,}" for kind, n in (+Counter(totals)).items())
            found[name] += f"; at a distance of {self.distances[name]:.3g}" if name in self.distances else ""
        return found

    def _announce(self, stats: PeerStats) -> None:
        present = set(stats.answered)
        news = [f"moved up by {stats.skipped:,} to join the neighbours"] * bool(stats.skipped)
        for name, neighbour in stats.neighbours.items():
            if name in present:
                news += [f"{name} is back"] * (name not in self._present)
            elif self._is_news(name, neighbour.problem) or name in self._present:
                news.append(f"{name} {neighbour.problem}")
        self._present = present
        for text in news:
            self._say(f"Round {stats.round}: {text}.")

    def _is_news(self, name: str, problem: str) -> bool:
        before, self._said[name] = self._said.get(name), re.sub(r"[\d,]+$", "", problem)
        return before != self._said[name]
