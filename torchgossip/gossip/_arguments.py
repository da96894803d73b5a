"""Checking and resolving what a `Gossip` is given."""

from torch import Tensor

from torchgossip.network import Network
from torchgossip.rules import Rule, VectorRule
from torchgossip.support import checks


def check_vectors(network: Network, x: Tensor, messages: Tensor | None = None) -> None:
    """Refuse what `Gossip.step` cannot take."""
    if not isinstance(x, Tensor) or not x.is_floating_point():
        found = x.dtype if isinstance(x, Tensor) else type(x).__name__
        raise TypeError(f"x must be a floating-point tensor, not {found}. Use torch.as_tensor(x).float().")
    if x.ndim != 2 or len(x) != network.num_nodes or x.shape[1] == 0:
        raise ValueError(f"x must be [{network.num_nodes}, d], a row per node, but is {list(x.shape)}.")
    if not isinstance(messages, Tensor | None):
        raise TypeError(f"messages must be a tensor, not {type(messages).__name__}.")
    wanted = [network.num_byzantine_edges, x.shape[1]]
    if messages is not None and list(messages.shape) != wanted:
        raise ValueError(f"messages must be {wanted}, a row per Byzantine edge, but is {list(messages.shape)}.")


def check_change(old: Network, new: Network, rule: Rule | VectorRule) -> None:
    if new.nodes != old.nodes:
        odd = [label for label in [*old.nodes, *new.nodes] if (label in old.nodes) != (label in new.nodes)]
        difference = f"{checks.some(odd)} are in only one" if odd else "their order differs"
        raise ValueError(f"A new network must have the same nodes as the old one, but {difference}. Make a new Gossip.")
    if not rule.follows_network:
        raise ValueError(
            f"This {type(rule).__name__} is tied to the edges of one network, and cannot follow a change. "
            "Use a rule without settings per edge, or make a new Gossip."
        )


def resolve_step_size(step_size: float | str, network: Network, assumed: Tensor) -> float:
    if not isinstance(step_size, str):
        return checks.positive("step_size", step_size)
    if checks.choice("step_size, unless a number,", step_size, ("auto", "theorem")) == "theorem":
        return network.theorem_step_size(assumed)
    return network.step_size()
