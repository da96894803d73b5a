"""One round of robust gossip.

X ──► edge norms ──► attack's norms ──► rule ──► gains ──► mix, add the attack ──► X
     one pass over X     └────── scalars, O(edges) ──────┘      one pass over X
"""

from torchgossip.gossip._gossip import Gossip
from torchgossip.gossip._scene import RoundStats

__all__ = ["Gossip", "RoundStats"]
