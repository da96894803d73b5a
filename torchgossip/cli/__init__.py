"""The command line. No other part of the package imports Hydra."""

from torchgossip.support.importing import uncollected

with uncollected():
    from torchgossip.cli._main import main

__all__ = ["main"]
