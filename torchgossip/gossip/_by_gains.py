"""The round of a rule that chooses gains."""

import math

import torch
from torch import Tensor

from torchgossip.gossip import _payloads, _search
from torchgossip.gossip._payloads import Direction, Payload
from torchgossip.gossip._scene import RoundStats, Scene
from torchgossip.rules import Rule
from torchgossip.rules._base import checked_gains


class GainMixer:
    folds_edge_sums = True

    def __init__(self, rule: Rule) -> None:
        self.rule = rule

    def apply(self, scene: Scene, payload: Payload, out: Tensor) -> RoundStats:
        edges = scene.with_norms(_payloads.byzantine_norms(payload, scene))
        gains, threshold = checked_gains(self.rule, edges)
        coefficients = edges.step_size * edges.weights * gains
        _payloads.mix(scene, coefficients, payload, out)
        if not self.rule._drops_non_finite:  # the passes never see a non-finite row, so its effect is added
            out[edges.receiver[edges.honest & (edges.norms == math.inf) & (gains > 0)]] = math.nan
        clipped = int((gains[: scene.honest] < 1).sum()) / max(1, scene.honest)
        return RoundStats(threshold, clipped, scene.mean_push(coefficients, edges))

    def land(self, scene: Scene, out: Tensor) -> None:
        """The honest part of the round, with the gains that the strongest attack brings about."""
        norms = self.rule.strongest_norms(scene.edges, scene.huge_norm())
        norms = self.search(scene, None) if norms is None else norms
        edges = scene.with_norms(norms[scene.attacked], trial=True)
        _payloads.mix(scene, edges.step_size * edges.weights * checked_gains(self.rule, edges)[0], None, out)

    def search(self, scene: Scene, direction: Direction | None) -> Tensor:
        """The norms that get the most Byzantine push through. Gains do not depend on the direction."""
        tried: list[tuple[float, Tensor]] = []

        def push(norms: Tensor) -> Tensor:
            edges = scene.with_norms(norms[scene.attacked], trial=True)
            gains = checked_gains(self.rule, edges)[0]
            pushes = edges.sum((gains * edges.weights * edges.norms).where(~edges.honest, 0))
            tried.append((float(pushes.sum()), norms))
            return pushes

        near, far = _search.honest_range(scene)
        push(_search.search(lambda grid: torch.stack([*map(push, grid)]), near, far, scene.huge_norm()))
        # Under a rule that couples the nodes, each node's best may not be the best together.
        return max(reversed(tried), key=lambda trial: trial[0])[1]
