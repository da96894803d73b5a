"""Errors that name the file, the cause and a remedy. A reader's own continue the sentence "Cannot read FILE: "."""

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def prefixed(start: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{start}: {error}") from error


@contextmanager
def of_damage(remedy: str) -> Iterator[None]:
    """Given a file of the wrong build, libraries fail with whatever they run into."""
    try:
        yield
    except (ValueError, Warning):
        raise
    except Exception as error:
        raise ValueError(f"it is damaged, cut short or in another format ({repr(error)[:120]}). {remedy}") from error
