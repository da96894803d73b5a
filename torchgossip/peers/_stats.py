"""What a node's operator sees of a round."""

import math
from dataclasses import dataclass


class CutOff(ConnectionError):
    """A node cannot go on: too few of its neighbours are there, or most of them differ from it.

    Attributes:
        problems: why each missing neighbour is missing, by its name.
    """

    def __init__(self, reason: str, problems: dict[str, str]) -> None:
        super().__init__("\n".join([reason, *(f"  {name} {problem}." for name, problem in problems.items())]))
        self._reason, self.problems = reason, problems

    def __reduce__(self) -> tuple[type, tuple[str, dict[str, str]]]:
        return type(self), (self._reason, self.problems)


@dataclass(frozen=True)
class NeighbourStats:
    """One neighbour in one round. A figure that there is none of is NaN.

    Attributes:
        status: `"answered"`; `"late"`, if it was waited for in vain; `"absent"`, if it is no longer waited for;
            `"ahead"`, if it no longer has this round; `"malformed"`; `"incompatible"`; or `"excluded"`, by either end.
        seconds: how long its answer took.
        distance: from our parameters to its own. It is infinite if they hold a NaN or an infinity.
        gain: the share of its message that got through: 0 if the rule dropped it, and 1 if nothing was cut. It is not
            known of a message that went unused, nor under a rule that is handed the vectors, such as the median.
        problem: why its message is missing, as the end of a sentence that starts with its name.
        age: by how many rounds its message was late. Such a message counts once, in the round in which it arrives.
    """

    status: str
    seconds: float = math.nan
    distance: float = math.nan
    gain: float = math.nan
    problem: str = ""
    age: int = 0


@dataclass(frozen=True)
class PeerStats:
    """What `Peer.gossip` returns. Its properties are lists of names.

    Attributes:
        round: how many rounds are done.
        neighbours: each one by its name.
        skipped: the rounds that were passed over, to move up to the neighbours.
        threshold: as in `RoundStats`.
        mixed: whether any neighbour's message had a part in the new parameters.
    """

    round: int
    neighbours: dict[str, NeighbourStats]
    skipped: int = 0
    threshold: float = math.nan
    mixed: bool = True

    @property
    def answered(self) -> list[str]:
        """Their parameters arrived."""
        return self._with("answered")

    @property
    def late(self) -> list[str]:
        """Nothing arrived: they are late, absent or ahead."""
        return self._with("late", "absent", "ahead")

    @property
    def rejected(self) -> list[str]:
        """They broke the protocol, or differ from this node in something that all must share."""
        return self._with("malformed", "incompatible")

    @property
    def excluded(self) -> list[str]:
        """This node leaves them out, or they leave it out."""
        return self._with("excluded")

    @property
    def clipped(self) -> list[str]:
        """They answered, and the rule took a part."""
        return [name for name, neighbour in self.neighbours.items() if 0 < neighbour.gain < 1]

    @property
    def dropped(self) -> list[str]:
        """They answered, and the rule took nothing."""
        return [name for name, neighbour in self.neighbours.items() if neighbour.gain == 0]

    @property
    def unused(self) -> list[str]:
        """They answered, but were too few for the rule to be applied."""
        return [name for name in self.answered if not self.mixed and math.isnan(self.neighbours[name].gain)]

    def _with(self, *statuses: str) -> list[str]:
        return [name for name, neighbour in self.neighbours.items() if neighbour.status in statuses]

    def __str__(self) -> str:
        kinds = {kind: getattr(self, kind) for kind in ("late", "rejected", "excluded", "clipped", "dropped", "unused")}
        parts = [f"{kind}: {', '.join(names)}" for kind, names in kinds.items() if names]
        return "; ".join([f"round {self.round}: {len(self.answered)} of {len(self.neighbours)} answered", *parts])
