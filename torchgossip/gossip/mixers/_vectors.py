"""For a rule that is handed the vectors, a bounded batch at a time."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchgossip.gossip.directions import Direction
from torchgossip.gossip.kernels import block_elements, column_blocks, star
from torchgossip.gossip.measuring import Measurement, Star
from torchgossip.gossip.messages import Messages
from torchgossip.gossip.mixers._base import Aggregates, Mixer, Probe, RoundStats, Verdict, Weighing
from torchgossip.gossip.mixers._contexts import Contexts
from torchgossip.gossip.mixers._neighbourhoods import Batch, Neighbourhoods
from torchgossip.network import Network
from torchgossip.rules import VectorRule, checked_aggregate, is_coordinatewise, runs_on_inner_products


class VectorMixer(Mixer):
    rule: VectorRule

    def __init__(self, rule: VectorRule, network: Network) -> None:
        super().__init__(rule, network)
        self._neighbourhoods, self.limits_coordinates = Neighbourhoods(rule), not runs_on_inner_products(rule)

    def weigh(self, seen: Measurement, messages: Messages) -> Weighing:
        result = seen.x.clone()
        fill = self._fill_by_columns if is_coordinatewise(self.rule) else self._fill
        for group in self._neighbourhoods.of(seen.edges_with(messages.norms(seen))):
            fill(seen, messages, group, result)
        return Aggregates(seen, RoundStats(), result)

    def mix_one(self, seen: Star) -> Verdict:
        result, gains = None, torch.zeros_like(seen.edges.norms)
        for batch in self._neighbourhoods.of(seen.edges):
            kept = batch.edges[0]
            result, gains[kept] = self._mix_batch(seen, star.keep(seen.x, kept.tolist()), batch)
        return Verdict(result, seen.edges.norms, gains)

    def _mix_batch(self, seen: Star, vectors: Tensor, batch: Batch) -> tuple[Tensor | None, Tensor | float]:
        """The peer's new vector, and the gains of the others."""
        for block in star.blocks(vectors) if is_coordinatewise(self.rule) else [vectors]:
            block[1] = self._aggregate(block[None].to(star.working(block.dtype)), batch, Contexts(seen, batch))[0]
        return vectors[1], math.nan

    def _fill(self, seen: Measurement, messages: Messages, group: Batch, result: Tensor) -> None:
        for batch in _that_fit(seen, group, seen.host.width):
            vectors = seen.host.join(batch.vectors(seen, messages))
            result[batch.nodes] = self._aggregate(vectors, batch, Contexts(seen, batch))[:, seen.host.columns]

    def _fill_by_columns(self, seen: Measurement, messages: Messages, group: Batch, result: Tensor) -> None:
        width = min(seen.host.width, max(256, 4 * block_elements(seen.x) // group.senders.numel()))
        for batch in _that_fit(seen, group, width):
            for columns in column_blocks(seen.x.shape[1], width):
                result[batch.nodes, columns] = self._aggregate(batch.vectors(seen, messages, columns), batch)

    def probes(self, direction: Direction, rough: bool = False) -> Iterator[tuple[Tensor, Probe]]:
        seen = direction.seen
        for group in self._neighbourhoods.of(seen.edges):
            for batch in _that_fit(seen, group, seen.host.width) if group.byzantine else ():
                yield batch.nodes, self._probe(direction, batch)

    def _probe(self, direction: Direction, batch: Batch) -> Probe:
        seen, nodes = direction.seen, batch.nodes
        vectors, contexts = seen.host.join(batch.vectors(seen, Messages())), Contexts(seen, batch)
        own, units = vectors[:, 0], seen.host.join(direction.steps(nodes, torch.ones(len(nodes)).double()))

        def push(offsets: Tensor, centres: Tensor) -> Tensor:
            points = seen.host.join(direction.centre_points(nodes, centres)) if centres.any() else own
            vectors[:, batch.honest :] = (points + offsets[:, None].to(own) * units)[:, None]
            return ((self._aggregate(vectors, batch, contexts, trial=True) - own) * units).sum(1)

        return lambda offsets, centres: torch.stack([*map(push, offsets, centres)]).double().cpu()

    def _aggregate(
        self, vectors: Tensor, batch: Batch, contexts: Contexts | None = None, trial: bool = False
    ) -> Tensor:
        context = None
        if contexts is not None and self.rule.needs_context:
            context = contexts.make(lambda row, place: vectors[row, place], trial=trial)
        return checked_aggregate(self.rule, vectors, batch.weights.to(vectors), batch.assumed, context)


def _that_fit(seen: Measurement, group: Batch, width: int) -> Iterator[Batch]:
    return group.split(4 * block_elements(seen.x) // (group.size * width))
