"""The ledgers' arithmetic and state, which the simulator and a peer share."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from torchgossip.distributed.ranks import Ranks
from torchgossip.gossip.ledgers._book import Book
from torchgossip.rules import LedgerMean, box_of, checked_coefficients, mean_within
from torchgossip.support import memory

_REPAID = 0.3  # of the ledgers' boxed mean, from one update to the next
_WIDTH_RATE = 0.2
_UPDATES_TO_FULL_DOUBT = 300

Box = tuple[Tensor, Tensor]


class Ledgers:
    """An update has two passes: `_enter` adds each block's offsets, and `_close` finds the next repayment.

    Attributes:
        vectors: `[nodes, columns]` each. The `repayment` of one round, the running `width` of the offsets' box, and
            for `doubt`, the `first` target.
    """

    def __init__(self, rule: LedgerMean) -> None:
        self.rule = rule
        self._clear()

    def _clear(self) -> None:
        self.books: list[Book] = []
        self.vectors: dict[str, Tensor] = {}
        self._updates = 0
        self._rounds = 0  # since the last update
        self._last_round = -1

    def _start(self, like: Tensor) -> None:
        self._clear()
        self.vectors = {"repayment": torch.zeros_like(like), "width": torch.zeros_like(like)}

    def _replace_books(self, books: list[Book]) -> None:
        for book in books if self.books else ():
            book.take_over(self.books)
        self.books = books

    def _count(self, round: int, every: int) -> bool:
        """Whether this round ends with an update."""
        if round > self._last_round + 1:
            for book in self.books:
                book.miss(round - self._last_round - 1)
        self._last_round, self._rounds = round, self._rounds + 1
        return self._rounds >= every

    def _enter(self, book: Book, rows: slice, columns: slice, offsets: Tensor, box: Box | None = None) -> Tensor:
        """It uses the offsets up, whose `box` may be known. Returns the block's part of the ledgers' Gram matrices."""
        if book.pending is not None:
            offsets += book.pending[rows, :, columns]
        low, high = box or box_of(offsets, book.byzantine)
        widths, nodes = self.vectors["width"][:, columns], book.nodes[rows]
        widths[nodes] = width = widths[nodes].lerp_(high - low, _WIDTH_RATE if self._updates else 1.0)
        owed = book.owed[rows, :, columns]
        owed += offsets.clamp_((low - width)[:, None], (high + width)[:, None])
        return owed @ owed.mT

    def _close(self, grams: list[Tensor], targets: Callable[[], Tensor], every: int, ranks: Ranks) -> None:
        self._updates, self._rounds = self._updates + 1, 0
        doubt = self.rule.doubt * min(1.0, self._updates / _UPDATES_TO_FULL_DOUBT)
        if doubt:
            latest = targets()
            if "first" not in self.vectors:
                self.vectors["first"] = latest.clone()
            gone = latest - self.vectors["first"]
        for book, gram in zip(self.books, grams, strict=True):
            book.pending = None
            shares = self._shares(ranks.sum(gram).cpu(), book.byzantine)
            for rows, columns in book.blocks():
                owed, nodes = book.owed[rows, :, columns], book.nodes[rows]
                low, high = box_of(owed, book.byzantine)
                debt = mean_within(owed, shares[rows], low, high)
                if doubt:
                    reach = doubt * (high - low)
                    debt -= (gone[nodes, columns] + debt).clamp_(-reach, reach)
                self.vectors["repayment"][nodes, columns] = debt.mul_(_REPAID / every)

    def _shares(self, gram: Tensor, byzantine: int) -> Tensor:
        from_own = gram - gram[:, :1] - gram[:, :, :1] + gram[:, :1, :1]
        weights = torch.full(gram.shape[:2], 1 / gram.shape[1], dtype=torch.float64)
        return checked_coefficients(self.rule, from_own, weights, byzantine, None)

    def _map(self, function: Callable[[Tensor], Tensor]) -> None:
        """Replace everything that has columns."""
        self.load_state_dict(mapped(Ledgers.state_dict(self), function))

    def state_dict(self) -> dict[str, Any]:
        """Not a copy."""
        counts = {"updates": self._updates, "rounds": self._rounds, "last_round": self._last_round}
        return {"books": [dict(vars(book)) for book in self.books], "vectors": dict(self.vectors), **counts}

    def load_state_dict(self, state: dict[str, Any] | None) -> None:
        if state is None:
            return self._clear()
        self.books, self.vectors = [Book(**book) for book in state["books"]], state["vectors"]
        self._updates, self._rounds, self._last_round = state["updates"], state["rounds"], state["last_round"]


def mapped(state: dict[str, Any], function: Callable[[Tensor], Tensor]) -> dict[str, Any]:
    """With the function applied to each tensor that has columns. The others hold integers, and stay on the CPU."""
    return tree_map_only(Tensor, lambda tensor: function(tensor) if tensor.is_floating_point() else tensor.cpu(), state)


def blank_gram(book: Book) -> Tensor:
    nodes, size = book.away.shape
    return book.owed.new_zeros(nodes, size, size, dtype=torch.float64)


def require_memory(vectors: int, size: int, device: torch.device | None = None) -> None:
    """Refuse that many vectors of `size` bytes, with the copy of them that a checkpoint takes."""
    remedy = "Use rule=boxed_mean (tg.rules.BoxedMean), which keeps none."
    memory.require(2 * vectors * size, "Keeping a ledger for each neighbour, and saving them,", remedy, device)
