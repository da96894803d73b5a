"""The public copies of all nodes, in the simulator."""

import torch
from torch import Tensor

from torchgossip.gossip.compression import BLOCK, Codec, are_lost
from torchgossip.gossip.host import Host


class Copies:
    """Each rank holds its own columns of them. They start as the vectors themselves, which are sent whole."""

    def __init__(self, codec: Codec, stored: Tensor | None = None) -> None:
        self.codec, self._values = codec, stored
        self._host: Host | None = None  # once `_values` are this rank's columns only

    def are_of(self, x: Tensor, host: Host) -> bool:
        """Whether there are any yet for vectors of this size."""
        held = self._values
        return held is not None and (len(held), self._host.width if self._host else held.shape[1]) == (
            len(x),
            host.width,
        )

    def follow(self, x: Tensor, host: Host) -> Tensor:
        """The copies, after each node's message of this round."""
        if self._values is None or not self.are_of(x, host):
            self._values = x.clone()
        else:
            self._values = (self._values if self._host else self._values[:, host.columns]).to(x).contiguous()
            squares = torch.stack([self._values.norm(dim=1), x.norm(dim=1)]).square_()
            lost = are_lost(*host.ranks.sum(squares).sqrt())
            self._values += self._rounded(x - self._values, host)
            self._values[lost] = x[lost]
        self._host = Host(host.ranks, host.width)
        return self._values

    def whole(self) -> Tensor | None:
        """`[n, d]`. When sharded, every rank must ask."""
        return self._values if self._host is None or self._values is None else self._host.join(self._values)

    def _rounded(self, differences: Tensor, host: Host) -> Tensor:
        """A block may straddle ranks. They then pool that one, so that it is coded as a single process would."""
        if host.ranks.size == 1:
            return self.codec.rounded(differences)
        start, stop = host.columns.start // BLOCK * BLOCK, -(-host.columns.stop // BLOCK) * BLOCK
        own = slice(host.columns.start - start, host.columns.stop - start)
        blocks = torch.nn.functional.pad(differences, (own.start, stop - host.columns.stop)).unflatten(1, (-1, BLOCK))
        straddling = sorted({share.start // BLOCK for share in host.ranks.blocks(host.width)})
        mine = {k: block - start // BLOCK for k, block in enumerate(straddling) if start <= block * BLOCK < stop}
        pooled = blocks.new_zeros(len(blocks), len(straddling), BLOCK)
        pooled[:, list(mine)] = blocks[:, list(mine.values())]
        blocks[:, list(mine.values())] = host.ranks.sum(pooled)[:, list(mine)]
        return self.codec.rounded(blocks.flatten(1)[:, : host.width - start])[:, own]
