"""One node of a roster, as a job."""

from torchgossip.jobs.peer._launch import run

__all__ = ["run"]
