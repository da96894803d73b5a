"""Each node's own model: the best of the shared one, that one tuned on its rows, and one that it trained alone."""

from torchgossip.training.personal._choosing import ALONE, SHARED, TUNED
from torchgossip.training.personal._holding import hold_back
from torchgossip.training.personal._outcomes import Outcome, outcomes
from torchgossip.training.personal._personal import Personal

__all__ = ["ALONE", "SHARED", "TUNED", "Outcome", "Personal", "hold_back", "outcomes"]
