"""Holding samples out for testing."""

from typing import Any

import numpy as np
from torch.utils.data import Dataset, Subset

from torchgossip.data.inspection import length
from torchgossip.data.preparation import Splits
from torchgossip.support import checks, seeds


def split_rows(size: int, test_fraction: float, seed: int = 0) -> tuple[list[int], list[int]]:
    train, test = split_arrays(size, test_fraction, seed=seed)
    return train.tolist(), test.tolist()


def split_arrays(
    size: int, test_fraction: float, groups: np.ndarray | None = None, seed: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """The rows to train on, and those to test on. A small group keeps one for training, so that its node has data."""
    held_out = max(1, round(size * checks.positive("test_fraction", test_fraction)))
    if held_out >= size:
        raise ValueError(f"test_fraction={test_fraction} leaves none of {size} samples to train on. Lower it.")
    order = np.random.RandomState(seeds.derive(seed, "split") % 2**32).permutation(size)
    tested = np.zeros(size, bool)
    tested[order[:held_out]] = True
    if groups is not None:
        rows = np.flatnonzero(tested)
        strays = rows[~np.isin(groups[rows], groups.compress(~tested))]
        spared = strays[np.unique(groups[strays], return_index=True)[1]]
        if 2 * len(spared) <= held_out:  # or the groups are hardly more than single rows
            tested[spared] = False
    return np.flatnonzero(~tested), np.flatnonzero(tested)


def split(dataset: Dataset[Any], test_fraction: float = 0.2, seed: int = 0) -> Splits:
    """Hold out a random share of any dataset for testing."""
    train, test = split_rows(length(dataset, "The dataset"), test_fraction, seed)
    return Subset(dataset, train), Subset(dataset, test)
