"""Where a round runs: on which columns of X, and as part of which training."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from torch import Tensor

from torchgossip.attacks import Training
from torchgossip.distributed.ranks import Ranks


@dataclass(frozen=True)
class Host:
    """Outside a `Trainer`, there is one rank with all the columns, and no model.

    Attributes:
        width: `d`, the columns of all ranks together.
        training: what attackers know of the run.
        node_losses: from nodes `[k]` and vectors `[k, d]` to each node's loss at its vector, on its latest batch.
        sizes: how many samples each node has.
        itemsize: the bytes of a parameter, where X holds them in a wider type.
    """

    ranks: Ranks
    width: int
    training: Training | None = None
    node_losses: Callable[[Tensor, Tensor], Tensor] | None = None
    sizes: Sequence[int] | None = None
    itemsize: int | None = None

    @property
    def columns(self) -> slice:
        """Those that this process holds."""
        block = self.ranks.own(self.width)
        return slice(block.start, block.stop)

    def join(self, part: Tensor) -> Tensor:
        """Whole vectors, from every rank's columns of them."""
        return self.ranks.join(part, self.width, dim=-1)
