"""What a node's run fixes when it begins, apart from its settings."""

import json
import os
import secrets
from pathlib import Path

from torchgossip.runs import checkpoints

FILE = "site.json"


class SiteNotes:
    """They lie in the run's folder, where only its owner can read them.

    Attributes:
        holders: the sites among which the data was shared out, if it was. A site keeps its shard when others join.
        secret: from which the site's batches and dropout follow, if they do not follow from the shared seed.
    """

    def __init__(self, folder: Path, name: str, holders: list[str] | None, wants_secret: bool) -> None:
        self._path = folder / FILE
        try:
            kept = json.loads(self._path.read_bytes()) if self._path.exists() and checkpoints.paths(folder) else {}
            is_kept = holders and name in (kept.get("holders") or ())
            self.holders: list[str] | None = kept["holders"] if is_kept else holders
            self.secret: int | None = kept.get("secret") or (secrets.randbits(63) if wants_secret else None)
        except (ValueError, AttributeError):
            raise ValueError(f"{self._path} is damaged. Restore it, or remove it to go on with a new secret.") from None

    def save(self) -> None:
        if self.holders is None and self.secret is None:
            self._path.unlink(missing_ok=True)
            return
        partial = self._path.with_suffix(".partial")
        with open(partial, "w", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            json.dump({"holders": self.holders, "secret": self.secret}, file)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(self._path)
