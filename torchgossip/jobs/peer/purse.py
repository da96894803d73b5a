"""Keeping a real peer's account of privacy on disk, ahead of its messages."""

import warnings
from pathlib import Path

from torchgossip.runs import account
from torchgossip.training.steps.local import LocalTraining


class Purse:
    """It does nothing for a node without privacy. An account in the folder counts even where no checkpoint is left."""

    def __init__(self, local: LocalTraining, folder: Path) -> None:
        self._local, self._folder, self._own, self._has_warned = local, folder, local.accounts[0], False
        self.catch_up(has_checkpoint=False)

    def catch_up(self, has_checkpoint: bool) -> None:
        """With what was spent after the checkpoint. A seeded node of a trial would only repeat those steps."""
        if self._own is None or self._own.stream.is_seeded:
            return
        stored = account.read(self._folder)
        if stored is not None:
            known = self._own.steps
            self._local.load_accounts(stored)
            self._own.steps = max(self._own.steps, known)
        elif has_checkpoint:
            self._own.steps = min(self._own.privacy.steps, self._own.steps + self._local.settings.local_steps)
            warnings.warn(
                f"{self._folder / account.FILE} is missing, so the account goes on from a round after the checkpoint. "
                "If that is not the newest that there was, more has been spent than it says.",
                stacklevel=1,
            )

    def save(self) -> None:
        if self._own is not None:
            account.write(self._folder, self._local.stored_accounts())

    def is_empty(self) -> bool:
        if self._own is None or self._own.can_afford(self._local.settings.local_steps):
            return False
        if not self._has_warned:
            self._has_warned = True
            warnings.warn(
                f"The budget of ε = {self._own.privacy.epsilon:g} is spent, since steps that were undone count too. "
                "This site takes no more steps, and only mixes in the rounds that are left.",
                stacklevel=1,
            )
        return True
