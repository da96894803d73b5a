"""The simulator as the mind of a real attacker."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchgossip.gossip._gossip import Gossip
from torchgossip.gossip.adversary import Adversary
from torchgossip.gossip.host import Host
from torchgossip.gossip.measuring import Measurement
from torchgossip.gossip.messages import Messages
from torchgossip.gossip.mixers import RoundStats


class Shadow(Gossip):
    """A copy of `gossip` that follows a real network, and tells what its attack would send.

    Args:
        hear: overwrites the rows of X that are known for real, and returns their round. The others stay simulated.
        send: takes `[n, d]`, the message for each node, or None where the attack is silent.
    """

    def __init__(
        self, gossip: Gossip, hear: Callable[[Tensor, int], int], send: Callable[[Tensor | None, int], None]
    ) -> None:
        super().__init__(gossip.network, gossip.rule, gossip.attack, gossip.step_size, gossip.seed)
        self._hear, self._send = hear, send

    def _round(self, x: Tensor, out: Tensor, host: Host, messages: Messages | None) -> RoundStats:
        self.round = self._hear(x, self.round)
        return super()._round(x, out, host, messages)

    def _attack(self, seen: Measurement, adversary: Adversary | None) -> Messages:
        messages = super()._attack(seen, adversary)
        if self.attack is not None and self.attack.is_silent_in(self.round):
            self._send(None, self.round)
            return messages
        # A node that takes its Byzantine messages whole, and nothing else, lands on them.
        finite, sent = messages.norms(seen) < math.inf, torch.empty_like(seen.x)
        shares = finite.double() / self.network.byzantine[seen.attacked]
        messages.mix(seen, shares.new_zeros(2 * self.network.num_edges), shares, sent)
        sent[seen.attacked[~finite]] = math.nan
        self._send(sent, self.round)
        return messages
