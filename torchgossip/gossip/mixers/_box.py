"""For a rule that takes its shares from inner products, and applies them to vectors that are clamped to a box."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import torch
from torch import Tensor

from torchgossip.gossip.directions import Direction
from torchgossip.gossip.kernels import block_elements, column_blocks, star
from torchgossip.gossip.measuring import Measurement, Star
from torchgossip.gossip.messages import Explicit, Messages
from torchgossip.gossip.mixers._base import RoundStats, Weighing
from torchgossip.gossip.mixers._circuits import Program
from torchgossip.gossip.mixers._clamping import Clamping
from torchgossip.gossip.mixers._contexts import Contexts
from torchgossip.gossip.mixers._gram import Correction, GramMixer
from torchgossip.gossip.mixers._neighbourhoods import Batch, is_complete
from torchgossip.network import Network
from torchgossip.rules import BoxedMean, Edges, box_of, mean_within, shares_of, stride
from torchgossip.support.circuits import Circuit

_Shares = list[tuple[Batch, Tensor]]


@dataclass(frozen=True)
class Boxed(Weighing):
    """Each node goes its stride towards its mean, to which ledgers may add.

    Attributes:
        circuit, messages: where the round went through the shared circuit, that and each node's message.
    """

    means: Tensor
    shares: _Shares
    circuit: Program | None = None
    messages: Tensor | None = None

    def sent(self, messages: Messages) -> Tensor:
        """`[n, columns]`, what each node's attackers send, where they all send the same."""
        nodes = torch.arange(len(self.means))
        return messages.vectors(self.seen, nodes, nodes, slice(None)) if self.messages is None else self.messages

    def boxes_of(self, rows: Tensor, sent: Tensor) -> Tensor | None:
        """`[2, n, columns]`, each node's box for other vectors and messages, if the circuit can find them."""
        if self.circuit is None:
            return None
        n, boxes = len(rows), rows.new_empty(2, *rows.shape)
        for columns, block in self.circuit.blocks(rows):
            block[:n], block[n : 2 * n] = rows[:, columns], sent[:, columns]
            boxes.flatten(0, 1)[:, columns] = self.circuit.run(block)
        return boxes

    def _write(self, out: Tensor) -> None:
        strides = out.new_zeros(len(out), 1)
        for batch, _ in self.shares:
            strides[batch.nodes] = stride(batch.size, batch.assumed)
        torch.lerp(self.seen.x, self.means, strides, out=out)


class Bookkeeper(Protocol):
    """What a peer's ledgers do in its round."""

    def open(self, seen: Star, batch: Batch, shares: Tensor) -> None: ...

    def target(self, columns: slice, vectors: Tensor, mean: Tensor) -> Tensor: ...

    def close(self, own: Tensor, result: Tensor, stride: float) -> None: ...


