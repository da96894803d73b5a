"""A network of real peers as local processes."""

from torchgossip.jobs.trial._launch import run

__all__ = ["run"]
