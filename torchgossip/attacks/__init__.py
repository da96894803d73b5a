"""What Byzantine neighbours send."""

from torchgossip.attacks._base import Attack, View
from torchgossip.attacks._classic import Gaussian, Mimic, NonFinite, SignFlip
from torchgossip.attacks._paper import ALIE, FOE, Dissensus, Greedy, Spectral

__all__ = [
    "ALIE",
    "FOE",
    "Attack",
    "Dissensus",
    "Gaussian",
    "Greedy",
    "Mimic",
    "NonFinite",
    "SignFlip",
    "Spectral",
    "View",
]
