"""Telling from a backend's error why an exchange failed."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from torchgossip.support import memory

_TOO_LATE = re.compile(r"timed out|timing out|timeout")


@contextmanager
def explained(rank: int, lost: type[Exception]) -> Iterator[None]:
    """Raise `lost` where another rank is the cause."""
    try:
        yield
    except RuntimeError as error:
        if memory.is_shortage(error):
            raise
        text = str(error).strip()
        if "duplicate gpu" in text.lower():
            raise ValueError(
                "Two ranks are on the same GPU, and NCCL needs one for each. Use device=cuda, which gives each "
                "rank its own, and at most as many ranks on a machine as it has GPUs."
            ) from error
        cause = "which has died. Launch"
        if _TOO_LATE.search(text.lower()):
            cause = "which did not answer within the timeout. If it is only slow, raise timeout. Launch"
        detail = text.partition("\n")[0][:200]
        raise lost(
            f"Rank {rank} lost contact with another rank, {cause} the run again to resume from its last "
            f"checkpoint. ({detail})"
        ) from error
