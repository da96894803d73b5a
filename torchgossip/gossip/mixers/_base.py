"""What all mixers share."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchgossip.gossip.directions import Direction
from torchgossip.gossip.measuring import Measurement, Star
from torchgossip.gossip.messages import Messages
from torchgossip.network import Network
from torchgossip.rules import Edges, Rule, VectorRule

# From offsets and their centres, both [candidates, nodes], to how far they push along the direction.
Probe = Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class RoundStats:
    """What the rule did in one round. A figure that the rule does not have is NaN.

    Attributes:
        threshold: the clipping threshold. Of several, the mean over the edges where it is finite.
        clipped_fraction: the share of live honest directed edges whose gain was below 1.
        byzantine_push: how far the Byzantine messages moved a node that has some, on average.
    """

    threshold: float = math.nan
    clipped_fraction: float = math.nan
    byzantine_push: float = math.nan


@dataclass(frozen=True)
class Weighing(ABC):
    """The rule's answer, ready to be mixed."""

    seen: Measurement
    stats: RoundStats

    def mix(self, x: Tensor, out: Tensor) -> None:
        """Write the round's result to `out`, which may be `x`. A row that was not finite stays as it is in `x`."""
        if self.seen.broken is None:
            return self._write(out)
        self._write(result := torch.empty_like(self.seen.x))
        out.copy_(torch.where(self.seen.broken[:, None].to(x.device), x, result))

    @abstractmethod
    def _write(self, out: Tensor) -> None: ...


@dataclass(frozen=True)
class Coefficients(Weighing):
    """`x_i ← x_i + Σ_j values[ij]·(x_j − x_i)` over the live edges, Byzantine ones included."""

    values: Tensor
    messages: Messages
    infected: Tensor | None = None  # nodes that trust a non-finite row, which the passes never see

    def _write(self, out: Tensor) -> None:
        self.messages.mix(self.seen, self.seen.on_all_edges(self.values), self.values[self.seen.honest :], out)
        if self.infected is not None:
            out[self.infected] = math.nan


@dataclass(frozen=True)
class Aggregates(Weighing):
    """The new vectors themselves."""

    values: Tensor

    def _write(self, out: Tensor) -> None:
        out.copy_(self.values)


class Verdict(NamedTuple):
    """A peer's new vector, if it moves, and figures for each message. A gain is NaN where the rule does not tell."""

    result: Tensor | None
    distances: Tensor
    gains: Tensor
    threshold: float = math.nan


class Mixer(ABC):
    """Applies one rule on one network.

    Attributes:
        pairs: the pairs of nodes whose distances the first pass must find, starting with the edges.
        limits_coordinates: whether the rule may treat a coordinate on its own, so that a message's shape matters.
    """

    limits_coordinates = False

    def __init__(self, rule: Rule | VectorRule, network: Network) -> None:
        self.rule, self.pairs = rule, network.edges

    @abstractmethod
    def weigh(self, seen: Measurement, messages: Messages) -> Weighing:
        """Ask the rule."""

    @abstractmethod
    def mix_one(self, seen: Star) -> Verdict:
        """Weigh and mix at one real peer."""

    @abstractmethod
    def probes(self, direction: Direction, rough: bool = False) -> Iterator[tuple[Tensor, Probe]]:
        """Groups of attacked nodes, each with a way to try messages on them. With `rough`, approximately."""


def mean_push(seen: Measurement, coefficients: Tensor, edges: Edges) -> float:
    """From the coefficient that each live edge's difference is added with."""
    byzantine = coefficients[seen.honest :]
    pushes = (byzantine * edges.norms[seen.honest :]).where(byzantine != 0, 0)
    return float(pushes.sum()) / max(1, int(edges.network.byzantine.count_nonzero()))
