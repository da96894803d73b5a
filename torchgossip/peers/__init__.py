"""Real peers: one process for each node, over gRPC with mutual TLS. They need the extra `peers`."""

from torchgossip.peers._local import create
from torchgossip.peers._peer import Peer
from torchgossip.peers._stats import NeighbourStats, PeerStats

__all__ = ["NeighbourStats", "Peer", "PeerStats", "create"]
