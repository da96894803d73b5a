"""The warnings that a node gives while it runs."""

import warnings
from collections import deque
from collections.abc import Container

from torchgossip.peers._stats import PeerStats
from torchgossip.support import checks

_WINDOW = 10  # the latest rounds over which a link is judged


class Alerts:
    """Each is given once, or ever more rarely, so that nobody can fill the log.

    Args:
        needed: how many messages the rule needs, or None if the node is not meant to mix.
    """

    def __init__(self, name: str, needed: int | None) -> None:
        self._name, self._needed = name, needed
        self._told: set[tuple[str, str]] = set()
        self._missed: dict[str, deque[bool]] = {}
        self._rounds, self._unmixed, self._next_warning = 0, 0, 1

    def note(self, stats: PeerStats, complaints: list[tuple[str, str, str]], connected: Container[str]) -> None:
        """`complaints` are what somebody should mend: the neighbour, the kind of thing, and the words."""
        for name, kind, problem in complaints:
            outlook = "They mix all the same" if kind == "remark" else f"{self._name} goes on without it"
            self._once(name, kind, f"Neighbour {name} {problem}. {outlook}.")
        for name in stats.neighbours:
            if name in connected:
                self._judge_link(name, stats)
        self._rounds += 1
        if not stats.mixed and self._needed is not None:
            self._unmixed += 1
            # A rule that picks one vector, as Krum does, picks the node's own now and then.
            if self._unmixed >= max(self._next_warning, _WINDOW if stats.dropped else 1):
                self._next_warning = 10 * self._unmixed
                warnings.warn(self._without_mixing(stats, self._needed), stacklevel=3)

    def _judge_link(self, name: str, stats: PeerStats) -> None:
        neighbour = stats.neighbours[name]
        missed = self._missed.setdefault(name, deque(maxlen=_WINDOW))
        missed.append(neighbour.status != "answered")
        if missed[-1] and sum(missed) > _WINDOW / 2:
            self._once(
                name,
                "unheard",
                f"{self._name} hardly hears {name}, which is connected: its message was missing in {sum(missed)} of "
                f"the last {len(missed)} rounds. It {neighbour.problem}. If it or its link is slow, raise grace and "
                "deadline at all sites. Otherwise a neighbour holds it up, or it is faulty.",
                depth=5,
            )

    def _without_mixing(self, stats: PeerStats, needed: int) -> str:
        opening = f"{self._name} did not mix in round {stats.round:,}"
        if self._unmixed > 1:
            opening += f", which makes {self._unmixed:,} of its last {self._rounds:,} rounds"
        if stats.dropped:
            return f"{opening}: its rule dropped every message. Assume fewer Byzantine neighbours, or add links."
        missing = checks.some([name for name in stats.neighbours if name not in stats.answered], 6)
        return (
            f"{opening}: its rule needs {needed} of its neighbours' messages, and had {len(stats.answered)}. Missing: "
            f"{missing or 'none'}. Until more answer, or fewer are assumed to be Byzantine, it trains alone."
        )

    def _once(self, name: str, kind: str, text: str, depth: int = 4) -> None:
        if (name, kind) not in self._told:
            self._told.add((name, kind))
            warnings.warn(text, stacklevel=depth)
