"""Asking an attack for its direction, block by block where it allows that."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchgossip.attacks._base import Attack, EdgeSum, Outer, View
from torchgossip.gossip._kernels import shifted_blocks
from torchgossip.gossip._payloads import FARTHEST, Direction
from torchgossip.gossip._scene import Columns, Scene
from torchgossip.support import memory

MakeView = Callable[[Tensor, int, Tensor, Tensor | None], View]


class Aim:
    """Collects one round's direction."""

    def __init__(self, attack: Attack, x: Tensor, columns: Columns, make_view: MakeView) -> None:
        self._attack, self._x, self._columns, self._make_view = attack, x, columns, make_view
        self._factors = torch.ones(len(x), dtype=torch.float64)
        self._is_projection = False
        self._values: Tensor | None = None
        self._edge_weights: Tensor | None = None

    @property
    def in_first_pass(self) -> bool:
        return self._attack.columnwise and not self._attack._looks_ahead

    def visit(self, columns: slice, shifted: Tensor, miss: Tensor | None = None) -> None:
        if self._edge_weights is None:
            view = self._make_view(self._x[:, columns], self._columns.own.start + columns.start, shifted, miss)
            self._store(self._ask(view), columns)

    def look_ahead(self, miss: Tensor) -> None:
        for columns, shifted in shifted_blocks(self._x, 0, self._x.dtype):
            self.visit(columns, shifted, miss[:, columns])

    def direction(self, scene: Scene, fold: bool) -> Direction:
        """The direction with its lengths. With `fold`, a sum over edges stays uncomputed if it can."""
        if not self._attack.columnwise:
            whole = self._columns.join(self._x)
            values = self._ask(self._make_view(whole, 0, whole - whole[0], None))
            self._store(None if values is None else values[:, self._columns.own], slice(None))
        if (weights := self._edge_weights) is not None:
            if fold and (lengths := scene.kernel.edge_sum_lengths(scene.geometry, weights)) is not None:
                return Direction(lengths, self._factors, edge_weights=weights)
            self._values = scene.kernel.edge_sums(scene.x, scene.geometry, weights)
        values = self._values
        assert values is not None
        lengths = self._lengths(values, values.dtype)
        if not (lengths < FARTHEST).all():
            lengths = self._lengths(values, torch.float64)
            values = values.where((lengths < FARTHEST)[:, None].to(values.device), 0)
            lengths = lengths.where(lengths < FARTHEST, math.inf)
        # What is left of a sum that cancels is rounding, which must not be scaled up to a full push.
        lengths = lengths.where(lengths > self._rounding(scene), 0)
        return Direction(lengths * self._factors.abs(), self._factors, values)

    def _rounding(self, scene: Scene) -> Tensor | float:
        if self._edge_weights is not None:
            weights = torch.bincount(scene.kernel.receivers, self._edge_weights.abs())
            return 64 * torch.finfo(torch.float64).eps * weights * scene.largest_norm()
        return 32 * torch.finfo(scene.x.dtype).eps * scene.largest_norm() if self._is_projection else 0.0

    def _ask(self, view: View) -> Tensor | None:
        answer = self._attack.direction(view)
        if isinstance(answer, EdgeSum):
            self._edge_weights = answer.weights
            return None
        if isinstance(answer, Outer):
            (self._factors, answer), self._is_projection = answer, True
        nodes, width = view.x.shape
        if not isinstance(answer, Tensor) or answer.shape not in ((nodes, width), (1, width), (width,)):
            found = f"shape {tuple(answer.shape)}" if isinstance(answer, Tensor) else type(answer).__name__
            raise ValueError(
                f"{type(self._attack).__name__}.direction must return a tensor of shape {(nodes, width)} or "
                f"{(width,)}, not {found}."
            )
        return torch.atleast_2d(answer)

    def _store(self, values: Tensor | None, columns: slice) -> None:
        if values is not None:
            if self._values is None:
                self._values = memory.empty_like(self._x[: len(values)])
            self._values[:, columns] = values

    def _lengths(self, values: Tensor, dtype: torch.dtype) -> Tensor:
        # In parts, since one long float32 sum loses digits.
        parts = [torch.linalg.vector_norm(part, dim=1, dtype=dtype) for part in values.split(2**15, 1)]
        return self._columns.ranks.sum(torch.stack(parts).double().square().sum(0)).sqrt().cpu()
