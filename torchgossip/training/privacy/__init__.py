"""Differential privacy: the local steps of DP-SGD, and each node's account of them."""

from torchgossip.training.privacy._account import Account, Privacy, SpentError, for_each
from torchgossip.training.privacy._executor import AT_ONCE, PrivateExecutor, refuse_a_loss
from torchgossip.training.privacy._losses import row_losses
from torchgossip.training.privacy._streams import SecretStream, Stream

__all__ = [
    "AT_ONCE",
    "Account",
    "Privacy",
    "PrivateExecutor",
    "SecretStream",
    "SpentError",
    "Stream",
    "for_each",
    "refuse_a_loss",
    "row_losses",
]
