"""A run's folder: its config, checkpoints, metrics and summary."""

from torchgossip.runs._load import Run, load_run
from torchgossip.runs._load import encoder_state as encoder_state

__all__ = ["Run", "load_run"]
