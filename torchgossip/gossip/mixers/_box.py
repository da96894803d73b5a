"""For a rule that takes its shares from inner products, and applies them to vectors that are clamped to a box."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchgossip.gossip.directions import Direction
from torchgossip.gossip.kernels import block_elements, column_blocks, star
from torchgossip.gossip.measuring import Measurement, Star
from torchgossip.gossip.messages import Explicit, Messages
from torchgossip.gossip.mixers._base import Aggregates, RoundStats, Weighing
from torchgossip.gossip.mixers._circuits import Circuit, Program
from torchgossip.gossip.mixers._gram import Array, Correction, GramMixer
from torchgossip.gossip.mixers._neighbourhoods import Batch, is_complete
from torchgossip.network import Network
from torchgossip.rules import BoxedMean, box_of, mean_in_box, stride

_SAMPLED_COLUMNS = 64

_Shares = list[tuple[Batch, Tensor]]


class BoxMixer(GramMixer):
    def __init__(self, rule: BoxedMean, network: Network) -> None:
        super().__init__(rule, network)
        self._boxes: Program | None = None

    def weigh(self, seen: Measurement, messages: Messages) -> Weighing:
        if isinstance(messages, Explicit):
            return super().weigh(seen, messages)
        edges = seen.edges_with(messages.norms(seen))
        shares = [(batch, torch.from_numpy(own).to(seen.x)) for batch, own in self._shares(seen, edges, messages)]
        moves_all = sum(len(batch.nodes) for batch, _ in shares) == len(seen.x)
        fill = self._through_circuit if moves_all and is_complete(edges) and Program.suits(seen.x) else _by_batches
        return Aggregates(seen, RoundStats(), fill(seen, messages, shares))

    def _through_circuit(self, seen: Measurement, messages: Messages, shares: _Shares) -> Tensor:
        """Neighbourhoods share the work of finding their boxes, and a node's attackers all send one vector."""
        x, n, result = seen.x, len(seen.x), torch.empty_like(seen.x)
        self._boxes = self._boxes or _boxes_of([batch for batch, _ in shares], n)
        nodes, (attackers, strides) = torch.arange(n), x.new_zeros(2, n, 1)
        for batch, own in shares:
            attackers[batch.nodes] = own[:, batch.honest :].sum(1, keepdim=True)
            strides[batch.nodes] = stride(batch.size, batch.assumed)
        for columns, block in self._boxes.blocks(x):
            rows, sent = x[:, columns], messages.vectors(seen, nodes, nodes, columns)
            block[:n], block[n : 2 * n] = rows, sent
            low, high = self._boxes.run(block).chunk(2)
            sent.clamp_(low, high).mul_(attackers)
            for batch, own in shares:
                _add_clamped(rows, batch, own, low, high, sent)
            torch.lerp(rows, sent.clamp_(low, high), strides, out=result[:, columns])
        return result

    def _mix_batch(self, seen: Star, vectors: Tensor, batch: Batch) -> tuple[Tensor | None, Tensor]:
        """A gain is the share, against the largest, times the part of the offset that the box lets through."""
        shares = self._own_shares(seen, vectors, batch)[0]
        cut = torch.zeros(batch.size - 1, dtype=torch.float64)
        for block in star.blocks(vectors):
            values = block.to(star.working(block.dtype))
            low, high = box_of(values[None], batch.assumed)
            boxed = values.clamp(low, high)
            mean = (shares.to(boxed)[None] @ boxed).clamp_(low, high)[0]
            cut -= boxed[1:].sub_(values[1:]).mul_(values[1:] - values[0]).sum(1)
            block[1] = torch.lerp(values[0], mean, stride(batch.size, batch.assumed))
        squared = seen.edges.norms[batch.edges[0]].square()
        passed = (1 - cut / squared).where(squared > 0, 1).nan_to_num(0).clamp(0, 1)
        return vectors[1], passed * shares[1:] / shares.max()

    def _correction(self, direction: Direction, batch: Batch) -> Correction:
        return _Clamping(direction, batch).correction


def _by_batches(seen: Measurement, messages: Messages, shares: _Shares) -> Tensor:
    result = seen.x.clone()
    for batch, own in shares:
        for columns in column_blocks(result.shape[1], max(64, 2 * block_elements(result) // own.numel())):
            result[batch.nodes, columns] = mean_in_box(batch.vectors(seen, messages, columns), own, batch.assumed)
    return result


def _boxes_of(batches: list[Batch], nodes: int) -> Program:
    """From the n rows and each node's message, to the n lower bounds and then the n upper ones."""
    circuit, bounds = Circuit(2 * nodes), [0] * (2 * nodes)
    for batch in batches:
        for rows in batch.rows.tolist():
            halves = circuit.sorted_halves(sorted(rows), range(nodes))
            for side, k in enumerate((batch.assumed, batch.size - 1 - batch.assumed)):
                bounds[side * nodes + rows[0]] = circuit.kth_with(*halves, k, nodes + rows[0], batch.byzantine)
    return Program(circuit, bounds)


def _add_clamped(block: Tensor, batch: Batch, shares: Tensor, low: Tensor, high: Tensor, out: Tensor) -> None:
    """Each node's shares of its honest vectors."""
    clamped = block.new_empty(batch.honest, block.shape[1])
    columns, lows, highs, sums = clamped.T, low.unbind(), high.unbind(), out.unbind()
    for node, rows, own in zip(batch.nodes.tolist(), batch.rows, shares[:, : batch.honest], strict=True):
        torch.index_select(block, 0, rows, out=clamped).clamp_(lows[node], highs[node])
        sums[node].addmv_(columns, own)


class _Clamping:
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
