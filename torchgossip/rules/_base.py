"""What every rule has."""

from typing import Any, ClassVar

import torch
from torch import Tensor

from torchgossip.network import Counts, Network
from torchgossip.rules._edges import Edges
from torchgossip.support import checks, declarations

_DEFINITIONS = ("gains", "thresholds", "aggregate", "coefficients")


class BaseRule:
    """A rule holds only settings, so one object can serve many networks.

    Args:
        assumed_byzantine: the `b` that nodes assume: one count, or one per node. By default the true one.

    Attributes:
        huge_is_strongest: no message pushes more than a huge one. It spares attacks their search, and like
            `strongest_norms` it lapses in a subclass that redefines the rule.
        follows_network: the rule stays right when `gossip.network` is replaced between rounds.
        local: a node can apply the rule to its own edges alone, as a real peer must.
        why_not_local: what it needs otherwise.
    """

    assumed_byzantine: Counts | None = None
    huge_is_strongest: ClassVar[bool] = False
    follows_network: bool = True
    local: bool = True
    why_not_local: str = "it needs more than one node's own edges"

    def __init__(self, assumed_byzantine: Counts | None = None) -> None:
        if assumed_byzantine is not None:
            self.assumed_byzantine = checks.counts("assumed_byzantine", assumed_byzantine).tolist()

    def check(self, network: Network, link_loss: float) -> None:
        """Refuse, or warn about, a setting. Called when a `Gossip` is made, and when it gets another network."""

    def strongest_norms(self, edges: Edges, huge: float) -> Tensor | None:
        """`[n]`, the message norm that pushes each node most, or None to let attacks search for it.

        In `edges`, the Byzantine norms are still 0. `huge` stands for an unbounded norm.
        """
        if self.huge_is_strongest and declarations.holds(self, "huge_is_strongest", *_DEFINITIONS):
            return torch.full_like(edges.assumed, huge, dtype=torch.float64)
        return None

    def assumed_counts(self, network: Network) -> Tensor:
        """`[n]`, the `b` of each node."""
        if self.assumed_byzantine is None:
            return network.byzantine
        return checks.counts("assumed_byzantine", self.assumed_byzantine, network.num_nodes)

    def __repr__(self) -> str:
        settings: dict[str, Any] = {key: value for key, value in vars(self).items() if key[0] != "_"}
        return f"{type(self).__name__}({', '.join(f'{key}={value!r}' for key, value in settings.items())})"


def known_strongest_norms(rule: BaseRule, edges: Edges, huge: float) -> Tensor | None:
    """`rule.strongest_norms`, unless it was written for a parent that behaves differently."""
    if declarations.holds(rule, "strongest_norms", *_DEFINITIONS):
        return rule.strongest_norms(edges, huge)
    return BaseRule.strongest_norms(rule, edges, huge)
