"""What Byzantine neighbours send."""

from torchgossip.attacks._adaptive import Ascent, InnerProduct, QuietAscent, Rewind
from torchgossip.attacks._base import Attack, Feedback
from torchgossip.attacks._base import EdgeSum as EdgeSum
from torchgossip.attacks._base import Outer as Outer
from torchgossip.attacks._base import fixed_epsilon as fixed_epsilon
from torchgossip.attacks._base import is_columnwise as is_columnwise
from torchgossip.attacks._base import is_steady as is_steady
from torchgossip.attacks._base import sets_its_scale as sets_its_scale
from torchgossip.attacks._base import shape_of as shape_of
from torchgossip.attacks._classic import Gaussian, Mimic, NonFinite, SignFlip, Silent
from torchgossip.attacks._lasting import Drift, LearntBackdoor, PatientBackdoor, TwoFaced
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
    "Drift",
    "Feedback",
    "Gaussian",
    "Greedy",
    "InnerProduct",
    "LabelFlip",
    "LearntBackdoor",
    "Mimic",
    "NonFinite",
    "PatientBackdoor",
    "QuietAscent",
    "Rewind",
    "SharpBackdoor",
    "SignFlip",
    "Silent",
    "Spectral",
    "Training",
    "TwoFaced",
    "View",
]
