"""Attack: from an attack's direction to the messages that hurt most."""

from torchgossip.gossip.adversary._adversary import Adversary, Notes

__all__ = ["Adversary", "Notes"]
