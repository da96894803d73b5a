"""Splitting a dataset between nodes. Every sample is used exactly once, and no shard is empty."""

import heapq
import re
import unicodedata
import warnings
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from torch.utils.data import Dataset, Subset

from torchgossip.data import grouping
from torchgossip.data.inspection import length
from torchgossip.data.preparation import PADDING
from torchgossip.support import checks, seeds

__all__ = ["by_group", "dirichlet", "iid", "label_groups", "label_shards"]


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
    labels = grouping.strata(dataset)[order]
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
    parts = np.array_split(order[grouping.strata(dataset)[order].argsort(kind="stable")], pieces)
    hands = rng.permutation(pieces).reshape(nodes, -1)
    return _subsets(dataset, [np.concatenate([parts[i] for i in hand]) for hand in hands])


def label_groups(dataset: Dataset[Any], nodes: int, groups: int = 2, seed: int = 0) -> list[Subset[Any]]:
    """Consecutive groups of nodes hold disjoint groups of consecutive classes, dealt at random within a group.

    With ten classes and 20 nodes, nodes 0 to 9 share classes 0 to 4. Where a count does not divide, the first
    groups get one more.
    """
    _, order = _shuffled(dataset, nodes, seed)
    labels = grouping.strata(dataset, binned=False)[order]
    classes = np.unique(labels[labels != PADDING])
    if checks.count("groups", groups, 1) > min(nodes, len(classes)):
        raise ValueError(
            f"{groups} groups each need a node and a class, but there are {nodes} nodes and {len(classes)} classes. "
            "Lower groups."
        )
    unlabelled = np.array_split(order[labels == PADDING], nodes)
    shards = []
    for members, held in zip(np.array_split(range(nodes), groups), np.array_split(classes, groups), strict=True):
        rows = order[np.isin(labels, held)]
        if len(rows) < len(members):
            raise ValueError(
                f"The classes of nodes {members[0]} to {members[-1]} have only {len(rows)} samples. "
                "Use fewer groups, fewer nodes or more data."
            )
        shards += np.array_split(rows, len(members))
    return _subsets(dataset, [np.concatenate(parts) for parts in zip(shards, unlabelled, strict=True)])


def by_group(
    dataset: Dataset[Any], nodes: int, seed: int = 0, node_labels: Sequence[Hashable] | None = None
) -> list[Subset[Any]]:
    """No group is split. A group goes to the node with its name, and the others are dealt out evenly.

    The groups are the dataset's attribute `groups`, one per sample. `node_labels` is `network.nodes`.
    """
    length(dataset, "The dataset")
    if (groups := grouping.groups(dataset)) is None:
        raise ValueError("by_group needs each sample's group. Set data.group, or give the dataset an attribute groups.")
    found, members, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    names = found.tolist()
    if len(names) < checks.count("nodes", nodes, 1):
        raise ValueError(
            f"{len(names)} groups ({checks.some(names, 5)}) cannot give each of {nodes} nodes one. Use a graph of at "
            f"most {len(names)} nodes, such as topology=complete topology.nodes={len(names)}, or another partition."
        )
    if node_labels is not None and len(node_labels) != nodes:
        raise ValueError(f"node_labels has {len(node_labels)} entries for {nodes} nodes. Pass network.nodes.")
    named = _named(names, range(nodes) if node_labels is None else node_labels)
    owner = _deal(named, names, sizes, nodes, checks.count("seed", seed))[members]
    return _subsets(dataset, np.split(owner.argsort(kind="stable"), np.bincount(owner).cumsum()[:-1]))


def _shuffled(dataset: Dataset[Any], nodes: int, seed: int) -> tuple[np.random.Generator, np.ndarray]:
    if (size := length(dataset, "The dataset")) < checks.count("nodes", nodes, 1):
        raise ValueError(f"{size} samples cannot give each of {nodes} nodes one. Use fewer nodes or more data.")
    rng = np.random.default_rng(seeds.derive(checks.count("seed", seed), "partition"))
    return rng, rng.permutation(size)


def _named(names: list[str], node_labels: Sequence[Hashable]) -> dict[int, int]:
    """The node of each group that has a node's label. A graph's own numbers from 0 count only if all match."""
    labels = [str(label) for label in node_labels]
    if labels == [str(i) for i in range(len(labels))] and not {*labels} <= {*names}:
        return {}
    owners: dict[int, int] = {}
    for spell in (str, _plain):
        taken = {*owners.values()}
        free = {spell(label): node for node, label in enumerate(labels) if node not in taken}
        for group, name in enumerate(names):
            if group not in owners and spell(name) in free:
                owners[group] = free.pop(spell(name))
    is_numbered = all(label.isdecimal() for label in labels)
    if len(owners) < len(names) and not (is_numbered and len(owners) in (0, len(labels))):
        strays = checks.some((repr(name) for group, name in enumerate(names) if group not in owners), 4)
        free_labels = checks.some(
            (repr(labels[node]) for node in sorted({*range(len(labels))} - {*owners.values()})), 4
        )
        remedy = f" To pair them with {free_labels}, spell them alike." * bool(free_labels)
        warnings.warn(f"No node is named after the groups {strays}, so they are dealt out.{remedy}", stacklevel=3)
    return owners


def _plain(name: str) -> str:
    return re.sub(r"[\W_]+|^0+(?=\d)", "", unicodedata.normalize("NFKC", name).casefold())


def _deal(owners: dict[int, int], names: list[str], sizes: np.ndarray, nodes: int, seed: int) -> np.ndarray:
    """Each group's node. As many groups as free nodes pair off in order; otherwise the largest go to the emptiest."""
    owner = np.array([owners.get(group, -1) for group in range(len(names))])
    loads = np.bincount(owner[owner >= 0], sizes[owner >= 0], minlength=nodes)
    left, free = np.flatnonzero(owner < 0), np.flatnonzero(loads == 0)
    if len(left) == len(free):
        owner[sorted(left, key=lambda group: re.sub(r"\d+", lambda run: run[0].zfill(20), names[group]))] = free
        return owner
    left = np.random.default_rng(seeds.derive(seed, "partition")).permutation(left)
    emptiest = sorted((load, node) for node, load in enumerate(loads.tolist()))
    for group in left[np.argsort(-sizes[left], kind="stable")]:
        load, owner[group] = emptiest[0]
        heapq.heapreplace(emptiest, (load + sizes[group], owner[group]))
    return owner


def _subsets(dataset: Dataset[Any], shards: Sequence[Any]) -> list[Subset[Any]]:
    return [Subset(dataset, np.sort(shard).tolist()) for shard in shards]
