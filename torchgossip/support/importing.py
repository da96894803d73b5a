"""Importing large libraries quickly."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def uncollected() -> Iterator[None]:
    """Pause the garbage collector, which would go through everything imported so far again and again."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if not gc.get_freeze_count():  # or this would thaw what somebody else froze
            gc.freeze()
            gc.unfreeze()  # it is all in the oldest generation now, without a pass through each younger one
        if was_on:
            gc.enable()
