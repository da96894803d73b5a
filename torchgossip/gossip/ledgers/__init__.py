"""The memory of `LedgerMean`. It acts after the mixer, so an attack's search never touches it."""

from torchgossip.gossip.ledgers._node import NodeLedgers
from torchgossip.gossip.ledgers._simulated import SimulatedLedgers

__all__ = ["NodeLedgers", "SimulatedLedgers"]
