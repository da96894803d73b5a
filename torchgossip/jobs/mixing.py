"""Counting the rounds in which a simulated run's nodes mixed."""

import warnings
from collections.abc import Hashable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchgossip.support import checks

_STREAK = 10  # rounds. A lost link, or a rule that picks one vector, leaves a node out of a few


class MixingCount:
    """It warns once, when a node has long gone without, unless the run is not `meant_to_mix`."""

    def __init__(self, nodes: Sequence[Hashable], rounds: int, meant_to_mix: bool) -> None:
        self._nodes, self._longest, self._may_warn = nodes, min(rounds, _STREAK), meant_to_mix
        self._streaks = torch.zeros(len(nodes), dtype=torch.long, device="cpu")
        self._counts: Tensor | None = torch.zeros_like(self._streaks)

    @property
    def least(self) -> int | None:
        """Of any node. It is not known of a run that began without a count."""
        return None if self._counts is None else int(self._counts.min())

    def note(self, mixed: Tensor, round: int) -> None:
        if self._counts is not None:
            self._counts += mixed
        self._streaks.add_(1).masked_fill_(mixed, 0)
        if self._may_warn and self._streaks.max() >= self._longest:
            self._may_warn = False
            alone = [self._nodes[row] for row in (self._streaks >= self._longest).nonzero().flatten().tolist()]
            warnings.warn(
                f"By round {round:,}, {len(alone):,} of {len(self._nodes):,} nodes ({checks.some(alone, 6)}) had not "
                f"mixed for {self._longest} rounds: the rule takes nothing from their neighbours, so they train alone. "
                "Add links, assume fewer Byzantine neighbours, or choose another rule.",
                stacklevel=1,
            )

    def state_dict(self) -> dict[str, Any]:
        return {"mixed_rounds": None if self._counts is None else self._counts.tolist()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        counts = state.get("mixed_rounds")
        self._counts = None if counts is None else torch.tensor(counts, device="cpu")
