"""What a rule sees of one round."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgossip.network import Network

WEIGHT_TOLERANCE = 1e-9  # for comparing sums of weights
JUST_BELOW = 1 - 1e-4  # a margin under a norm that survives float32


@dataclass(frozen=True)
class Edges:
    """The live directed edges of a round, Byzantine ones included.

    Tensors are on the CPU, with one entry per edge unless they are marked `[n]`. Do not change them in place.

    Attributes:
        norms: `‖x_i − x_j‖` in float64. It is infinite for a message with a NaN or an infinity.
        receiver: the row `i` that receives the message.
        weights: `w_ij`.
        honest: whether the sender is honest. Only an oracle may look.
        index: the edge's place in `network.receivers`, which also lists the links that are down.
        assumed: `[n]`, how many Byzantine neighbours each node assumes.
        step_size: η.
        round: how many rounds came before this one. It never resets.
        state: the rule's notes on one averaging problem. `Gossip.reset()` clears them, as training does each round.
        memory: the rule's notes for the whole run. Both are kept in checkpoints, and when an attack tries
            messages out, the rule is given copies.
    """

    norms: Tensor
    receiver: Tensor
    weights: Tensor
    honest: Tensor
    index: Tensor
    assumed: Tensor
    network: Network
    step_size: float
    round: int
    state: dict[str, Any]
    memory: dict[str, Any] = field(default_factory=dict)

    @cached_property
    def sender(self) -> Tensor:
        """The row `j` that sends the message, or `n + k` for the receiver's k-th Byzantine neighbour.

        With `receiver`, it names an edge for the whole run, whichever links are down or replaced.
        """
        counts = self.network.byzantine
        places = torch.arange(self.network.num_byzantine_edges) - (counts.cumsum(0) - counts).repeat_interleave(counts)
        return torch.cat([self.network.senders, self.network.num_nodes + places])[self.index]

    @property
    def assumed_weight(self) -> Tensor:
        """`[n]`, β: the weight of the assumed Byzantine edges."""
        return self.assumed * self.network.byzantine_weights

    def at_receiver(self, per_node: Tensor) -> Tensor:
        """Give each edge its receiver's value."""
        return per_node.index_select(0, self.receiver)

    def sum(self, values: Tensor) -> Tensor:
        """`[n]`, the sum over each node's edges."""
        return torch.bincount(self.receiver, values.double(), minlength=self.network.num_nodes).double()

    def max(self, values: Tensor) -> Tensor:
        """`[n]`, the largest over each node's edges, and 0 for a node that has none."""
        zeros = values.new_zeros(self.network.num_nodes)
        return zeros.scatter_reduce_(0, self.receiver, values, "amax", include_self=False)

    def kth_largest(self, k: int | Tensor) -> Tensor:
        """`[n]`, each node's k-th largest norm: infinite for `k = 0`, and 0 where it has fewer edges."""
        k = torch.as_tensor(k).expand(self.network.num_nodes)
        found = self.sum(self.norms.where(self.rank == self.at_receiver(k) - 1, 0))
        return found.where(k > 0, math.inf)

    @cached_property
    def rank(self) -> Tensor:
        """How many of the receiver's edges are farther. Ties go by edge order, so ranks are distinct."""
        order, first = self._order
        return torch.empty_like(order).scatter_(0, order, torch.arange(len(order)) - first)

    @cached_property
    def weight_ahead(self) -> Tensor:
        """The total weight of the receiver's edges that rank as farther."""
        if self.network.weights == "unit":
            return self.rank.double()
        order, first = self._order
        before = self.weights[order].cumsum(0) - self.weights[order]
        return torch.empty_like(before).scatter_(0, order, before - before[first])

    @cached_property
    def _order(self) -> tuple[Tensor, Tensor]:
        """The edges by receiver and then farthest first, and for each place where its receiver's begin."""
        norms, receiver, nodes = self.norms.numpy(), self.receiver.numpy(), self.network.num_nodes
        # NumPy's unstable sorts are several times faster than any stable one, so the keys are made distinct.
        by_norm = np.argsort(-norms)
        level = np.zeros_like(by_norm)
        np.cumsum(norms[by_norm[1:]] != norms[by_norm[:-1]], out=level[1:])
        by_norm = np.sort(level * len(norms) + by_norm) % max(1, len(norms))
        sorted_receiver, place = np.divmod(
            np.sort(receiver[by_norm] * len(norms) + np.arange(len(norms))), max(1, len(norms))
        )
        sizes = np.bincount(receiver, minlength=nodes)
        return torch.from_numpy(by_norm[place]), torch.from_numpy((sizes.cumsum() - sizes)[sorted_receiver])
