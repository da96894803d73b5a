"""Graphs to gossip on. Each function returns a `networkx.Graph` of honest nodes."""

from torchgossip.topologies._generators import (
    complete,
    erdos_renyi,
    random_geometric,
    random_regular,
    ring,
    small_world,
    star,
    torus,
    two_worlds,
)
from torchgossip.topologies.readers import file

__all__ = [
    "complete",
    "erdos_renyi",
    "file",
    "random_geometric",
    "random_regular",
    "ring",
    "small_world",
    "star",
    "torus",
    "two_worlds",
]
