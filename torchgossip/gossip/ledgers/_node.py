"""The ledgers of one real peer."""

from collections.abc import Hashable

import torch
from torch import Tensor

from torchgossip.distributed.ranks import Ranks
from torchgossip.gossip.kernels import star
from torchgossip.gossip.ledgers._base import Ledgers, blank_gram, require_memory
from torchgossip.gossip.ledgers._book import Book
from torchgossip.gossip.measuring import Star
from torchgossip.gossip.mixers import Batch
from torchgossip.rules import LedgerMean, rounds_per_update


class NodeLedgers(Ledgers):
    """A round calls `open`, then `target` for each block of columns, and `close`.

    Args:
        names: by row of the network, the node's own and then its neighbours'.
    """

    def __init__(self, rule: LedgerMean, names: dict[int, Hashable], byzantine: int) -> None:
        super().__init__(rule)
        self._names, self._byzantine = list(names.values()), byzantine
        self._place_of = {row: place for place, row in enumerate(names)}
        self.local_steps = 1

    @property
    def _every(self) -> int:
        return rounds_per_update(self.rule, self.local_steps)

    def require_memory(self, parameters: int, dtype: torch.dtype) -> None:
        by_sender = 1 if self._every == 1 else 2
        require_memory(by_sender * len(self._names) + 3, parameters * star.working(dtype).itemsize)

    def open(self, seen: Star, batch: Batch, shares: Tensor) -> None:
        self._prepare(seen.x[0])
        self._gram = blank_gram(self.books[0]) if self._count(seen.edges.round, self._every) else None
        places = torch.tensor([self._place_of[row] for row in batch.senders[0].tolist()])
        by_name = shares.new_zeros(len(self._names)).index_copy_(0, places, shares)
        is_recorded = self.books[0].recorded(by_name[None])[0]
        self._rows = None if is_recorded.all() else is_recorded[places].nonzero().flatten()
        self._places = places

    def target(self, columns: slice, vectors: Tensor, mean: Tensor) -> Tensor:
        """From a block of the vectors and of their boxed mean. One that is not recorded counts as that mean."""
        book, target = self.books[0], mean + self.vectors["repayment"][0, columns]
        if self._rows is not None:
            recorded = vectors[self._rows]
            vectors = mean.repeat(len(self._names), 1)
            vectors[self._places[self._rows]] = recorded
        offsets = (vectors - target)[None]
        if self._gram is None:
            book.waiting()[..., columns] += offsets
        else:
            self._gram += self._enter(book, slice(None), columns, offsets)
        return target

    def close(self, own: Tensor, result: Tensor, stride: float) -> None:
        """The node has gone from `own` to `result`, by that share of the way to its target."""
        if self._gram is not None:
            like = self.vectors["width"]
            self._close(
                [self._gram], lambda: own.to(like).lerp(result.to(like), 1 / stride)[None], self._every, Ranks()
            )

    def _prepare(self, own: Tensor) -> None:
        """A state may be of another roster, model or precision."""
        like, held = own.new_empty(1, dtype=star.working(own.dtype)).expand(1, len(own)), self.vectors.get("width")
        if held is None or held.shape != like.shape:
            self.require_memory(len(own), own.dtype)
            self._start(like)
        elif (held.dtype, held.device) != (like.dtype, like.device):
            self._map(lambda tensor: tensor.to(like))
        if [(book.senders, book.byzantine) for book in self.books] != [([self._names], self._byzantine)]:
            self._replace_books([Book.blank([0], [self._names], self._byzantine, like)])
