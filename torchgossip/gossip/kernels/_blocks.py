"""Walking over X in blocks of columns that stay in cache."""

from collections.abc import Iterator

import torch
from torch import Tensor

_CACHED_ELEMENTS = 2**19
_ACCELERATOR_ELEMENTS = 2**26


def block_elements(x: Tensor) -> int:
    """How many elements to work on at a time."""
    return _CACHED_ELEMENTS if x.device.type == "cpu" else _ACCELERATOR_ELEMENTS


def column_blocks(columns: int, width: int) -> Iterator[slice]:
    """At least one block, all of nearly the same width."""
    count = max(1, -(-columns // width))
    width = max(1, -(-columns // count))
    width += -width % 16 if width > 64 else 0
    return (slice(start, min(start + width, columns)) for start in range(0, max(1, columns), width))


def is_one_block(x: Tensor) -> bool:
    """Whether `shifted_blocks` gives all columns at once."""
    return x.shape[1] <= _shifted_width(x)


def _shifted_width(x: Tensor) -> int:
    return max(128, block_elements(x) // len(x))


def shifted_blocks(x: Tensor, origin: int, dtype: torch.dtype, spare_rows: int = 0) -> Iterator[tuple[slice, Tensor]]:
    """Blocks of `x − x[origin]`, all in one buffer. Spare rows below them are the caller's to fill."""
    buffer, rows = None, len(x) + spare_rows
    for columns in column_blocks(x.shape[1], _shifted_width(x)):
        block = x[:, columns]
        buffer = block.new_empty(rows * block.shape[1], dtype=dtype) if buffer is None else buffer
        whole = buffer[: rows * block.shape[1]].view(rows, block.shape[1])
        shifted = whole[: len(x)] if spare_rows else whole
        if dtype == x.dtype:
            torch.sub(block, block[origin], out=shifted)
        else:
            shifted.copy_(block).sub_(block[origin].to(dtype))
        yield columns, whole


def add_squared_distances(total: Tensor, block: Tensor, pairs: Tensor) -> None:
    """The exact way: subtract the rows, a cache-sized chunk of pairs at a time."""
    size = max(1, block_elements(block) // 2 // max(1, block.shape[1]))
    first, second = block.new_empty(2, min(size, len(pairs)), block.shape[1])
    for part, (i, j) in zip(total.split(size), pairs.T.split(size, 1), strict=True):
        difference = torch.index_select(block, 0, i, out=first[: len(i)])
        difference -= torch.index_select(block, 0, j, out=second[: len(j)])
        part += torch.linalg.vector_norm(difference, dim=1).double().square_()
