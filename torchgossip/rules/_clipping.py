"""Clipping at given thresholds, and at thresholds that each node picks for itself."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchgossip.network import Counts, Network
from torchgossip.rules._edges import WEIGHT_TOLERANCE, Edges
from torchgossip.rules._gains import ClippingRule
from torchgossip.support import checks

Thresholds = float | Sequence[float] | Tensor


class EdgeClipping(ClippingRule):
    """The paper's EdgeClippedGossip, with thresholds `τ_t` that you give.

    Args:
        threshold: one number; one per edge (`network.edges`, then the Byzantine edges); one per directed
            edge (in the order of `network.receivers`); or a function from the round to any of these.
        decay: multiplies the thresholds by `decay ** round`.
    """

    huge_is_strongest = True

    def __init__(
        self,
        threshold: Thresholds | Callable[[int], Thresholds],
        decay: float = 1.0,
        assumed_byzantine: Counts | None = None,
    ) -> None:
        super().__init__(assumed_byzantine)
        self.threshold = threshold if callable(threshold) else _validated(threshold)
        self.decay = checks.number("decay", decay, 0, 1)

    @property
    def follows_network(self) -> bool:  # type: ignore[override]
        """A list of thresholds belongs to the edges of one graph."""
        return callable(self.threshold) or self.threshold.ndim == 0

    def check(self, network: Network, link_loss: float) -> None:
        if not callable(self.threshold):
            _directed(self.threshold, network)

    def thresholds(self, edges: Edges) -> Tensor:
        given = _validated(self.threshold(edges.round)) if callable(self.threshold) else self.threshold
        tau = _directed(given, edges.network)[edges.index] if given.ndim else given
        return tau.where(tau == math.inf, tau * self.decay**edges.round)


def _validated(threshold: Thresholds) -> Tensor:
    try:
        tau = torch.as_tensor(threshold, dtype=torch.float64, device="cpu")
    except (TypeError, ValueError) as error:
        raise TypeError(f"threshold must be a number, a list or a function, but is {threshold!r}.") from error
    if not (tau >= 0).all():
        raise ValueError(f"Every threshold must be at least 0 (inf for no clipping), but got {tau.min():g}.")
    return tau


def _directed(tau: Tensor, network: Network) -> Tensor:
    honest, directed = network.num_edges, len(network.receivers)
    if tau.shape in ((), (directed,)):
        return tau
    if tau.shape == (directed - honest,):
        return torch.cat([tau[:honest], tau])
    raise ValueError(
        f"threshold has shape {tuple(tau.shape)}. Give one number, one per edge ({directed - honest}, "
        f"Byzantine edges last), or one per directed edge ({directed})."
    )


class LocalClipping(ClippingRule):
    """CS-RG: each node clips at its `2b`-th largest norm.

    With weights, that is the largest τ such that the edges of norm ≥ τ weigh at least 2β.
    A node with `b = 0` does not clip, and one with fewer than `2b` edges stays where it is.
    """

    huge_is_strongest = True

    def thresholds(self, edges: Edges) -> Tensor:
        budget = edges.at_receiver(2 * edges.assumed_weight)
        heavy_enough = edges.weight_ahead + edges.weights >= budget - WEIGHT_TOLERANCE
        tau = edges.max(edges.norms.where(heavy_enough, 0))
        return edges.at_receiver(tau.where(edges.assumed > 0, math.inf))


class ClippedGossip(ClippingRule):
    """The adaptive radius of He, Karimireddy and Jaggi: `τ² = Σ‖z‖² / b` over all but the `b` farthest edges.

    A node with `b = 0` does not clip, and one with at most `b` edges stays where it is.
    """

    huge_is_strongest = True

    def thresholds(self, edges: Edges) -> Tensor:
        near = edges.rank >= edges.at_receiver(edges.assumed)
        tau = (edges.sum(edges.norms.where(near, 0) ** 2) / edges.assumed).sqrt()
        return edges.at_receiver(tau.where(edges.assumed > 0, math.inf))
