"""Decentralized SGD: local steps on each node's data, then robust gossip."""

from torchgossip.training.personal import Outcome
from torchgossip.training.privacy import Privacy
from torchgossip.training.scoring.tally import Evaluation
from torchgossip.training.trainer import RoundRecord, Trainer

__all__ = ["Evaluation", "Outcome", "Privacy", "RoundRecord", "Trainer"]
