"""What a node's operator is told about its neighbours."""

from collections import Counter
from collections.abc import Callable

from torchgossip.peers import PeerStats
from torchgossip.runs.metric_log import Row

_KINDS = ("answered", "late", "rejected", "clipped", "dropped")
_FIGURES = ("seconds", "distance", "gain")


class Log:
    """Columns for `metrics.csv`, a line whenever a neighbour goes or comes back, and totals.

    Attributes:
        totals: for each neighbour, in how many exchanges it was of each kind.
    """

    def __init__(self, neighbours: list[str], say: Callable[[str], None]) -> None:
        self.columns = [f"neighbours/{kind}" for kind in _KINDS]
        self.columns += [f"{figure}/{name}" for figure in _FIGURES for name in neighbours]
        self.totals = {name: dict.fromkeys(_KINDS, 0) for name in neighbours}
        self._say, self._present = say, set(neighbours)

    def note(self, stats: PeerStats) -> Row:
        kinds = {kind: getattr(stats, kind) for kind in _KINDS}
        for kind, names in kinds.items():
            for name in names:
                self.totals[name][kind] += 1
        self._announce(stats)
        row: Row = {f"neighbours/{kind}": len(names) for kind, names in kinds.items()}
        return row | {f"{f}/{name}": getattr(one, f) for f in _FIGURES for name, one in stats.neighbours.items()}

    def summary(self) -> dict[str, str]:
        counted = {name: +Counter(totals) for name, totals in self.totals.items()}
        return {name: ", ".join(f"{kind} {n:,}" for kind, n in counts.items()) for name, counts in counted.items()}

    def _announce(self, stats: PeerStats) -> None:
        present = set(stats.answered)
        news = [f"moved up by {stats.skipped:,} to join the neighbours"] * bool(stats.skipped)
        for name, neighbour in stats.neighbours.items():
            if (name in present) != (name in self._present):
                news.append(f"{name} is {'back' if name in present else neighbour.status}")
        self._present = present
        if news:
            self._say(f"Round {stats.round}: {'; '.join(news)}.")
