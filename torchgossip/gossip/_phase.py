"""Gossip as a `Trainer` runs it, and as averaging does."""

from torch import Tensor

from torchgossip.gossip._gossip import Gossip
from torchgossip.gossip.host import Host
from torchgossip.gossip.mixers import RoundStats


def run_phase(gossip: Gossip, x: Tensor, steps: int, host: Host) -> list[RoundStats]:
    """A new averaging problem of `steps` rounds, in place on the columns `x`. It seeds the global generators."""
    gossip._host = host
    try:
        gossip.reset()
        return [_step_in_place(gossip, x, host) for _ in range(steps)]
    finally:
        gossip._host = None


def averaging_step(gossip: Gossip, x: Tensor) -> tuple[Tensor, RoundStats]:
    """A round in which ledgers rest. With no local steps, their repayments would only keep the nodes apart."""
    ledgers, gossip._ledgers = gossip._ledgers, None
    try:
        return gossip.step(x)
    finally:
        gossip._ledgers = ledgers


def _step_in_place(gossip: Gossip, x: Tensor, host: Host) -> RoundStats:
    if getattr(gossip.step, "__func__", None) is _STEP:  # the same result, without a second copy of X
        return gossip._run(x, x, host)
    mixed, stats = gossip.step(x)
    x.copy_(mixed)
    return stats


_STEP = Gossip.step
