"""Whether a site's data and settings fit the encoding that all sites share."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from torchgossip.files import edition

_FAR = 1.5  # standard deviations between two means
_WIDER = 5.0  # the ratio of two spreads
_FEWEST = 10  # samples that show a spread

_takes_all = ContextVar("takes_all", default=False)


@contextmanager
def on_all_rows() -> Iterator[None]:
    """Within it, a table's encoder learns from the test rows too. Sample rows are few, and a category may be rare."""
    token = _takes_all.set(True)
    try:
        yield
    finally:
        _takes_all.reset(token)


def takes_all_rows() -> bool:
    return _takes_all.get()


def overruled(conflict: str, remedy: str = "Leave the setting out") -> None:
    """For a setting that the encoder makes void. Runs of earlier editions began without heeding it, and go on."""
    if edition.since(3):
        raise ValueError(f"{conflict}. {remedy}, or make the shared encoding anew with it.")
    warnings.warn(f"{conflict}. This run goes on as it began, without that setting.", stacklevel=2)


def misfit(standardised: np.ndarray, samples: int | None = None) -> str | None:
    """How values that should be about 0 ± 1 are not. It continues a sentence that starts with their name."""
    values = standardised[np.isfinite(standardised)].astype(float)
    samples = len(values) if samples is None else samples
    if len(values) == 0:
        return "has no value here"
    mean, spread = values.mean(), values.std()
    if abs(mean) > _FAR + 2 / np.sqrt(samples):
        return f"lies {abs(mean):.3g} standard deviations {'above' if mean > 0 else 'below'} the shared encoding's mean"
    is_graded = ((values > values.min()) & (values < values.max())).any()  # a rare yes may be far rarer here
    if samples >= _FEWEST and is_graded and not 1 / _WIDER < spread < _WIDER:
        return f"has {spread:.2g} times the spread that the shared encoding expects"
    return None


def warn_of_misfit(name: str, standardised: np.ndarray, samples: int | None = None) -> None:
    finding = misfit(standardised, samples)
    if finding:
        warnings.warn(f"{name} {finding}. Check its unit and its coding against the other sites'.", stacklevel=2)
