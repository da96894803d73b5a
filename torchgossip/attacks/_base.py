"""The attack interface."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchgossip.network import Network
from torchgossip.support import checks, seeds

_NOISE_COLUMNS = 2048


@dataclass(frozen=True)
class View:
    """What the attackers see of one round: everything. Do not change its tensors in place.

    Attributes:
        x: `[n, d]`, the honest parameters, or a block of their columns for a `columnwise` attack.
        first_column: where that block starts.
        round: how many rounds came before this one. It never resets.
        seed: the seed of the `Gossip`.
        state: the attack's own memory, kept for the whole run and in checkpoints.
    """

    x: Tensor
    first_column: int
    network: Network
    round: int
    seed: int
    state: dict[str, Any]
    _shifted: Tensor  # x − x[0], which is small near consensus and exactly 0 at it
    _miss: Tensor | None = None  # for Greedy: where each node lands unpushed, less the mean to be computed

    @cached_property
    def _shifted_mean(self) -> Tensor:
        return self._shifted.mean(0)

    @cached_property
    def mean(self) -> Tensor:
        """`[d]`, over the honest nodes."""
        return self.x[0] + self._shifted_mean

    @cached_property
    def std(self) -> Tensor:
        """`[d]`, over the honest nodes, with divisor `n`."""
        return (self._shifted.square().mean(0) - self._shifted_mean.square()).clamp_(min=0).sqrt_()

    def noise(self) -> Tensor:
        """Standard normal noise like `x`, fresh each round, and the same however the columns are split."""
        nodes, columns = self.x.shape
        first, skip = divmod(self.first_column, _NOISE_COLUMNS)
        parts = [
            # Drawn column by column, so that a shorter draw is the start of a longer one.
            torch.randn(
                -(-min(_NOISE_COLUMNS, skip + columns - start) // 16) * 16,
                nodes,
                generator=seeds.generator(self.seed, "noise", self.round, first + i),
            )
            for i, start in enumerate(range(0, max(1, skip + columns), _NOISE_COLUMNS))
        ]
        return torch.cat(parts)[skip : skip + columns].T.to(self.x)


class Outer(NamedTuple):
    """The direction `a_i = factors[i]·vector`, left unexpanded."""

    factors: Tensor
    vector: Tensor


class EdgeSum(NamedTuple):
    """The direction `a_i = Σ_j weights[ij]·(x_j − x_i)` over honest directed edges, left uncomputed."""

    weights: Tensor


class Attack(ABC):
    """Each Byzantine neighbour of node `i` declares `x_i + ε_i·a_i`. A subclass gives the direction `a`.

    Args:
        scale: fixes ε. By default each `ε_i` is the strongest that the rule lets through.

    Attributes:
        columnwise: set it if each column of the direction depends on that column of `x` alone.
            The attack is then given blocks of columns, which is faster and saves traffic.
    """

    scale: float | None = None
    columnwise: ClassVar[bool] = False
    _looks_ahead: ClassVar[bool] = False  # whether `View._miss` is needed

    def __init__(self, scale: float | None = None) -> None:
        self.scale = None if scale is None else checks.number("scale", scale)

    def __init_subclass__(cls) -> None:
        if "direction" in vars(cls) and not cls._looks_ahead:  # a parent's promise does not cover a new direction
            cls.columnwise = vars(cls).get("columnwise", False)

    @abstractmethod
    def direction(self, view: View) -> Tensor | Outer | EdgeSum:
        """`[n, d]`, or `[d]` for one direction at all nodes. A zero direction sends `x_i`."""

    def check(self, network: Network) -> None:  # noqa: B027
        """Refuse, or warn about, a network. Called once, when a `Gossip` is made."""

    def _epsilon(self) -> float | None:
        return self.scale

    def __repr__(self) -> str:
        settings = (f"{key}={value!r}" for key, value in vars(self).items() if key[0] != "_")
        return f"{type(self).__name__}({', '.join(settings)})"
