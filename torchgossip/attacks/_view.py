"""What an attack sees of one round."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchgossip.attacks._training import Training
from torchgossip.network import Network
from torchgossip.support import seeds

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
    _miss: Tensor | None = None  # `unpushed_error`, under the name that the released constructor gives it
    _training: Training | None = None

    @property
    def unpushed_error(self) -> Tensor:
        """Like `x`: where the honest part of the round takes each node, less the mean to be computed."""
        if self._miss is None:
            raise ValueError("view.unpushed_error costs a trial round. Set looks_ahead = True in the attack's class.")
        return self._miss

    @property
    def training(self) -> Training:
        """The model and the data behind the parameters."""
        if self._training is None:
            raise ValueError(
                "This attack needs a model and data, which averaging lacks, and whole vectors. "
                "Use it in training (torchgossip train, or tg.Trainer), and do not declare it columnwise."
            )
        return self._training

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
                device="cpu",
            )
            for i, start in enumerate(range(0, max(1, skip + columns), _NOISE_COLUMNS))
        ]
        return torch.cat(parts)[skip : skip + columns].T.to(self.x)
