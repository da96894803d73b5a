"""Fitting a direction to a rule that limits each coordinate of a message, and not only its length."""

from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from torchgossip.gossip.directions import Direction
from torchgossip.gossip.kernels import shifted_blocks
from torchgossip.gossip.measuring import lengths_of

SHAPES = ("length", "coordinate", "both")

_WIDEST = 2.0  # in standard deviations: about where the last of some honest values lies
_STRETCHES = 4


class Shaper:
    """Gives one round's direction each of the `SHAPES`. Its lengths stay, so a scale means the same in all."""

    def __init__(self, direction: Direction) -> None:
        self._direction, self._seen = direction, direction.seen

    def shaped(self, shape: str) -> Direction:
        direction, values = self._direction, self._direction.values
        if shape == "length" or values is None:
            return direction
        values = values.sign().mul_(self._spread) if shape == "coordinate" else self._stretched(values)
        lengths = self._lengths(values)
        factors = (direction.factors.sign() * direction.lengths / lengths).nan_to_num(0, 0, 0)
        kept = direction.lengths.where((lengths > 0) | direction.lengths.isinf(), 0)
        return replace(direction, lengths=kept, factors=factors, values=values, is_as_asked=False)

    def _stretched(self, values: Tensor) -> Tensor:
        """Within the limits, and nearly as long as the spread if they allow that."""
        limit, wanted = _WIDEST * self._spread, self._lengths(self._spread)
        factors, stretched = wanted / self._lengths(values), torch.empty_like(values)
        for _ in range(_STRETCHES):
            torch.mul(values, factors.nan_to_num(0, 0)[:, None].to(values), out=stretched).clamp_(-limit, limit)
            factors = factors * (wanted / self._lengths(stretched)).clamp(max=3).square()
        return stretched

    @cached_property
    def _spread(self) -> Tensor:
        """`[1, own columns]`, the honest nodes' standard deviation."""
        blocks = shifted_blocks(self._seen.x, 0, self._seen.x.dtype)
        return torch.cat([block.sub_(block.mean(0)).square_().mean(0).sqrt_() for _, block in blocks])[None]

    def _lengths(self, values: Tensor) -> Tensor:
        return lengths_of(values, self._seen.host, values.dtype)
