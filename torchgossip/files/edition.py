"""The edition of the rules by which users' files are read and split.

A run keeps the edition that it began with, and so does a table's encoder. So a reader that would now give other rows,
columns, values or links for a file that it took before asks `since`. What only lifts a refusal need not ask.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any

KEY = "data_edition"  # in a run's config
LATEST = 3

_current = ContextVar("edition", default=LATEST)


def current() -> int:
    return _current.get()


def is_first() -> bool:
    return current() == 1


def since(number: int) -> bool:
    """Whether the rules that this edition brought apply."""
    return current() >= number


@contextmanager
def using(number: int) -> Iterator[None]:
    """Within it, files are read and split by that edition. With 1, they give what the first releases gave."""
    if number not in range(1, LATEST + 1):
        raise ValueError(f"The data's edition is {number!r}, and this release has 1 to {LATEST}. Upgrade torchgossip.")
    token = _current.set(number)
    try:
        yield
    finally:
        _current.reset(token)


def of(config: dict[str, Any]) -> AbstractContextManager[None]:
    return using(config.get(KEY, current()))
