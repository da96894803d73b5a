"""When a difference counts."""

import math
import statistics
from collections.abc import Sequence

from torchgossip.auditing.plan import HARMLESS
from torchgossip.training.scoring.score import Score

MUCH_LOWER = 0.2  # of a backdoor's success

_GOT_THROUGH = 0.1  # above the success that the trigger has by chance
_LEVEL = 0.05


def is_better(first: Sequence[float], second: Sequence[float]) -> bool | None:
    """By a paired t-test over the seeds, two-sided. None where it cannot tell.

    A seed on which just one of the two diverged has no gap to measure, but must agree with the others.
    """
    from scipy.special import stdtrit

    gaps = [0.0 if a == b else a - b for a, b in zip(first, second, strict=True)]
    signs = {gap > 0 for gap in gaps if math.isinf(gap)}
    finite = [gap for gap in gaps if math.isfinite(gap)]
    if len(gaps) < 2 or len(finite) == 1:
        return None
    if finite:
        mean, error = statistics.fmean(finite), statistics.stdev(finite) / math.sqrt(len(finite))
        if abs(mean) <= stdtrit(len(finite) - 1, 1 - _LEVEL / 2) * error:
            return None
        signs.add(mean > 0)
    return signs.pop() if len(signs) == 1 else None


def change(score: Score, before: float, after: float) -> int:
    """1 if the score is more than 1% better, −1 if that much worse, and 0 for about the same or no score."""
    gain = score.goodness(after) - score.goodness(before)
    margin = HARMLESS * abs(before) if math.isfinite(before) else 0
    return (gain > margin) - (gain < -margin)


def is_within_a_point(score: Score, first: float, second: float) -> bool:
    """A point is 0.01 of a share, and 1% of any other score."""
    return abs(first - second) <= HARMLESS if score.is_share else change(score, first, second) == 0


def got_through(success: float | None, chance: float | None) -> bool:
    """Of a backdoor."""
    return (success or 0) > (chance or 0) + _GOT_THROUGH
