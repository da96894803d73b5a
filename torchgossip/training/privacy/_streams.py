"""Where a private step's batch and noise come from."""

import math
import ssl

import numpy as np
import torch
from torch import Tensor

from torchgossip.support import seeds

_BLOCK = 2**16  # pairs of numbers


class Stream:
    """A function of the seed, for the simulator. Whoever knows the seed can take the noise off again."""

    is_seeded = True

    def __init__(self, seed: int, node: int) -> None:
        self._seed, self._node = seed, node

    def seed(self, purpose: str, step: int = 0) -> int:
        return seeds.derive(self._seed, f"private {purpose}", self._node, step)

    def normal(self, count: int, purpose: str, step: int = 0) -> Tensor:
        return torch.randn(count, generator=torch.Generator().manual_seed(self.seed(purpose, step)), device="cpu")

    def batch(self, size: int, rate: float, step: int) -> Tensor:
        """Each of `size` rows is in it with that chance, whatever the others are. So it may be empty."""
        chosen = self._uniform(size, step) < rate
        return torch.from_numpy(np.flatnonzero(chosen))

    def _uniform(self, count: int, step: int) -> np.ndarray:
        return np.random.default_rng(self.seed("batch", step)).random(count)


class SecretStream(Stream):
    """OpenSSL's cryptographic generator, which the system seeds. Nothing is kept, so no draw can come again.

    PyTorch's own generator keeps 32 bits of its seed, all of which a neighbour could try. `os.urandom` would take a
    third of a small model's step.
    """

    is_seeded = False

    def __init__(self) -> None:
        pass

    def seed(self, purpose: str, step: int = 0) -> int:
        return int.from_bytes(ssl.RAND_bytes(7), "little")

    def normal(self, count: int, purpose: str, step: int = 0) -> Tensor:
        """By the method of Box and Muller in float64, so that every float32 that is near enough can come out."""
        noise = torch.empty(2, (count + 1) // 2, dtype=torch.float32, device="cpu")
        for part in noise.split(_BLOCK, 1):
            first, second = torch.from_numpy(self._uniform(part.numel(), step)).view(2, -1)
            radius, angle = first.neg_().log1p_().mul_(-2).sqrt_(), second.mul_(2 * math.pi)
            part[0], part[1] = radius * angle.cos(), radius * angle.sin()
        return noise.flatten()[:count]

    def _uniform(self, count: int, step: int) -> np.ndarray:
        words = np.frombuffer(ssl.RAND_bytes(8 * count), np.uint64)
        return (words >> np.uint64(11)).view(np.int64) * 2.0**-53
