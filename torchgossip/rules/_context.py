"""What a vector rule may know besides the vectors."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NoReturn

import torch
from torch import Tensor


def _not_known(*arguments: Any) -> NoReturn:
    raise ValueError(
        "This rule asks for a node's own norm or loss, which only a Gossip or a Peer can tell, and not through "
        "NNM or Bucketing. Use the rule on its own."
    )


@dataclass(frozen=True)
class Context:
    """Given to a vector rule that sets `needs_context`, for the same batch of neighbourhoods. Tensors are on the CPU.

    Attributes:
        senders: `[batch, m]`, the row that sent each vector, or `n + k` for the node's k-th Byzantine neighbour.
            With the node, it names an edge for the whole run. Only an oracle may compare it with `n`.
        memory: the rule's notes for the whole run, kept in checkpoints. A round visits each node once, in one of
            several batches. When an attack tries messages out, the rule is given a copy, and nodes repeat.
        round: how many rounds came before this one. It never resets.
        seed: the seed of the `Gossip`.
        own_norms: gives `[batch]`, each node's `‖x_i‖`.
        loss: in training, from candidate vectors `[batch, k, d]` to `[batch, k]`: each node's loss on its own
            latest batch.
        losses: the same for the neighbourhood's own vectors, from a mask `[batch, m]` of those that are wanted.
            The others are infinite. A `GramRule` can use it too.
    """

    senders: Tensor
    memory: dict[str, Any] = field(default_factory=dict)
    round: int = 0
    seed: int = 0
    own_norms: Callable[[], Tensor] = _not_known
    loss: Callable[[Tensor], Tensor] = _not_known
    losses: Callable[[Tensor], Tensor] = _not_known

    @property
    def nodes(self) -> Tensor:
        """`[batch]`, the row of each neighbourhood's own node."""
        return self.senders[:, 0]

    @classmethod
    def _unknown(cls, batch: int, size: int) -> "Context":
        """For vectors that come from no network: they are numbered as they stand."""
        return cls(torch.arange(batch * size, device="cpu").view(batch, size))
