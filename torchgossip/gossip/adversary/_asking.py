"""Asking an attack for its direction, block by block where it allows that."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchgossip.attacks import Attack, EdgeSum, Outer, View, is_columnwise
from torchgossip.gossip.directions import Direction
from torchgossip.gossip.host import Host
from torchgossip.gossip.kernels import shifted_blocks
from torchgossip.gossip.measuring import FARTHEST, Measurement, lengths_of
from torchgossip.support import ambient, memory

MakeView = Callable[[Tensor, int, Tensor, Tensor | None], View]


class DirectionCollector:
    """Puts one round's direction together from the attack's answers.

    Args:
        aligns: whether `Direction.along` will be needed, so that the first pass should find it.
    """

    def __init__(self, attack: Attack, host: Host, make_view: MakeView, aligns: bool) -> None:
        self._attack, self._host, self._make_view, self._aligns = attack, host, make_view, aligns
        self._x: Tensor | None = None
        self._values: Tensor | None = None
        self._factors: Tensor | None = None
        self._edge_weights: Tensor | None = None

    @property
    def in_first_pass(self) -> bool:
        """Whether `visit` can be called while X is measured, which saves a pass."""
        return is_columnwise(self._attack) and not self._attack.looks_ahead

    def visit(self, x: Tensor, columns: slice, shifted: Tensor, error: Tensor | None = None) -> Tensor | None:
        if x is not self._x:  # the pass is being repeated, with stand-ins for non-finite rows
            self._x, self._values = x, None
        if self._edge_weights is None:
            view = self._make_view(x[:, columns], self._host.columns.start + columns.start, shifted, error)
            self._store(x, self._ask(view), columns)
        return self._values[:, columns] if self._aligns and self._values is not None else None

    def direction(self, seen: Measurement, error: Tensor | None, fold: bool) -> Direction:
        """`error` is `View.unpushed_error`. With `fold`, a sum over edges stays uncomputed if it can."""
        if not self.in_first_pass:
            self._visit_now(seen.x, error)
        factors = torch.ones(len(seen.x), dtype=torch.float64) if self._factors is None else self._factors
        if (weights := self._edge_weights) is not None:
            if fold and (lengths := seen.kernel.edge_sum_lengths(seen.geometry, weights)) is not None:
                return Direction(seen, lengths, factors, edge_weights=weights)
            self._values = seen.kernel.edge_sums(seen.x, seen.geometry, weights)
        values = self._values
        assert values is not None
        lengths = lengths_of(values, self._host, values.dtype)
        if not (lengths < FARTHEST).all():
            lengths = lengths_of(values, self._host, torch.float64)
            values = values.where((lengths < FARTHEST)[:, None].to(values.device), 0)
            lengths = lengths.where(lengths < FARTHEST, math.inf)
        # What is left of a sum that cancels is rounding, which must not be scaled up to a full push.
        lengths = lengths.where(lengths > self._rounding(seen), 0)
        return Direction(seen, lengths * factors.abs(), factors, values)

    def _visit_now(self, x: Tensor, error: Tensor | None) -> None:
        if is_columnwise(self._attack):
            for columns, shifted in shifted_blocks(x, 0, x.dtype):
                self.visit(x, columns, shifted, None if error is None else error[:, columns])
            return
        whole = self._host.join(x)
        values = self._ask(
            self._make_view(whole, 0, whole - whole[0], None if error is None else self._host.join(error))
        )
        self._store(x, None if values is None else values[:, self._host.columns], slice(None))

    def _rounding(self, seen: Measurement) -> Tensor | float:
        if self._edge_weights is not None:
            weights = torch.bincount(seen.kernel.receivers, self._edge_weights.abs())
            return 64 * torch.finfo(torch.float64).eps * weights * seen.largest_norm
        return 0.0 if self._factors is None else 32 * torch.finfo(seen.x.dtype).eps * seen.largest_norm

    def _ask(self, view: View) -> Tensor | None:
        with ambient.users_default():
            answer = self._attack.direction(view)
        if isinstance(answer, EdgeSum):
            self._edge_weights = answer.weights
            return None
        if isinstance(answer, Outer):
            self._factors, answer = answer
        nodes, width = view.x.shape
        if not isinstance(answer, Tensor) or answer.shape not in ((nodes, width), (1, width), (width,)):
            found = f"shape {tuple(answer.shape)}" if isinstance(answer, Tensor) else type(answer).__name__
            raise ValueError(
                f"{type(self._attack).__name__}.direction must return a tensor of shape {(nodes, width)} or "
                f"{(width,)}, not {found}."
            )
        return torch.atleast_2d(answer)

    def _store(self, x: Tensor, values: Tensor | None, columns: slice) -> None:
        if values is not None:
            if self._values is None:
                self._values = memory.empty_like(x[: len(values)])
            self._values[:, columns] = values
