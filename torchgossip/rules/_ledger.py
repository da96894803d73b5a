"""The boxed mean with a memory."""

from typing import TypeGuard

from torchgossip.network import Counts
from torchgossip.rules._boxed import BoxedMean
from torchgossip.support import checks, declarations

_STEPS_PER_UPDATE = 10


class LedgerMean(BoxedMean):
    """The boxed mean `B`, corrected so that a push which never changes its direction does not add up.

    A node keeps a ledger `D_j` for itself and for each neighbour: the sum of the offsets from the node's targets
    that `j` has sent. Noise cancels in those sums, so their box is narrow for the length of the run.

        t = B(v) + 0.3·B(D)        x ← x + γ·(t − x)        D_j ← D_j + clamp(v_j, wider box) − t

    The ledgers are held by the `Gossip` or the `Peer`, and saved with its state. In averaging, and while peers settle,
    they rest, and the rule is the boxed mean.

    Args:
        doubt: pulls each coordinate back towards where the run began, by up to this share of the width of the
            ledgers' box. It keeps a backdoor out of a long run, and costs accuracy. 0.6 is a tested value.
        every: the rounds between two updates of the ledgers. By default, as many as hold ten local steps, and 1 where
            a round has five or more: it then outweighs the update, and such runs have few rounds to repay in.
    """

    def __init__(self, assumed_byzantine: Counts | None = None, doubt: float = 0.0, every: int | None = None) -> None:
        super().__init__(assumed_byzantine)
        self.doubt = checks.number("doubt", doubt)
        self.every = None if every is None else checks.count("every", every, 1)


def keeps_ledgers(rule: object) -> TypeGuard[LedgerMean]:
    """Whether it needs ledgers. A subclass that they cannot serve is refused."""
    if not isinstance(rule, LedgerMean):
        return False
    if not declarations.holds(rule, "_boxes", "aggregate"):
        name = type(rule).__name__
        raise TypeError(f"{name} redefines aggregate, which the ledgers do not use. Redefine coefficients instead.")
    return True


def rounds_per_update(rule: LedgerMean, local_steps: int) -> int:
    if rule.every is not None:
        return rule.every
    return 1 if 2 * local_steps >= _STEPS_PER_UPDATE else _STEPS_PER_UPDATE // local_steps
