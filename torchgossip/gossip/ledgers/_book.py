"""The ledgers of some nodes, side by side."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchgossip.gossip.kernels import block_elements, column_blocks

_LONGEST_ABSENCE = 8  # it halves with each round back, so at most three of those go unrecorded
_LEAST_SHARE = 1 / 20

Senders = list[list[Hashable]]


@dataclass
class Book:
    """Its nodes have equally many senders, and assume the same `b`. Each node is its own first sender.

    Attributes:
        nodes: `[nodes]`, their rows in what is kept by node.
        senders: by the names that they keep when the network changes.
        away: `[nodes, m]`, roughly how many rounds each sender has just missed.
        owed: `[nodes, m, columns]`, the ledgers.
        pending: like them, offsets that wait for the next update.
    """

    nodes: Tensor
    senders: Senders
    byzantine: int
    away: Tensor
    owed: Tensor
    pending: Tensor | None = None

    @classmethod
    def blank(cls, nodes: list[int], senders: Senders, byzantine: int, like: Tensor) -> Self:
        shape = len(senders), len(senders[0])
        away = torch.zeros(shape, dtype=torch.long)
        return cls(torch.tensor(nodes), senders, byzantine, away, like.new_zeros(*shape, like.shape[-1]))

    def take_over(self, earlier: list["Book"]) -> None:
        """Copy the ledgers of the senders that stay. A new one starts from 0, like one that has long been away."""
        found = {senders[0]: (book, row) for book in earlier for row, senders in enumerate(book.senders)}
        self.away.fill_(_LONGEST_ABSENCE)
        for row, senders in enumerate(self.senders):
            if senders[0] not in found:
                continue
            book, old_row = found[senders[0]]
            old_places = {name: place for place, name in enumerate(book.senders[old_row])}
            new = [place for place, name in enumerate(senders) if name in old_places]
            old = [old_places[senders[place]] for place in new]
            self.away[row, new], self.owed[row, new] = book.away[old_row, old], book.owed[old_row, old]
            if book.pending is not None:
                self.waiting()[row, new] = book.pending[old_row, old]

    def recorded(self, shares: Tensor) -> Tensor:
        """`[nodes, m]`, whose offsets of this round go on their ledgers, from their shares in its boxed mean.

        A sender that is absent, or so far off that it hardly has a share, is away. One that was away for a while
        needs some rounds to catch up, and its offsets until then tell only that it was away.
        """
        is_here = shares > _LEAST_SHARE * shares.amax(1, keepdim=True)
        is_recorded = is_here & (self.away < 2)
        self.away = torch.where(is_here, self.away // 2, (self.away + 1).clamp(max=_LONGEST_ABSENCE))
        return is_recorded

    def miss(self, rounds: int) -> None:
        """The nodes themselves were away."""
        self.away = (self.away + rounds).clamp(max=_LONGEST_ABSENCE)

    def waiting(self) -> Tensor:
        """`pending`, which takes memory only while it is needed."""
        if self.pending is None:
            self.pending = torch.zeros_like(self.owed)
        return self.pending

    def blocks(self) -> Iterator[tuple[slice, slice]]:
        """Rows and columns that stay in cache together."""
        nodes, size, columns = self.owed.shape
        elements = max(1024, block_elements(self.owed) // size)
        rows = max(1, elements // max(1, columns))
        for start in range(0, nodes, rows):
            for part in column_blocks(columns, elements):
                yield slice(start, start + rows), part