class BoxMixer(GramMixer):
    """A peer that keeps ledgers sets its `account`."""

    def __init__(self, rule: BoxedMean, network: Network) -> None:
        super().__init__(rule, network)
        self._boxes: Program | None = None
        self.account: Bookkeeper | None = None

    def weigh(self, seen: Measurement, messages: Messages) -> Boxed:
        edges = seen.edges_with(messages.norms(seen))
        if isinstance(messages, Explicit):  # whose inner products the first pass has not seen
            return _by_batches(seen, messages, list(self._shares_from_vectors(seen, edges, messages)))
        shares = [(batch, torch.from_numpy(own)) for batch, own in self._shares(seen, edges, messages)]
        moves_all = sum(len(batch.nodes) for batch, _ in shares) == len(seen.x)
        fill = self._through_circuit if moves_all and is_complete(edges) and Program.suits(seen.x) else _by_batches
        return fill(seen, messages, shares)

    def _shares_from_vectors(
        self, seen: Measurement, edges: Edges, messages: Messages
    ) -> Iterator[tuple[Batch, Tensor]]:
        for group in self._neighbourhoods.of(edges):
            for batch in group.split(4 * block_elements(seen.x) // (group.size * seen.host.width)):
                vectors, context = batch.vectors(seen, messages), None
                if self.rule.needs_context:
                    context = Contexts(seen, batch).make(partial(_entry, vectors))
                differences = vectors.double() - vectors[:, :1]
                yield batch, shares_of(self.rule, differences, batch.weights, batch.assumed, context)

    def _through_circuit(self, seen: Measurement, messages: Messages, shares: _Shares) -> Boxed:
        """Neighbourhoods share the work of finding their boxes, and a node's attackers all send one vector."""
        x, n, means = seen.x, len(seen.x), torch.empty_like(seen.x)
        self._boxes = self._boxes or _boxes_of([batch for batch, _ in shares], n)
        nodes, attackers = torch.arange(n), x.new_zeros(n, 1)
        rounded = [(batch, own.to(x)) for batch, own in shares]
        for batch, own in rounded:
            attackers[batch.nodes] = own[:, batch.honest :].sum(1, keepdim=True)
        sent = messages.vectors(seen, nodes, nodes, slice(None))
        for columns, block in self._boxes.blocks(x):
            rows, mean = x[:, columns], means[:, columns]
            block[:n], block[n : 2 * n] = rows, sent[:, columns]
            low, high = self._boxes.run(block).chunk(2)
            torch.clamp(sent[:, columns], low, high, out=mean).mul_(attackers)
            for batch, own in rounded:
                _add_clamped(rows, batch, own, low, high, mean)
            mean.clamp_(low, high)
        return Boxed(seen, RoundStats(), means, shares, self._boxes, sent)

    def _mix_batch(self, seen: Star, vectors: Tensor, batch: Batch) -> tuple[Tensor | None, Tensor]:
        """A gain is the share, against the largest, times the part of the offset that the box lets through."""
        shares, account = self._own_shares(seen, vectors, batch)[0], self.account
        cut, way, start = torch.zeros(batch.size - 1, dtype=torch.float64), stride(batch.size, batch.assumed), 0
        if account is not None:
            account.open(seen, batch, shares)
        for block in star.blocks(vectors):
            values = block.to(star.working(block.dtype))
            low, high = box_of(values[None], batch.assumed)
            boxed = values.clamp(low, high)
            mean = (shares.to(boxed)[None] @ boxed).clamp_(low, high)[0]
            cut -= boxed[1:].sub_(values[1:]).mul_(values[1:] - values[0]).sum(1)
            if account is not None:
                mean = account.target(slice(start, start + len(mean)), values, mean)
            block[1], start = torch.lerp(values[0], mean, way), start + len(mean)
        if account is not None:
            account.close(vectors[0], vectors[1], way)
        squared = seen.edges.norms[batch.edges[0]].square()
        passed = (1 - cut / squared).where(squared > 0, 1).nan_to_num(0).clamp(0, 1)
        return vectors[1], passed * shares[1:] / shares.max()

    def _correction(self, direction: Direction, batch: Batch) -> Correction:
        return Clamping(direction, batch).correction


def _entry(vectors: Tensor, row: Any, place: Any) -> Tensor:
    return vectors[row, place]


def _by_batches(seen: Measurement, messages: Messages, shares: _Shares) -> Boxed:
    means = seen.x.clone()
    for batch, own in shares:
        for columns in column_blocks(means.shape[1], max(64, 2 * block_elements(means) // own.numel())):
            vectors = batch.vectors(seen, messages, columns)
            means[batch.nodes, columns] = mean_within(vectors, own, *box_of(vectors, batch.assumed))
    return Boxed(seen, RoundStats(), means, shares)


def _boxes_of(batches: list[Batch], nodes: int) -> Program:
    """From the n rows and each node's message, to the n lower bounds and then the n upper ones."""
    circuit, bounds = Circuit(2 * nodes), [0] * (2 * nodes)
    for batch in batches:
        for rows in batch.rows.tolist():
            node = rows[0]
            bounds[node::nodes] = circuit.box(sorted(rows), range(nodes), batch.assumed, nodes + node, batch.byzantine)
    return Program(circuit, bounds)


def _add_clamped(block: Tensor, batch: Batch, shares: Tensor, low: Tensor, high: Tensor, out: Tensor) -> None:
    """Each node's shares of its honest vectors."""
    clamped = block.new_empty(batch.honest, block.shape[1])
    columns, lows, highs, sums = clamped.T, low.unbind(), high.unbind(), out.unbind()
    for node, rows, own in zip(batch.nodes.tolist(), batch.rows, shares[:, : batch.honest], strict=True):
        torch.index_select(block, 0, rows, out=clamped).clamp_(lows[node], highs[node])
        sums[node].addmv_(columns, own)
