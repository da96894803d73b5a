"""Decentralized SGD: local steps on each node's data, then robust gossip."""

from torchgossip.training.scoring.tally import Evaluation
from torchgossip.training.trainer import RoundRecord, Trainer

__all__ = ["Evaluation", "RoundRecord", "Trainer"]
