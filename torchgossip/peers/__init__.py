"""Real peers: one process for each node, over TCP with mutual TLS. They need the extra `peers`."""

from typing import TYPE_CHECKING

from torchgossip.support.importing import on_demand as _on_demand

if TYPE_CHECKING:
    from torchgossip.peers._local import create
    from torchgossip.peers._peer import Peer
    from torchgossip.peers._stats import CutOff, NeighbourStats, PeerStats
else:
    _HOMES = {"_local": "create", "_peer": "Peer", "_stats": "CutOff NeighbourStats PeerStats"}
    __getattr__, __dir__ = _on_demand(__name__, _HOMES)

__all__ = ["CutOff", "NeighbourStats", "Peer", "PeerStats", "create"]
