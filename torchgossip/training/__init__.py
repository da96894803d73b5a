"""Decentralized SGD: local steps on each node's data, then robust gossip."""

from torchgossip.training._attackers import has_classes as has_classes
from torchgossip.training._evaluation import Evaluation
from torchgossip.training._executor import evaluating as evaluating
from torchgossip.training._setup import require_memory as require_memory
from torchgossip.training._trainer import RoundRecord, Trainer

__all__ = ["Evaluation", "RoundRecord", "Trainer"]
