"""The formats of graph files."""

from torchgossip.topologies.readers._file import file

__all__ = ["file"]
