"""How a job tells what it is doing."""

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any


def now() -> str:
    return time.strftime("%Y-%m-%d %H:%M:%S")


class Watcher:
    """This one ignores everything, and the command line's prints it. With `brief`, the run is one of many."""

    def __init__(self, brief: bool = False) -> None:
        self.brief = brief

    def say(self, text: str, style: str | None = None) -> None: ...

    def event(self, text: str) -> None:
        """A line for a log, which gets the time."""
        self.say(f"{now()} {text}")

    def table(self, facts: Mapping[str, str]) -> None: ...

    def setup(self, command: str, facts: Callable[[], Mapping[str, str]], round: int) -> None: ...

    def untrained(self, scores: Mapping[str, float]) -> None: ...

    def scoring(self, what: str, done: int, total: int) -> None:
        """So many of the test set's samples have been scored."""

    def closing(self, summary: Mapping[str, Any], folder: Path, earlier: bool = False) -> None: ...

    @contextmanager
    def progress(self, start: int, rounds: int) -> Iterator[Callable[[int, Mapping[str, Any]], None]]:
        """Yields a function to call with the round and the latest scores."""
        yield lambda round, scores: None

    @contextmanager
    def counting(self, noun: str, total: int) -> Iterator[Callable[[int], None]]:
        """Yields a function to call with how many are done."""
        yield lambda done: None

    def is_cancelled(self) -> bool:
        """Whether the run has been asked to stop, other than by a signal."""
        return False
