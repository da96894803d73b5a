"""What a node's run fixes when it begins, apart from its settings."""

import secrets
from pathlib import Path
from typing import Any

from torchgossip.runs import checkpoints
from torchgossip.support import damage, rendering, writing

FILE = "site.json"


class SiteNotes:
    """They lie in the run's folder, where only its owner can read them.

    Attributes:
        holders: the sites among which the data was shared out, if it was. A site keeps its shard when others join.
        secret: from which the site's batches and dropout follow, if they do not follow from the shared seed.
    """

    def __init__(self, folder: Path, name: str, holders: list[str] | None, wants_secret: bool) -> None:
        self._path = folder / FILE
        kept = self._read() if self._path.exists() and checkpoints.paths(folder) else {}
        is_kept = holders and name in (kept.get("holders") or ())
        self.holders: list[str] | None = kept["holders"] if is_kept else holders
        self.secret: int | None = kept.get("secret") or (secrets.randbits(63) if wants_secret else None)

    def _read(self) -> dict[str, Any]:
        try:
            with damage.reading(self._path):
                kept = damage.read_json(self._path)
                return {"holders": list(kept["holders"] or ()), "secret": int(kept["secret"] or 0)}
        except damage.DamagedError as error:
            raise ValueError(f"{error} Restore it, or remove it to go on with a new secret.") from None

    def save(self) -> None:
        if self.holders is None and self.secret is None:
            self._path.unlink(missing_ok=True)
            return
        text = rendering.json_text({"holders": self.holders, "secret": self.secret})
        writing.write_text(self._path, damage.sealed_json(text), private=True)
