"""Splitting a dataset between nodes. Every sample is used exactly once, and no shard is empty."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from torch.utils.data import Dataset, Subset

from torchgossip.data.inspection import length, targets
from torchgossip.support import checks, seeds

__all__ = ["dirichlet", "iid", "label_groups", "label_shards"]


def iid(dataset: Dataset[Any], nodes: int, seed: int = 0) -> list[Subset[Any]]:
    """Random shards whose sizes differ by at most one."""
    _, order = _shuffled(dataset, nodes, seed)
    return _subsets(dataset, np.array_split(order, nodes))


def dirichlet(dataset: Dataset[Any], nodes: int, alpha: float = 0.5, seed: int = 0) -> list[Subset[Any]]:
    """Each class is spread over the nodes in proportions drawn from Dirichlet(alpha). Small alpha is uneven.

    A node that would be left empty takes one sample from the largest shard.
    """
    concentration = np.full(checks.count("nodes", nodes, 1), checks.positive("alpha", alpha))
    rng, order = _shuffled(dataset, nodes, seed)
    labels = _labels(dataset)[order]
    owner = np.empty(len(order), dtype=np.int64)
    for label in np.unique(labels):
        members = np.flatnonzero(labels == label)
        # Evenly spaced draws from a random offset: exact proportions, with no node favoured by rounding.
        positions = (np.arange(len(members)) + rng.random()) / len(members)
        owner[members] = np.searchsorted(rng.dirichlet(concentration).cumsum()[:-1], positions)
    sizes = np.bincount(owner, minlength=nodes)
    shards = [part.tolist() for part in np.split(order[owner.argsort(kind="stable")], sizes.cumsum()[:-1])]
    for node in np.flatnonzero(sizes == 0):
        largest = sizes.argmax()
        shards[node].append(shards[largest].pop())
        sizes[largest] -= 1
    return _subsets(dataset, shards)


def label_shards(dataset: Dataset[Any], nodes: int, shards_per_node: int = 2, seed: int = 0) -> list[Subset[Any]]:
    """Sort by label, cut into equal pieces, and deal `shards_per_node` of them to each node."""
    pieces = checks.count("nodes", nodes, 1) * checks.count("shards_per_node", shards_per_node, 1)
    rng, order = _shuffled(dataset, nodes, seed)
    if pieces > len(order):
        raise ValueError(f"{len(order)} samples do not make {pieces} pieces. Lower shards_per_node or nodes.")
    parts = np.array_split(order[_labels(dataset)[order].argsort(kind="stable")], pieces)
    hands = rng.permutation(pieces).reshape(nodes, -1)
    return _subsets(dataset, [np.concatenate([parts[i] for i in hand]) for hand in hands])


def label_groups(dataset: Dataset[Any], nodes: int, groups: int = 2, seed: int = 0) -> list[Subset[Any]]:
    """Consecutive groups of nodes hold disjoint groups of consecutive classes, dealt at random within a group.

    With ten classes and 20 nodes, nodes 0 to 9 share classes 0 to 4. Where a count does not divide, the first
    groups get one more.
    """
    _, order = _shuffled(dataset, nodes, seed)
    labels = _labels(dataset)[order]
    classes = np.unique(labels)
    if checks.count("groups", groups, 1) > min(nodes, len(classes)):
        raise ValueError(
            f"{groups} groups each need a node and a class, but there are {nodes} nodes and {len(classes)} classes. "
            "Lower groups."
        )
    shards = []
    for members, held in zip(np.array_split(range(nodes), groups), np.array_split(classes, groups), strict=True):
        rows = order[np.isin(labels, held)]
        if len(rows) < len(members):
            raise ValueError(
                f"The classes of nodes {members[0]} to {members[-1]} have only {len(rows)} samples. "
                "Use fewer groups, fewer nodes or more data."
            )
        shards += np.array_split(rows, len(members))
    return _subsets(dataset, shards)


def _shuffled(dataset: Dataset[Any], nodes: int, seed: int) -> tuple[np.random.Generator, np.ndarray]:
    if (size := length(dataset, "The dataset")) < checks.count("nodes", nodes, 1):
        raise ValueError(f"{size} samples cannot give each of {nodes} nodes one. Use fewer nodes or more data.")
    rng = np.random.default_rng(seeds.derive(checks.count("seed", seed), "partition"))
    return rng, rng.permutation(size)


def _labels(dataset: Dataset[Any]) -> np.ndarray:
    """Class numbers. Real-valued targets are binned by decile."""
    values = targets(dataset)
    if values is None or values[0].numel() != 1:
        raise ValueError("Splitting by label needs one number as each sample's target. Use the iid partition.")
    values = values.cpu().flatten()
    if not values.is_floating_point() or len(values.unique()) <= 10:
        return values.double().numpy()
    real = values.double().numpy()
    return np.searchsorted(np.quantile(real, np.arange(1, 10) / 10), real)


def _subsets(dataset: Dataset[Any], shards: Sequence[Any]) -> list[Subset[Any]]:
    return [Subset(dataset, np.sort(shard).tolist()) for shard in shards]
