"""A run's folder: its config, checkpoints, metrics and summary."""

from torchgossip.runs._exporting import ENCODER as ENCODER
from torchgossip.runs._load import Run, load_run
from torchgossip.runs._load import answers as answers
from torchgossip.runs._load import encoder_state as encoder_state
from torchgossip.runs._load import sizes_of as sizes_of
from torchgossip.runs._risks import Meaning as Meaning

__all__ = ["Run", "load_run"]
