"""Counting how much data each node has."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchgossip.network import Network


def pace(own: int, neighbours: Sequence[float], assumed: int) -> float:
    """The share of its rule's move that a node makes, so that a plain mean would weigh it by its size.

    A neighbour counts as no larger than the `(b+1)`-th largest, which is at most an honest size. And no size raises
    a neighbour's weight: whatever `b` of them claim, each moves the node at most as far as without sizes.
    """
    if len(neighbours) <= assumed:
        return 1.0
    most = sorted(neighbours, reverse=True)[assumed]
    others = sum(min(size, most) for size in neighbours)
    return min(1.0, (1 + 1 / len(neighbours)) / (1 + own / others))


def paces(network: Network, sizes: Sequence[int], assumed: Tensor) -> Tensor:
    """`[n]`. Byzantine neighbours claim to be endless, which makes each node trust the others most."""
    claims: list[list[float]] = [[math.inf] * count for count in network.byzantine.tolist()]
    for node, sender in zip(network.receivers.tolist(), network.senders.tolist(), strict=False):
        claims[node].append(sizes[sender])
    return torch.tensor([*map(pace, sizes, claims, assumed.tolist())], dtype=torch.float64)
