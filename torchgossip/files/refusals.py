"""Errors that name the file, the cause and a remedy. A reader's own continue the sentence "Cannot read FILE: "."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def prefixed(start: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{start}: {error}") from error


@contextmanager
def of_damage(remedy: str, ours: type[Exception] | tuple[()] = ValueError) -> Iterator[None]:
    """Given a file of the wrong build, libraries fail with whatever they run into. Only errors that are `ours` pass."""
    try:
        yield
    except PermissionError as error:
        raise ValueError("this user may not read it. Change its permissions.") from error
    except MemoryError as error:
        raise ValueError("it needs more memory than there is, or is damaged. Save a part of it.") from error
    except Exception as error:
        if isinstance(error, (ours, Warning)):
            raise
        detail = f"{type(error).__name__}: {' '.join(str(error).split())}"[:120]
        raise ValueError(f"it is damaged, cut short or in another format ({detail}). {remedy}") from error


def extra(module: str, form: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ValueError(
            f"reading {form} needs {package}, of the extra 'tables'. Run pip install {package}, or save it as CSV."
        ) from error
