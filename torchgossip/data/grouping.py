"""What the partitions split by: each sample's class, or its group."""

from typing import Any

import numpy as np
from torch.utils.data import Subset

from torchgossip.data.inspection import targets
from torchgossip.data.preparation import PADDING


def strata(dataset: Any, binned: bool = True) -> np.ndarray:
    """One number per sample: its class, or the rarest of its several labels. Quantities are `binned` by decile."""
    found = targets(dataset)
    values = None if found is None else found.detach().cpu().double().numpy().reshape(len(found), -1)
    if found is None or values is None or values.size == 0:
        raise ValueError("Splitting by label needs targets of one shape, in numbers or text. Use the iid partition.")
    if values.shape[1] > 1:
        return _of_several(values)
    values = values[:, 0]
    if binned and found.is_floating_point() and len(np.unique(values)) > 10:
        return np.searchsorted(np.quantile(values, np.arange(1, 10) / 10), values)
    return values


def groups(dataset: Any) -> np.ndarray | None:
    """Each sample's group as text, from the attribute `groups` of the dataset or of the one behind a `Subset`."""
    listed = getattr(dataset, "groups", None)
    if listed is None and isinstance(dataset, Subset) and (whole := groups(dataset.dataset)) is not None:
        return whole[np.asarray(dataset.indices, int)]
    if listed is None:
        return None
    if (listed := np.asarray(listed)).shape not in ((len(dataset),), (len(dataset), 1)):
        raise ValueError(f"The dataset has {len(dataset)} samples and groups {list(listed.shape)}. Give each one.")
    if listed.dtype.kind == "f" and np.isfinite(listed).all() and not (listed % 1).any():
        listed = listed.astype(int)
    return listed.ravel().astype(str)


def _of_several(values: np.ndarray) -> np.ndarray:
    counted = values != PADDING
    labels = np.unique(values[counted])
    if len(labels) > 1 and labels[0] >= 0 and np.allclose(values.sum(1), 1, atol=1e-3):  # one-hot, or smoothed
        return values.argmax(1)
    if len(labels) == 0 or (labels % 1).any() or not labels.any():
        raise ValueError("Splitting by label needs classes, or one number as each target. Use the iid partition.")
    if labels.tolist() in ([0, 1], [-1, 1]):  # a yes or no for each label
        counted, values = values == 1, np.broadcast_to(np.arange(values.shape[1]), values.shape)
    _, inverse, counts = np.unique(values[counted], return_inverse=True, return_counts=True)
    rank = np.full(values.shape, np.inf)
    rank[counted] = counts.argsort(kind="stable").argsort()[inverse]
    return np.where(counted.any(1), values[np.arange(len(values)), rank.argmin(1)], PADDING)
