"""The parts of a run: it trains, then it may settle, and then it may finish alone, which takes no round."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from torchgossip.runs.configs import Config
from torchgossip.runs.metric_log import Row

TRAINING, SETTLING, FINISHING = "training", "settling", "finishing alone"


class Phases(NamedTuple):
    """The rounds of each. They are numbered through, so a round's number tells its phase, alike at all sites."""

    training: int
    settling: int = 0

    @classmethod
    def of(cls, config: Config) -> "Phases":
        return cls(config["rounds"], config.get("settle") or 0)

    @property
    def rounds(self) -> int:
        return self.training + self.settling

    def after(self, done: int) -> str:
        """The phase of the round that follows so many."""
        return TRAINING if done < self.training else SETTLING if done < self.rounds else FINISHING

    def resumed(self, done: int, trained: int) -> int:
        """The round to continue from. A run that is to train more goes back over the rounds in which it settled."""
        return trained if trained < self.training else min(done, self.rounds)


def trained(stored: Config, done: int, rows: Sequence[Row], wanted: int) -> int:
    """In how many of its rounds a stored run has trained.

    A peer's config without `settle` has both phases in its `rounds`. Its logged rows then bracket the number, and
    within that it is taken to be the `wanted` one.
    """
    if "settle" in stored or "node" not in stored:
        return min(done, stored["rounds"])
    settled = [int(row["round"]) for row in rows if math.isnan(row["loss"]) and row["learning_rate"] == 0]
    most = min(settled, default=done + 1) - 1
    least = max((int(row["round"]) for row in rows if row["round"] <= most), default=0)
    return min(most, max(least, wanted))
