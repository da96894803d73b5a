"""The gossip phase of a training round."""

import statistics
from collections.abc import Iterable, Iterator
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor
from torch.optim import SGD
from torch.utils._pytree import tree_map_only

from torchgossip.attacks import Backdoor, check_target, is_columnwise
from torchgossip.averaging import Errors, Spread
from torchgossip.data.inspection import length
from torchgossip.gossip import Gossip, run_phase
from torchgossip.gossip.host import Host
from torchgossip.training.batches import Batch
from torchgossip.training.privacy import refuse_a_loss
from torchgossip.training.steps.local import LocalTraining
from torchgossip.training.workbench import LocalSteps, RoundOfTraining, Workbench

_SAMPLED_COLUMNS = 256


class GossipPhase:
    def __init__(self, steps: int, local: LocalTraining) -> None:
        self._steps, self._local, self._ranks, self._bench = steps, local, local.ranks, Workbench(local)
        self._learning_rate, self._sizes = 0.0, [length(shard, "A shard") for shard in local.shards]
        self._sum_before: Tensor | None = None
        self._rows_before: Tensor | None = None
        self._sample: tuple[Tensor, Tensor] | None = None

    def before_local_steps(self, gossip: Gossip) -> None:
        """Note where the nodes start, if the attack can ask how they moved."""
        attack, self._learning_rate = gossip.attack, self._local.learning_rate
        parameters, optimizer = self._local.executor.x, self._local.executor.optimizers[0]
        watched = attack is not None and not is_columnwise(attack)
        self._sum_before = _sum(parameters) if watched else None
        needs_lengths = attack is not None and attack.needs_training and not isinstance(optimizer, SGD)
        self._rows_before = parameters.clone() if needs_lengths else None

    def run(self, gossip: Gossip, round: int, measure: bool) -> tuple[dict[str, float], Errors]:
        """Gossip in place. Returns the rule's mean statistics, and with `measure` the errors on this rank's columns."""
        nodes, parameters, last_step = gossip.network.num_nodes, self._local.executor.x, self._local.steps_of(round)[-1]
        training = RoundOfTraining(self._bench, self._local_steps(parameters, last_step), self._ranks, nodes)
        rows = parameters.to(torch.promote_types(parameters.dtype, torch.float32))
        x = self._ranks.to_columns(rows, nodes)
        start = Spread.of(x) if measure else None
        losses: Any = refuse_a_loss if self._local.is_private else training.node_losses
        host = Host(self._ranks, rows.shape[1], training, losses, self._sizes, parameters.itemsize)
        before = _sampled(x)
        stats = [vars(s) for s in run_phase(gossip, x, self._steps, host)]
        self._sample = before, _sampled(x)
        errors = Errors() if start is None else Spread.of(x).errors_since(start)
        self._ranks.to_rows(x, rows)
        if rows is not parameters:
            parameters.copy_(rows)
        return {key: statistics.fmean(s[key] for s in stats) for key in stats[0]} if stats else {}, errors

    def mixed(self) -> Tensor:
        """`[n]`: whether the last phase moved each node, or found all at one place. Every rank must ask."""
        assert self._sample is not None
        before, after = self._sample
        differences = torch.stack([(after != before).any(1), (before != before[0]).any(1)])
        moved, apart = self._ranks.sum(differences.float()).cpu() > 0
        return moved if apart.any() or len(moved) == 1 else torch.ones_like(moved)

    def triggered(self, attack: Backdoor, batches: Iterable[Batch]) -> Iterator[Batch]:
        """The samples of the other classes than the target, with the trigger and the target label."""
        training = RoundOfTraining(self._bench, LocalSteps(0, 0.0, None, None), self._ranks, 1)
        check_target(attack, training)
        for batch in map(self._bench.numbered, batches):
            if (others := (batch[-1] != attack.target) & (batch[-1] >= 0)).any():
                *inputs, labels = tree_map_only(Tensor, itemgetter(others), list(batch))
                yield self._bench.for_the_loss([*attack.triggered(inputs, training), labels.fill_(attack.target)])

    def _local_steps(self, parameters: Tensor, last: int) -> LocalSteps:
        total = None if self._sum_before is None else _sum(parameters) - self._sum_before
        lengths = None if self._rows_before is None else self._rows_before.sub_(parameters).norm(dim=1).sum()
        self._sum_before = self._rows_before = None
        return LocalSteps(last, self._learning_rate, total, lengths)


def _sampled(x: Tensor) -> Tensor:
    """Evenly spaced columns, up to the last, which as an output's bias differs wherever anything does."""
    stride = max(1, x.shape[1] // _SAMPLED_COLUMNS)
    return x[:, (x.shape[1] - 1) % stride :: stride].clone()


def _sum(parameters: Tensor) -> Tensor:
    return parameters.sum(0, dtype=torch.promote_types(parameters.dtype, torch.float32))
