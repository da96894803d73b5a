"""`privacy.json`: what a real peer has spent. It is ahead of every message, and so of every checkpoint."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torchgossip.support import damage, rendering, writing

FILE = "privacy.json"

Stored = dict[str, Any] | None  # one node's account, if it has one


def write(folder: Path, accounts: Sequence[Stored]) -> None:
    writing.write_text(folder / FILE, damage.sealed_json(rendering.json_text(list(accounts))))


def read(folder: Path) -> list[Stored] | None:
    try:
        with damage.reading(folder / FILE):
            return [own | {"spent": dict(own["spent"])} for own in damage.read_json(folder / FILE)]
    except FileNotFoundError:
        return None
    except damage.DamagedError as error:
        raise ValueError(f"{error} Restore it, or remove it to count from the newest checkpoint.") from None


def most_spent(accounts: Sequence[Stored]) -> dict[str, float] | None:
    """The `epsilon`, `delta` and `noise_multiplier` of the node that has spent most."""
    return max((own["spent"] for own in accounts if own), key=lambda spent: spent["epsilon"], default=None)
