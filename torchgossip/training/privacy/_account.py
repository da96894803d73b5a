"""What a node may spend, and what it has."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchgossip.support import checks
from torchgossip.training.privacy import _accounting
from torchgossip.training.privacy._accounting import Event
from torchgossip.training.privacy._streams import Stream

_USUAL_DELTA = 1e-5
_FOR_COUNTS = 0.15  # of what one release could tell. It raises the steps' noise by about 1%
_MARKS = 25  # between them, a running account is rounded up


@dataclass(frozen=True)
class Privacy:
    """A node's budget, for adding or removing one of its training samples.

    Args:
        epsilon: what it has spent after its last step.
        steps: how many local steps it will take: rounds times local steps. The noise follows from them.
        delta: by default 1e-5, or a tenth of one over the node's samples if that is less.
        clip: the most norm that one sample's gradient keeps.
    """

    epsilon: float
    steps: int
    delta: float | None = None
    clip: float = 1.0

    def __post_init__(self) -> None:
        checks.positive("privacy.epsilon", self.epsilon)
        checks.count("privacy.steps", self.steps, 1)
        checks.positive("privacy.clip", self.clip)
        if self.delta is not None and not 1e-12 <= checks.positive("privacy.delta", self.delta) < 1:
            raise ValueError(f"privacy.delta must be below 1 and at least 1e-12, but is {self.delta}. Leave it out.")


class SpentError(ValueError):
    """A step would go beyond the budget."""


def for_each(privacy: Any, nodes: int) -> list[Privacy | None]:
    """From one budget for all nodes, or a list with a budget or None for each."""
    each = list(privacy) if isinstance(privacy, list | tuple) else [privacy] * nodes
    if len(each) != nodes or not all(isinstance(one, Privacy | None) for one in each):
        raise TypeError(f"privacy must be a tg.Privacy, or a list with one or None for each of the {nodes} nodes.")
    return each


@dataclass
class Account:
    """One node's.

    Attributes:
        rate: the chance that a row is in a batch.
        earlier: the events before this run's.
        counts: of the classes, with noise, if the loss needs them.
        steps: how many it has taken.
    """

    privacy: Privacy
    stream: Stream
    size: int
    rate: float
    delta: float
    earlier: tuple[Event, ...] = ()
    counts: list[float] | None = None
    noise: float = math.nan
    steps: int = 0

    @classmethod
    def open(
        cls, privacy: Privacy, stream: Stream, size: int, batch: int, counts: Tensor | None, earlier: Sequence[Any]
    ) -> "Account":
        """`earlier` are stored accounts, of which the costliest is carried forward."""
        delta = min(_USUAL_DELTA, 0.1 / size) if privacy.delta is None else privacy.delta
        if delta * size >= 1:
            warnings.warn(
                f"With {size:,} rows, privacy.delta={delta:g} allows a row to be published. Leave it out.", stacklevel=1
            )
        account = cls(privacy, stream, size, min(1.0, batch / size), delta)
        if counts is not None:
            noise = stream.normal(len(counts), "counts").double() * account._noise_of_counts
            account.counts = (counts + noise).clamp(min=0).tolist()
        account._plan([_events(stored["events"]) for stored in earlier])
        return account

    @property
    def events(self) -> tuple[Event, ...]:
        return self._after(self.steps)

    def spent(self, exactly: bool = True) -> dict[str, float]:
        """Unless it is asked `exactly`, it counts a few steps ahead, so that it seldom has to reckon."""
        stride = 1 if exactly else math.ceil(self.privacy.steps / _MARKS)
        steps = min(self.privacy.steps, math.ceil(self.steps / stride) * stride)
        return {"epsilon": self._epsilon(self._after(steps)), "delta": self.delta, "noise_multiplier": self.noise}

    def can_afford(self, steps: int) -> bool:
        return self.steps + steps <= self.privacy.steps

    def refusal(self) -> SpentError:
        return SpentError(
            f"The budget of ε = {self.privacy.epsilon:g} is for {self.privacy.steps:,} steps, and {self.steps:,} are "
            "spent. Plan for more steps from the start, at the cost of more noise."
        )

    def state_dict(self) -> dict[str, Any]:
        own: dict[str, Any] = {"plan": self._terms, "earlier": [*map(list, self.earlier)], "counts": self.counts}
        own |= {"steps": self.steps, "events": [*map(list, self.events)], "is_seeded": self.stream.is_seeded}
        return own | {"spent": self.spent(exactly=False)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """What was spent under another plan counts as earlier."""
        if state["plan"] != self._terms:
            self.steps = 0
            self._plan([self.earlier, _events(state["events"])])
            return
        self.earlier = _events(state["earlier"])
        self.counts, self.noise, self.steps = state["counts"], state["spent"]["noise_multiplier"], state["steps"]

    def frequencies(self) -> Tensor:
        """Of the classes. One that the noise has wiped out may still be there."""
        counts = torch.tensor(self.counts, dtype=torch.float64, device="cpu") + 0.5
        return counts / counts.sum()

    @property
    def _terms(self) -> list[Any]:
        return [self.privacy.epsilon, self.privacy.steps, self.delta, self.rate, len(self.counts or ())]

    @property
    def _noise_of_counts(self) -> float:
        return _accounting.single_noise(self.privacy.epsilon, self.delta) / _FOR_COUNTS

    def _plan(self, earlier: list[tuple[Event, ...]]) -> None:
        self.earlier = max(earlier, key=self._epsilon, default=())
        budget = self.privacy.epsilon
        self.noise = _accounting.noise_for(self._after(0), self.rate, self.privacy.steps, budget, self.delta)
        if self.noise == math.inf:
            used = self._epsilon(self.earlier)
            cause = f"ε = {used:.3g} has been spent before" if used else "it is too small for any step"
            raise SpentError(f"privacy.epsilon is {budget:g} in all, and {cause}. Raise it.")

    def _after(self, steps: int) -> tuple[Event, ...]:
        counted = [] if self.counts is None else [(1.0, self._noise_of_counts, 1)]
        own = [(self.rate, self.noise, steps)] if steps else []
        return (*self.earlier, *counted, *own)

    def _epsilon(self, events: tuple[Event, ...]) -> float:
        return _accounting.epsilon_of(events, self.delta, self.privacy.epsilon)


def _events(stored: list[Any]) -> tuple[Event, ...]:
    return tuple((float(rate), float(noise), int(count)) for rate, noise, count in stored)
