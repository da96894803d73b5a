"""One round of robust gossip.

measure (one pass over X) ──► attack (scalars) ──► weigh (the rule; scalars) ──► mix (one pass over X)
"""

from torchgossip.gossip._arguments import check_vectors as check_vectors
from torchgossip.gossip._gossip import Gossip
from torchgossip.gossip._gossip import attack_state as attack_state
from torchgossip.gossip._phase import averaging_step as averaging_step
from torchgossip.gossip._phase import run_phase as run_phase
from torchgossip.gossip.mixers import RoundStats

__all__ = ["Gossip", "RoundStats"]
