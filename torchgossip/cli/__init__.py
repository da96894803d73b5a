"""The command line. No other part of the package imports Hydra."""

import importlib
import sys

from torchgossip.support.importing import uncollected

__all__ = ["main"]


def main(arguments: list[str] | None = None) -> None:
    """Run `torchgossip <arguments>`. It raises `SystemExit` unless the command succeeds."""
    arguments = sys.argv[1:] if arguments is None else arguments
    with uncollected():  # a relay needs neither PyTorch nor Hydra
        module = importlib.import_module(f"{__name__}.{'_relay' if arguments[:1] == ['relay'] else '_main'}")
    module.main(arguments)
