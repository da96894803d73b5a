"""What a node's operator is told about its neighbours."""

import math
import re
import statistics
import time
from collections.abc import Callable
from typing import Any

from torchgossip.peers import PeerStats
from torchgossip.runs.metric_log import Row

_KINDS = ("answered", "late", "rejected", "clipped", "dropped", "unused", "excluded")
_FIGURES = ("seconds", "distance", "gain")
_SETTLED = 0.01  # of the usual distance in training
_QUIET = 3.0  # seconds of a wait before it is mentioned


class Log:
    """Columns for `metrics.csv`, a line whenever a neighbour goes or comes back, and totals.

    Attributes:
        totals: for each neighbour, former ones included, in how many exchanges it was of each kind.
        problems: why each was missing when it was last waited for.
        ways: how each link goes.
    """

    def __init__(self, neighbours: list[str], say: Callable[[str], None]) -> None:
        self.totals = {name: dict.fromkeys(_KINDS, 0) for name in neighbours}
        self._distances: dict[str, float] = {}  # when each was last heard
        self._means: dict[str, dict[str, list[float]]] = {"distance": {}, "gain": {}}  # in training: a sum and a count
        self._say, self._present = say, set(neighbours)
        self.problems: dict[str, str] = {}
        self.ways: dict[str, str] = {}
        self._said: dict[str, str] = {}  # of each neighbour, without its numbers
        self._waiting_since = math.inf

    @property
    def columns(self) -> list[str]:
        return [f"neighbours/{kind}" for kind in _KINDS] + [f"{f}/{name}" for f in _FIGURES for name in self.totals]

    @property
    def has_heard(self) -> bool:
        return any(totals["answered"] for totals in self.totals.values())

    @property
    def most_used(self) -> int:
        """The most messages of one neighbour that the rule took a part of."""
        return max((one["answered"] - one["dropped"] - one["unused"] for one in self.totals.values()), default=0)

    def state_dict(self) -> dict[str, Any]:
        return {"neighbours": self.totals, "distances": self._distances, "means": self._means}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if joined := [name for name in self.totals if name not in state["neighbours"]]:
            self._say(f"New in the roster: {', '.join(joined)}.")
        self.totals |= {name: dict.fromkeys(_KINDS, 0) | totals for name, totals in state["neighbours"].items()}
        self._distances, self._means = dict(state.get("distances", {})), state.get("means", self._means)

    @property
    def waited(self) -> float:
        """Seconds, in this exchange."""
        return max(0.0, time.monotonic() - self._waiting_since)

    def wait(self, round: int, problems: dict[str, str]) -> None:
        self._waiting_since, self.problems = min(self._waiting_since, time.monotonic()), self.problems | problems
        if self.waited >= _QUIET:
            for name, problem in problems.items():
                if self._is_news(name, problem):
                    self._say(f"Round {round}: waiting for {name}, which {problem}.")

    def note(self, stats: PeerStats, is_training: bool) -> Row:
        kinds = {kind: getattr(stats, kind) for kind in _KINDS}
        for kind, names in kinds.items():
            for name in names:
                self.totals[name][kind] += 1
        self._distances |= {name: stats.neighbours[name].distance for name in stats.answered}
        if is_training:
            self._add_to_means(stats)
        self.problems, self._waiting_since = {name: one.problem for name, one in stats.neighbours.items()}, math.inf
        self._announce(stats)
        row: Row = {f"neighbours/{kind}": len(names) for kind, names in kinds.items()}
        return row | {f"{f}/{name}": getattr(one, f) for f in _FIGURES for name, one in stats.neighbours.items()}

    def unsettled(self, stats: PeerStats) -> list[str]:
        """The neighbours that were not near when last heard, as against how far a typical one was in training."""
        means = [self._mean("distance", name) for name in stats.neighbours]
        usual = statistics.median_low([mean for mean in means if mean is not None] or [math.inf])
        wanted = [name for name in stats.neighbours if name not in stats.excluded]
        return [name for name in wanted if not self._distances.get(name, math.nan) <= _SETTLED * usual]

    def summary(self, concerns: dict[str, str]) -> dict[str, dict[str, Any]]:
        found: dict[str, dict[str, Any]] = {}
        for name, totals in self.totals.items():
            means = {f"mean_{figure}": self._mean(figure, name) for figure in self._means}
            latest = {"distance": self._distances.get(name), "problem": self.problems.get(name) or None}
            found[name] = totals | means | latest | {"way": self.ways.get(name), "concern": concerns.get(name)}
        return found

    def lines(self) -> dict[str, str]:
        return {name: described(neighbour) for name, neighbour in self.summary({}).items()}

    def _add_to_means(self, stats: PeerStats) -> None:
        for figure, sums in self._means.items():
            for name, neighbour in stats.neighbours.items():
                value = getattr(neighbour, figure)
                if math.isfinite(value):
                    total, count = sums.get(name, (0.0, 0))
                    sums[name] = [total + value, count + 1]

    def _mean(self, figure: str, name: str) -> float | None:
        total, count = self._means[figure].get(name, (0.0, 0))
        return total / count if count else None

    def _announce(self, stats: PeerStats) -> None:
        present = set(stats.answered)
        news = [f"moved up by {stats.skipped:,} to join the neighbours"] if stats.skipped else []
        for name, neighbour in stats.neighbours.items():
            if name in present:
                if name not in self._present:
                    news.append(f"{name} is back")
            elif self._is_news(name, neighbour.problem) or name in self._present:
                news.append(f"{name} {neighbour.problem}")
        self._present = present
        for text in news:
            self._say(f"Round {stats.round}: {text}.")

    def _is_news(self, name: str, problem: str) -> bool:
        before, self._said[name] = self._said.get(name), re.sub(r"[\d,]+$", "", problem)
        return before != self._said[name]


def described(neighbour: dict[str, Any]) -> str:
    """Its entry in a summary, on one line."""
    counts = (f"{kind} {neighbour[kind]:,}" for kind in _KINDS if neighbour.get(kind) and kind != "clipped")
    parts, distance, gain = [", ".join(counts)], neighbour.get("mean_distance"), neighbour.get("mean_gain")
    if gain is not None:
        parts.append(f"mean gain {gain:.2g}")
    if distance is not None:
        last = math.inf if neighbour["distance"] is None else neighbour["distance"]
        parts.append(f"distance {distance:.3g} in training, and {last:.3g} at last")
    return "; ".join(parts)
