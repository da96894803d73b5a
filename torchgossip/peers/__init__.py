"""Real peers: one process for each node, over TCP with mutual TLS. They need the extra `peers`."""

from torchgossip.peers._local import create
from torchgossip.peers._peer import Peer
from torchgossip.peers._stats import CutOff, NeighbourStats, PeerStats

__all__ = ["CutOff", "NeighbourStats", "Peer", "PeerStats", "create"]
