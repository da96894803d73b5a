"""For a rule that chooses gains."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchgossip.gossip.directions import Direction
from torchgossip.gossip.kernels import star
from torchgossip.gossip.measuring import Measurement, Star
from torchgossip.gossip.messages import Messages
from torchgossip.gossip.mixers._base import Coefficients, Mixer, Probe, RoundStats, Verdict, Weighing, mean_push
from torchgossip.rules import Edges, Rule, checked_gains, trusts_non_finite


class GainMixer(Mixer):
    rule: Rule

    def weigh(self, seen: Measurement, messages: Messages) -> Weighing:
        edges = seen.edges_with(messages.norms(seen))
        gains, threshold = checked_gains(self.rule, edges)
        coefficients = edges.step_size * edges.weights * gains
        clipped = int((gains[: seen.honest] < 1).sum()) / max(1, seen.honest)
        infected = None
        if seen.broken is not None and trusts_non_finite(self.rule):
            infected = edges.receiver[edges.honest & (edges.norms == math.inf) & (gains > 0)]
        stats = RoundStats(threshold, clipped, mean_push(seen, coefficients, edges))
        return Coefficients(seen, stats, coefficients, messages, infected)

    def mix_one(self, seen: Star) -> Verdict:
        edges, (gains, threshold) = seen.edges, checked_gains(self.rule, seen.edges)
        result = star.move(seen.x, edges.step_size * edges.weights * gains, edges.norms)
        return Verdict(result, edges.norms, gains, threshold)

    def honest_part(self, seen: Measurement, norms: Tensor) -> Weighing:
        """The round with the gains that messages of these norms `[n]` bring about, but without their push."""
        edges, gains = self._trial(seen, norms)
        return Coefficients(seen, RoundStats(), edges.step_size * edges.weights * gains, Messages())

    def pushes(self, seen: Measurement, norms: Tensor, along: Tensor | None = None) -> Tensor:
        """`[n]`, the push of messages with these norms, of which `along` (by default all) is in the right direction."""
        edges, gains = self._trial(seen, norms)
        lengths = edges.norms if along is None else edges.at_receiver(along)
        return edges.sum((gains * edges.weights * lengths).where(~edges.honest, 0))

    def probes(self, direction: Direction, rough: bool = False) -> Iterator[tuple[Tensor, Probe]]:
        def probe(offsets: Tensor, centres: Tensor) -> Tensor:
            candidates = zip(*direction.reach(offsets, centres), strict=True)
            return torch.stack([self.pushes(direction.seen, norms, along) for along, norms in candidates])

        yield torch.arange(len(direction.lengths)), probe

    def _trial(self, seen: Measurement, norms: Tensor) -> tuple[Edges, Tensor]:
        edges = seen.for_trial().edges_with(norms[seen.attacked])
        return edges, checked_gains(self.rule, edges)[0]
