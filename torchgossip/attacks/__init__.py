"""What Byzantine neighbours send."""

from torchgossip.attacks._adaptive import Ascent, InnerProduct, QuietAscent, Rewind
from torchgossip.attacks._base import Attack
from torchgossip.attacks._base import EdgeSum as EdgeSum
from torchgossip.attacks._base import Outer as Outer
from torchgossip.attacks._base import fixed_epsilon as fixed_epsilon
from torchgossip.attacks._base import is_columnwise as is_columnwise
from torchgossip.attacks._base import is_steady as is_steady
from torchgossip.attacks._base import shape_of as shape_of
from torchgossip.attacks._classic import Gaussian, Mimic, NonFinite, SignFlip
from torchgossip.attacks._paper import ALIE, FOE, Dissensus, Greedy, Spectral
from torchgossip.attacks._poisoning import Backdoor, LabelFlip, SharpBackdoor
from torchgossip.attacks._poisoning import check_target as check_target
from torchgossip.attacks._training import Training
from torchgossip.attacks._view import View

__all__ = [
    "ALIE",
    "FOE",
    "Ascent",
    "Attack",
    "Backdoor",
    "Dissensus",
    "Gaussian",
    "Greedy",
    "InnerProduct",
    "LabelFlip",
    "Mimic",
    "NonFinite",
    "QuietAscent",
    "Rewind",
    "SharpBackdoor",
    "SignFlip",
    "Spectral",
    "Training",
    "View",
]
