"""Randomness as a function of the seed, the purpose and the position in the run.

No generator lives longer than one use, so there is none to save, and neither
resuming nor sharding changes a draw.
"""

import hashlib
import random
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import numpy as np
import torch


def derive(seed: int, purpose: str, *position: int) -> int:
    digest = hashlib.blake2b(repr((seed, purpose, position)).encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little") >> 1


def generator(seed: int, purpose: str, *position: int) -> torch.Generator:
    return torch.Generator().manual_seed(derive(seed, purpose, *position))


def seed_globals(seed: int, device: torch.device) -> None:
    """Seed every generator that a user's model or transform may draw from."""
    random.seed(seed)
    np.random.seed(seed % 2**32)
    seed_torch(seed, device)


def seed_torch(seed: int, device: torch.device) -> None:
    if device.type == "cpu":
        torch.default_generator.manual_seed(seed)  # torch.manual_seed is much slower
    else:
        torch.manual_seed(seed)


@contextmanager
def borrowed_globals(device: torch.device) -> Iterator[None]:
    """Put the global generators back afterwards, so that the caller's own draws are unaffected."""
    python_state, numpy_state = random.getstate(), np.random.get_state()
    torch_state = torch.default_generator.get_state()
    try:
        with nullcontext() if device.type == "cpu" else torch.random.fork_rng([device], device_type=device.type):
            yield
    finally:
        torch.default_generator.set_state(torch_state)
        random.setstate(python_state)
        np.random.set_state(numpy_state)


@contextmanager
def seeded(seed: int, device: torch.device | None = None) -> Iterator[None]:
    device = device or torch.device("cpu")
    with borrowed_globals(device):
        seed_globals(seed, device)
        yield
