"""Which directed edges are live in a round."""

import copy
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from torchgossip.network import Network
from torchgossip.rules import Edges
from torchgossip.support import seeds


class Links:
    """The fields of `Edges` that follow from the network alone."""

    def __init__(self, network: Network) -> None:
        self._network, index = network, torch.arange(len(network.receivers))
        byzantine_weights = network.byzantine_weights.repeat_interleave(network.byzantine)
        self._all = {
            "receiver": network.receivers,
            "weights": torch.cat([network.edge_weights.repeat(2), byzantine_weights]),
            "honest": index < 2 * network.num_edges,
            "index": index,
        }

    def silenced(self, edges: Edges) -> Edges:
        """Those of a round in which the attackers send nothing. The honest ones weigh as before."""
        kept = {name: getattr(edges, name)[edges.honest] for name in (*self._all, "norms")}
        return replace(edges, network=self._without_attackers, **kept)

    @cached_property
    def _without_attackers(self) -> Network:
        network = copy.copy(self._network)
        network.byzantine, network.num_byzantine_edges = torch.zeros_like(network.byzantine), 0
        network.receivers = network.receivers[: 2 * network.num_edges]
        return network

    def up(self, link_loss: float, seed: int, round: int) -> Tensor:
        """A mask of `network.edges`."""
        return torch.rand(self._network.num_edges, generator=seeds.generator(seed, "links", round)) >= link_loss

    def mean_bytes(self, coded: int, whole: int, link_loss: float, seed: int, round: int) -> float:
        """One way on a link. One that is back carries the changes that it missed, or the whole copy if that is less."""
        if link_loss == 0:
            return coded
        behind = self.up(link_loss, seed, round)
        sent = behind.double() * coded
        for earlier in range(round - 1, max(-1, round - 1 - whole // coded), -1):
            behind &= ~self.up(link_loss, seed, earlier)
            sent += behind * (coded if earlier else whole)
        return float(sent.clamp(max=max(whole, coded)).mean())

    def live(self, norms: Tensor, link_loss: float, seed: int, round: int) -> dict[str, Tensor]:
        """From the norms of `network.edges`. Byzantine edges are not lost, and start at norm 0."""
        network = self._network
        fields = self._all | {"norms": torch.cat([norms, norms, norms.new_zeros(network.num_byzantine_edges)])}
        if link_loss == 0:
            return fields
        live = torch.ones(len(network.receivers), dtype=torch.bool)
        live[: 2 * network.num_edges] = self.up(link_loss, seed, round).repeat(2)
        return {name: values[live] for name, values in fields.items()}
