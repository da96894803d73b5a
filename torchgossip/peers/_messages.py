"""A node's messages as bytes: whole vectors, or the changes to a copy that both ends of a link keep."""

import zlib
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchgossip.gossip.compression import Codec, are_lost
from torchgossip.peers import _wire
from torchgossip.peers.transport.faults import LinkError
from torchgossip.support import memory

NO_COPY = -1  # in place of a checksum


def bytes_of(vector: Tensor) -> np.ndarray:
    """A view of the vector's memory."""
    return vector.view(torch.uint8).numpy()


def checksum(vector: Tensor) -> int:
    return zlib.crc32(bytes_of(vector).data)


@dataclass(frozen=True)
class Offer:
    """What a node has to send in a round. Its memory never changes, so a slow link may take its time.

    Attributes:
        changes: the latest ones that led to `vector`, each after the checksum of the copy that it applies to.
    """

    vector: Tensor
    checksum: int = 0
    changes: tuple[tuple[int, Tensor], ...] = ()

    @property
    def usual_size(self) -> int:
        return (self.changes[-1][1] if self.changes else self.vector).nbytes

    def parts(self, held: int) -> tuple[int, list[Tensor]]:
        """How many changes the holder of that copy needs, or `WHOLE`, and what to send it."""
        if self.changes and held == self.checksum:
            return 0, []
        for count, (before, _) in enumerate(reversed(self.changes), 1):
            if before == held:
                return count, [change for _, change in self.changes[-count:]]
        return _wire.WHOLE, [self.vector]


class Outbox:
    """Makes each round's offer. With a codec, `last` holds the copy that the neighbours have of this node."""

    def __init__(self, codec: Codec | None) -> None:
        self._codec, self._recycler = codec, memory.Recycler()
        self.last: Offer | None = None

    def prepare(self, x: Tensor) -> Offer:
        """The copy stays as it is until the offer is `commit`ted, so a round that fails can be repeated."""
        if self._codec is None or self.last is None or are_lost(self.last.vector.norm(), x.norm()):
            return self.whole(x)
        change, copy = self._codec.encode(x, self.last.vector), self._clone(self.last.vector)
        self._codec.add(copy, change)
        changes = (*self.last.changes, (self.last.checksum, change))
        return Offer(copy, checksum(copy), changes[max(0, len(changes) - most_changes(self._codec, x)) :])

    def whole(self, x: Tensor) -> Offer:
        return Offer(self._clone(x), 0 if self._codec is None else checksum(x))

    def commit(self, offer: Offer) -> None:
        self.last = None if self._codec is None else offer

    def _clone(self, vector: Tensor) -> Tensor:
        return self._recycler.empty_like(vector).copy_(vector)


class Inbox:
    """One neighbour's latest message, and the one that is arriving. Its owner has the lock for it.

    An exact message goes straight to the neighbour's row, unless the row holds an earlier one, or is being mixed.
    """

    def __init__(self, row: Tensor, codec: Codec | None) -> None:
        self._row, self._codec, self._recycler = row, codec, memory.Recycler()
        self._latest: Tensor | None = None
        self._arriving: Tensor | None = None
        self._changes = self._promised = self._filled = 0
        self._is_lent = False
        self.checksum = NO_COPY

    @property
    def is_complete(self) -> bool:
        return self._arriving is not None and self._filled == self._arriving.nbytes

    def begin(self, changes: int, promised: int) -> None:
        """Sizes follow from our own model, never from what was received."""
        if self._arriving is not None:
            raise LinkError("sent too few bytes")
        if changes == _wire.WHOLE:
            self._arriving = self._room()
        elif self._codec is None or self.checksum == NO_COPY or changes > most_changes(self._codec, self._row):
            raise LinkError("sent changes that cannot be applied")
        else:
            self._arriving = torch.empty(changes, self._codec.size(len(self._row)), dtype=torch.uint8, device="cpu")
        self._changes, self._promised, self._filled = changes, promised, 0

    def add(self, data: memoryview) -> None:
        if self._arriving is None or self._filled + len(data) > self._arriving.nbytes:
            raise LinkError("sent too many bytes")
        bytes_of(self._arriving.view(-1))[self._filled : self._filled + len(data)] = np.frombuffer(data, np.uint8)
        self._filled += len(data)

    def decode(self) -> Tensor | None:
        """The new copy, once a message is complete. It takes long, and needs no lock."""
        if self._codec is None:
            return None
        assert self._arriving is not None
        if self._changes == _wire.WHOLE:
            copy = self._arriving
        else:
            assert self._latest is not None
            copy = self._recycler.empty_like(self._row).copy_(self._latest)
            for change in self._arriving:
                self._codec.add(copy, change)
        if checksum(copy) != self._promised:
            self.checksum = NO_COPY  # so that it comes whole
            raise LinkError("sent a message after which our copy of it differs from its own")
        return copy

    def end(self, copy: Tensor | None) -> None:
        self._latest, self._arriving = self._arriving if copy is None else copy, None
        self.checksum = NO_COPY if copy is None else self._promised

    def abandon(self) -> None:
        self._arriving = None

    def lend(self, counts: bool) -> None:
        """Until `reclaim`, the row is not written to. It holds the latest message, if that counts."""
        self._is_lent = True
        if self._arriving is self._row:
            self._arriving = memory.empty_like(self._row)
            bytes_of(self._arriving)[: self._filled] = bytes_of(self._row)[: self._filled]
        if counts and self._latest is not None and self._latest is not self._row:
            self._row.copy_(self._latest)
        if self._codec is None:
            self._latest = None

    def reclaim(self) -> None:
        self._is_lent = False

    def _room(self) -> Tensor:
        if self._codec is not None:
            return self._recycler.empty_like(self._row)
        return memory.empty_like(self._row) if self._is_lent or self._latest is self._row else self._row


def most_changes(codec: Codec, vector: Tensor) -> int:
    """In one message. More would be larger than the copy itself."""
    return min(vector.nbytes // codec.size(len(vector)), _wire.WHOLE - 1)
