"""How much better one model is than another on the same samples, and how much of that may be chance.

Both are scored on the same random halves of the samples. The middle 95% of the halves' gaps is the interval of the gap
on all. For a mean it is the interval of the paired sign-flip test (Hartigan's subsampling), which needs no bell curve
and no large sample, and it takes any other score as well. A half that has no score counts against both ends. So it
takes about six samples of every class that the score needs before anything can be told.
"""

import base64
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from torchgossip.training.scoring.score import Score

HALVES = 255
_TAIL = 6  # of HALVES + 1, which is 2.3%


class Gain(NamedTuple):
    """Bounds at 95%, in the score's units, with the sign that makes more better."""

    low: float = -math.inf
    high: float = math.inf

    @property
    def sign(self) -> int:
        """1 for a gain and −1 for a loss. 0 where the samples cannot tell."""
        return (self.low > 0) - (self.high < 0)


def halves(units: np.ndarray) -> Iterator[np.ndarray]:
    """Which samples each half has. Those with the same entry in `units` stay together.

    Each unit gets a code of eight bits, and is in a half if they share an odd number of them. What is in just one of
    two halves is then a third, and that is what makes the test exact with so few.
    """
    names, numbers = np.unique(units, return_inverse=True)
    draws = np.random.RandomState(0)  # its stream is fixed across NumPy's releases, and stored runs are compared
    codes = (1 + draws.permutation(max(HALVES, len(names))) % HALVES).astype(np.uint8)[numbers]
    for half in range(1, HALVES + 1):
        yield np.bitwise_count(codes & half) % 2 == 1


def gain(score: Score, alone: np.ndarray, joined: np.ndarray) -> Gain:
    """Of `joined` over `alone`. Each is a model's score on the `halves` of the same samples."""
    return least_gain(score, [(alone, joined)])


def least_gain(score: Score, pairs: Sequence[tuple[np.ndarray, np.ndarray]]) -> Gain:
    """The least of several gains. The worst of many looks bad by chance alone, so the upper bound allows for that."""
    with np.errstate(invalid="ignore"):
        gaps = np.array([joined - alone for alone, joined in pairs], float) * score.goodness(1)
    lows = np.sort(np.where(np.isnan(gaps), -np.inf, gaps))[:, _TAIL - 1]
    highs = np.sort(np.where(np.isnan(gaps), np.inf, gaps))[:, -_TAIL]
    bounded = np.isfinite(lows) & np.isfinite(highs)
    if bounded.sum() > 1:
        highs[bounded] = np.maximum(highs[bounded], _joint_highs(gaps[bounded]))
    return Gain(float(lows.min()), float(highs.min()))


def _joint_highs(gaps: np.ndarray) -> np.ndarray:
    """Bounds that hold for all rows at once: each is as many deviations out as the largest gets in a half."""
    known = np.ma.masked_invalid(gaps)
    centres, deviations = known.mean(1, keepdims=True), known.std(1, keepdims=True)
    largest = ((known - centres) / deviations).filled(0).max(0)
    return (centres + np.sort(largest)[-_TAIL] * deviations).filled(np.inf).ravel()


def packed(scores: np.ndarray) -> str:
    """For a summary, where a list would take a line for each half."""
    return base64.b64encode(scores.astype("<f8").tobytes()).decode()


def unpacked(text: str) -> np.ndarray:
    return np.frombuffer(base64.b64decode(text), "<f8")
