"""A relay: it joins two sites' calls and copies bytes. It holds no key, dials nobody, and needs no PyTorch."""

from torchgossip.peers.relay._relay import Relay

__all__ = ["Relay"]
