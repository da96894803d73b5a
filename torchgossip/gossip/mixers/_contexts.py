"""Making the `Context` of a batch of neighbourhoods."""

import copy
import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchgossip.gossip.kernels import block_elements
from torchgossip.gossip.measuring import Measurement, Star
from torchgossip.gossip.mixers._neighbourhoods import Batch
from torchgossip.rules import Context

Fetch = Callable[[Tensor, Tensor], Tensor]  # from neighbourhoods [k] and places in them [k] to whole vectors [k, d]


class Contexts:
    """One batch's, for one round. The honest vectors' losses are kept between the trials of a search.

    Args:
        alike: all Byzantine neighbours of a node send the same.
    """

    def __init__(self, seen: Measurement | Star, batch: Batch, alike: bool = False) -> None:
        self._seen, self._batch, self._alike = seen, batch, alike
        self._honest_losses = torch.full((len(batch.senders), batch.honest), math.nan, dtype=torch.float64)

    def make(self, fetch: Fetch, candidates: int = 1, trial: bool = False) -> Context:
        """For the batch repeated once per candidate message."""
        seen, senders = self._seen, torch.cat([self._batch.senders] * candidates)
        nodes = senders[:, 0]
        return Context(
            senders,
            copy.deepcopy(seen.edges.memory) if trial else seen.edges.memory,
            seen.edges.round,
            seen.seed,
            own_norms=lambda: seen.row_norms[nodes],
            loss=partial(self._loss, nodes),
            losses=partial(self._losses, fetch),
        )

    def _loss(self, nodes: Tensor, vectors: Tensor) -> Tensor:
        if self._seen.host.node_losses is None:
            raise ValueError(
                "This rule asks for a node's loss, and averaging has no model and no data. "
                "Use it in training (torchgossip train, or tg.Trainer)."
            )
        losses = self._seen.host.node_losses(nodes.repeat_interleave(vectors.shape[1]), vectors.flatten(0, 1))
        return losses.double().cpu().nan_to_num(math.inf, math.inf).view(vectors.shape[:2])

    def _losses(self, fetch: Fetch, wanted: Tensor) -> Tensor:
        known, honest = self._honest_losses, self._batch.honest
        wanted = wanted.cpu().unflatten(0, (-1, len(known)))
        missing = wanted[..., :honest].any(0) & known.isnan()
        known[missing] = self._evaluate(fetch, missing)
        losses = torch.full(wanted.shape, math.inf, dtype=torch.float64)
        losses[..., :honest] = known
        byzantine = wanted & (torch.arange(wanted.shape[2]) >= honest)
        if self._alike and byzantine.any():
            first = byzantine.any(2, keepdim=True) & (torch.arange(wanted.shape[2]) == honest)
            losses[first] = self._evaluate(fetch, first.flatten(0, 1))
            losses[..., honest:] = losses[..., honest, None].clone()
        else:
            losses[byzantine] = self._evaluate(fetch, byzantine.flatten(0, 1))
        return losses.where(wanted, math.inf).flatten(0, 1)

    def _evaluate(self, fetch: Fetch, mask: Tensor) -> Tensor:
        nodes, most = self._batch.nodes, max(1, 4 * block_elements(self._seen.x) // self._seen.host.width)
        parts = [part.T for part in mask.nonzero().split(most) if len(part)]
        losses = [self._loss(nodes[row % len(nodes)], fetch(row, place)[:, None])[:, 0] for row, place in parts]
        return torch.cat(losses) if losses else torch.zeros(0, dtype=torch.float64)
