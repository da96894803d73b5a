"""The gossip phase of a training round."""

import statistics

import torch
from torch import Tensor

from torchgossip.averaging import Errors, Spread
from torchgossip.distributed.ranks import Ranks
from torchgossip.gossip import Gossip, run_phase
from torchgossip.gossip.host import Host


class GossipPhase:
    def __init__(self, steps: int, ranks: Ranks) -> None:
        self._steps, self._ranks = steps, ranks

    def run(self, gossip: Gossip, parameters: Tensor, measure: bool) -> tuple[dict[str, float], Errors]:
        """Gossip in place. Returns the rule's mean statistics, and with `measure` the errors on this rank's columns."""
        rows = parameters.to(torch.promote_types(parameters.dtype, torch.float32))
        x = self._ranks.to_columns(rows, gossip.network.num_nodes)
        start = Spread.of(x) if measure else None
        stats = [vars(s) for s in run_phase(gossip, x, self._steps, Host(self._ranks, rows.shape[1]))]
        errors = Errors() if start is None else Spread.of(x).errors_since(start)
        self._ranks.to_rows(x, rows)
        if rows is not parameters:
            parameters.copy_(rows)
        return {key: statistics.fmean(s[key] for s in stats) for key in stats[0]} if stats else {}, errors
