"""A run's folder: its config, checkpoints, metrics and summary."""

from torchgossip.runs._load import Run, load_run

__all__ = ["Run", "load_run"]
