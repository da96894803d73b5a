"""The Global Clipping Rule."""

import math
import warnings

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchgossip.network import Counts, Network
from torchgossip.rules._edges import Edges
from torchgossip.rules._gains import ClippingRule
from torchgossip.support import checks


class GCR(ClippingRule):
    """Clip every edge at the largest τ that the Global Clipping Rule allows.

    With the norms sorted as `h₁ ≥ h₂ ≥ …`, τ is `h_{κ+1}` for the smallest κ such that

        h₁ + … + h_κ  ≥  Δ∞·Σh  +  η·|E_b|²/n·(spent + τ)

    where `spent` sums the thresholds since the last `Gossip.reset()`. Without such a κ, τ is 0.
    All nodes must agree on τ, which a real network would need a protocol for.

    Args:
        assumed_byzantine: the counts behind Δ∞ and `|E_b|`. By default the true ones.
        oracle: take `h` from the honest edges. By default the rule over-clips: `h` is what remains of all
            edges without the `|E_b|` largest.
        simplified: use the appendix's stricter condition `κ ≥ Δ∞·|E_h| + η·|E_b|²/n·(spent + τ)/τ`.
    """

    huge_is_strongest = True
    local = False
    why_not_local = "it needs one threshold that the whole network agrees on"

    def __init__(self, assumed_byzantine: Counts | None = None, oracle: bool = False, simplified: bool = False) -> None:
        super().__init__(assumed_byzantine)
        self.oracle = checks.flag("oracle", oracle)
        self.simplified = checks.flag("simplified", simplified)

    def check(self, network: Network, link_loss: float) -> None:
        if network.weights != "unit":
            raise ValueError(
                "The GCR and its Δ∞ are defined for unit weights only. "
                "Use weights='unit', or a local rule such as LocalClipping."
            )
        if link_loss > 0:
            raise ValueError(
                "The GCR needs a fixed graph: its Δ∞ does not hold when links are lost. "
                "Use link_loss=0, or a local rule such as LocalClipping."
            )
        if (delta := network.delta_inf_for(self.assumed_counts(network))) >= 1:
            warnings.warn(
                f"Δ∞ = {delta:.4g} ≥ 1, so the GCR will never communicate. This graph tolerates "
                f"{network.tolerated_byzantine} Byzantine neighbours per node. "
                "Use a better connected graph, or a local rule such as LocalClipping.",
                stacklevel=4,
            )

    def thresholds(self, edges: Edges) -> Tensor:
        delta = edges.network.delta_inf_for(edges.assumed)
        byzantine_edges = int(edges.assumed.sum())
        spent = edges.state.get("spent", 0.0)
        h = self._trusted_norms(edges, byzantine_edges)
        tau = 0.0
        overrun = self.oracle and int((edges.norms == math.inf).sum()) > byzantine_edges  # otherwise, h shows it
        if delta < 1 and len(h) and h[0] < math.inf and not overrun:
            bias = edges.step_size * byzantine_edges**2 / edges.network.num_nodes * (spent + h)
            if self.simplified:
                allowed = torch.arange(len(h)) * h >= delta * len(h) * h + bias
            else:
                allowed = F.pad(h.cumsum(0)[:-1], (1, 0)) >= delta * h.sum() + bias
            tau = float(h.where(allowed, 0).max())
        edges.state["spent"] = spent + tau
        return torch.tensor(tau, dtype=torch.float64)

    def _trusted_norms(self, edges: Edges, byzantine_edges: int) -> Tensor:
        """`h`, largest first."""
        honest = edges.network.num_edges
        if self.oracle:
            norms, dropped = edges.norms[:honest], 0
        else:  # each undirected edge once, and norm 0 for assumed edges that do not exist
            missing = max(0, byzantine_edges - edges.network.num_byzantine_edges)
            norms, dropped = F.pad(edges.norms[honest:], (0, missing)), byzantine_edges
        return torch.from_numpy(-np.sort(-norms.numpy())[dropped:])  # several times faster than torch.sort
