"""Working on several columns or blocks of a large table at once. NumPy and Arrow let go of the interpreter's lock."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import torch

_MANY_ROWS = 100_000

Result = TypeVar("Result")


def each(work: Callable[[Any], Result], items: Iterable[Any], rows: int) -> list[Result]:
    """In order, on as many threads as PyTorch may use."""
    if rows < _MANY_ROWS or torch.get_num_threads() == 1:
        return [work(item) for item in items]
    with ThreadPoolExecutor(torch.get_num_threads()) as pool:
        return list(pool.map(work, items))
