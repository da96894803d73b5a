"""Learning-rate schedules over rounds. StoredRun its horizon, a schedule stays at its last value."""

import math
from abc import ABC, abstractmethod
from typing import Any

from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from torchgossip.support import checks

__all__ = ["Cosine", "Linear"]


class _Decay(LRScheduler, ABC):
    """Rises for `warmup` rounds, and then falls to `final` times the full rate at round `horizon`."""

    def __init__(self, optimizer: Optimizer, horizon: int, warmup: int = 0, final: float = 0.01) -> None:
        self.horizon = checks.count("horizon", horizon, 1)
        self.warmup = checks.count("warmup", warmup)
        self.final = checks.number("final", final, 0, 1)
        if warmup >= horizon:
            raise ValueError(f"warmup ({warmup}) must be shorter than the horizon ({horizon}).")
        super().__init__(optimizer)

    @abstractmethod
    def _remaining(self, progress: float) -> float: ...

    def get_lr(self) -> list[Any]:
        if self.last_epoch < self.warmup:
            factor = (self.last_epoch + 1) / (self.warmup + 1)
        else:
            progress = min(1, (self.last_epoch - self.warmup) / (self.horizon - self.warmup))
            factor = self.final + (1 - self.final) * self._remaining(progress)
        return [factor * rate for rate in self.base_lrs]


class Cosine(_Decay):
    """A warm-up, and then half a cosine wave."""

    def _remaining(self, progress: float) -> float:
        return (1 + math.cos(math.pi * progress)) / 2


class Linear(_Decay):
    """A warm-up, and then a straight line."""

    def _remaining(self, progress: float) -> float:
        return 1 - progress
