"""ε for a series of Gaussian mechanisms, from dp-accounting's distributions of the privacy loss."""

import contextlib
import math
import sys
import warnings
from functools import lru_cache
from typing import Any

Event = tuple[float, float, int]  # the chance that a row takes part, the noise multiplier, and how many times

_GRID = 2000  # intervals in the budget. Rounding is against us, so a coarse grid only overstates ε
_LEAST_NOISE, _MOST_NOISE = 0.1, 1e5
_NEAR = 0.995  # of the budget


def library() -> Any:
    try:
        with contextlib.redirect_stderr(sys.__stderr__):  # absl keeps any other stream, and closes it with the logs
            import dp_accounting
    except ImportError as error:
        raise ValueError(
            f"Privacy needs the extra 'privacy', and {error.name} cannot be imported. "
            'Run pip install ".[privacy]" in the folder of torchgossip.'
        ) from error
    return dp_accounting


@lru_cache(maxsize=4096)
def epsilon_of(events: tuple[Event, ...], delta: float, budget: float) -> float:
    """For adding or removing one row. The `budget` only tells how finely to count."""
    dp, events = library(), tuple(event for event in events if event[2])
    # A distribution is as wide as 1/noise², and the time that it takes follows its width.
    interval = max([budget / _GRID, *(1e-4 / noise**2 for _, noise, _ in events)])
    accountant = dp.pld.PLDAccountant(value_discretization_interval=min(interval, 10.0))
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        for rate, noise, count in events:
            gaussian = dp.GaussianDpEvent(noise)
            accountant.compose(gaussian if rate == 1 else dp.PoissonSampledDpEvent(rate, gaussian), count)
        return float(accountant.get_epsilon(delta))


def single_noise(budget: float, delta: float) -> float:
    """The noise at which one release spends all."""
    return float(library().get_sigma_gaussian(min(budget, 500), delta))


@lru_cache(maxsize=4096)
def noise_for(before: tuple[Event, ...], rate: float, steps: int, budget: float, delta: float) -> float:
    """The least at which these steps, after those events, keep within the budget. Infinite if there is none."""
    if epsilon_of(before, delta, budget) > _NEAR**2 * budget:
        return math.inf
    # The central limit of the steps gives a first guess. ε is then nearly a power of the noise.
    noise = 1 / math.sqrt(math.log1p(1 / (single_noise(budget, delta) ** 2 * rate**2 * steps)))
    low, high, slope, last = _LEAST_NOISE, math.inf, -1.5, None
    for _ in range(40):
        noise = min(max(noise, _LEAST_NOISE), _MOST_NOISE)
        share = epsilon_of((*before, (rate, noise, steps)), delta, budget) / budget
        low, high = (noise, high) if share > 1 else (low, noise)
        if _NEAR <= share <= 1 or high < 1.001 * low or low >= _MOST_NOISE:
            break
        gap = math.log(min(max(share / _NEAR**0.5, 0.01), 100))
        if last is not None and (gap - last[1]) * (noise - last[0]) < 0:
            slope = (gap - last[1]) / math.log(noise / last[0])
        last, guess = (noise, gap), noise * math.exp(min(max(-gap / slope, -1), 1))
        is_between = low < guess < high or guess <= low == _LEAST_NOISE < noise
        noise = guess if is_between else math.sqrt(low * high) if high < math.inf else 2 * low
    return high
