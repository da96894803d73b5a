"""Running a circuit that all neighbourhoods share, on a CPU."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgossip.gossip.kernels import column_blocks
from torchgossip.support.circuits import Circuit, Wire

_LEAST_COLUMNS = 4096  # below it, Python's time per operation outweighs the saving
_MOST_NODES = 256
_BLOCK_BYTES = 2**16


class Program:
    """A circuit's way to some results, run on a block of columns at a time."""

    def __init__(self, circuit: Circuit, results: Sequence[Wire]) -> None:
        self._steps, places, self._count = circuit.program(results)
        self._results = torch.tensor(places)

    @staticmethod
    def suits(x: Tensor) -> bool:
        return x.is_cpu and x.shape[1] >= _LEAST_COLUMNS and len(x) <= _MOST_NODES

    def blocks(self, x: Tensor) -> Iterator[tuple[slice, Tensor]]:
        """Each block's registers. Fill the first with the inputs, and call `run`."""
        blocks = list(column_blocks(x.shape[1], _BLOCK_BYTES // x.itemsize))
        registers = x.new_zeros(self._count, blocks[0].stop)
        rows: list[Any] = list(registers.numpy())
        self._bound = [(function, rows[a], rows[b], rows[out]) for function, a, b, out in self._steps]
        yield from ((columns, registers[:, : columns.stop - columns.start]) for columns in blocks)
        del self._bound

    def run(self, registers: Tensor) -> Tensor:
        """`[results, columns]`. The inputs are used up."""
        with np.errstate(all="ignore"):  # of a message that the rule cannot keep out
            for function, a, b, out in self._bound:
                function(a, b, out=out)
        return registers.index_select(0, self._results)
