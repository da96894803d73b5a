"""Working on several columns or blocks of a large table at once. NumPy and Arrow let go of the interpreter's lock."""

import contextvars
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Generic, TypeVar

import torch

_MANY_ROWS = 100_000

Result = TypeVar("Result")


class remembered(Generic[Result]):
    """`functools.cached_property` without its lock, which in Python 3.11 lets only one instance work at a time."""

    def __init__(self, compute: Callable[[Any], Result]) -> None:
        self._compute = compute

    def __get__(self, instance: Any, owner: type | None = None) -> Result:
        if instance is None:
            return self  # type: ignore[return-value]
        value = vars(instance)[self._compute.__name__] = self._compute(instance)
        return value


def each(work: Callable[[Any], Result], items: Iterable[Any], rows: int) -> list[Result]:
    """In order, on as many threads as PyTorch may use."""
    if rows < _MANY_ROWS or torch.get_num_threads() == 1:
        return [work(item) for item in items]
    with ThreadPoolExecutor(torch.get_num_threads()) as pool:
        context = contextvars.copy_context()  # it holds the edition
        return list(pool.map(lambda item: context.copy().run(work, item), items))
