"""The box, as an attack's search sees it."""

from functools import cached_property

import numpy as np
import torch

from torchgossip.gossip.directions import Direction
from torchgossip.gossip.mixers._gram import Array
from torchgossip.gossip.mixers._neighbourhoods import Batch

_SAMPLED_COLUMNS = 64


class Clamping:
    """What the box adds to the push of any message along a direction, as told by a sample of the columns.

    The stride is left out, since it scales all pushes of a node alike.
    """

    def __init__(self, direction: Direction, batch: Batch) -> None:
        self._direction, self._batch = direction, batch
        x, units, weights = (part.numpy() for part in direction.sample(_SAMPLED_COLUMNS))
        self._honest, self._units = x[batch.rows.numpy()], units[batch.nodes.numpy()]
        self._honest -= self._honest[:, :1].copy()
        self._aim = self._units * weights
        self._along = np.einsum("bjk,bk->bj", self._honest, self._aim)
        # Each end of the box is the message, clamped between two honest values.
        ends = np.full((len(self._units), batch.byzantine, x.shape[1]), np.inf, x.dtype)
        ordered = np.concatenate([-ends, np.sort(self._honest, 1), ends], 1)
        self._ends = [ordered[:, [k, k + batch.byzantine]] for k in (batch.assumed, batch.size - 1 - batch.assumed)]

    def correction(self, shares: Array, offsets: Array, centres: Array) -> Array:
        honest, dtype = self._batch.honest, self._honest.dtype
        sent = offsets[..., None] * self._units
        if centres.any():
            sent += self._centres[centres, np.arange(centres.shape[1])]
        with np.errstate(over="ignore"):
            rounded = sent.astype(dtype)
        low, high = (_clamped(rounded, end[:, 0], end[:, 1]) for end in self._ends)
        boxed = torch.clamp(*map(torch.from_numpy, (self._honest, low[:, :, None], high[:, :, None]))).numpy()
        mean = (shares[:, :, None, :honest].astype(dtype) @ boxed)[:, :, 0]
        moved = np.einsum("cbk,bk->cb", mean, self._aim) - np.einsum("cbj,bj->cb", shares[..., :honest], self._along)
        cut = np.einsum("cbk,bk->cb", _clamped(rounded, low, high) - sent, self._aim)
        return moved + shares[..., honest:].sum(2) * cut

    @cached_property
    def _centres(self) -> Array:
        """`[centres, batch, columns]`, the way from the node to each."""
        edges = self._direction.seen.edges.index[self._batch.edges[:, : self._batch.honest - 1]]
        weights = self._direction.centre_weights.numpy()[:, edges.numpy()]
        return (weights.swapaxes(0, 1) @ self._honest[:, 1:]).swapaxes(0, 1)


def _clamped(values: Array, low: Array, high: Array) -> Array:
    """Twice as quick as `np.clip`."""
    return np.minimum(np.maximum(values, low), high)
