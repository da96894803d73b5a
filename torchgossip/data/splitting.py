"""Holding samples out for testing, so that the test part is like the whole and gives nothing away."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

import numpy as np
from torch import Tensor
from torch.utils.data import Dataset, Subset

from torchgossip.data import grouping, inspection
from torchgossip.data.preparation import Splits
from torchgossip.files import edition
from torchgossip.support import checks, seeds

_BINS = 10  # of a target that is a quantity
_MOST_LABELS = 256  # with more, a target is a mask or a sequence
_MOST_CELLS = 2000  # pairs of a class and a site that are rounded one by one
_MOST_READ = 5000  # samples of a dataset that does not list its targets

_is_blind = ContextVar("blind", default=False)


@contextlib.contextmanager
def blind(is_on: bool = True) -> Iterator[None]:
    """Within it, no split goes by the targets. Under privacy, one row's label must not decide another's part."""
    token = _is_blind.set(is_on)
    try:
        yield
    finally:
        _is_blind.reset(token)


def split(dataset: Dataset[Any], test_fraction: float = 0.2, seed: int = 0) -> Splits:
    """Hold out a random share of any dataset for testing: the same share of each class and of each of its `groups`.

    Classes are found in a list such as `targets`, or else by reading the samples, if there are at most 5,000.
    """
    size, targets, groups = inspection.length(dataset, "The dataset"), None, None
    if not edition.is_first():
        targets = labels_to_split_by(dataset)
        with contextlib.suppress(ValueError):
            groups = grouping.groups(dataset)
    train, test = hold_out(size, test_fraction, targets=targets, groups=groups, seed=seed)
    return Subset(dataset, train.tolist()), Subset(dataset, test.tolist())


def labels_to_split_by(dataset: Any) -> Any:
    """None if they cannot be had cheaply."""
    with contextlib.suppress(ValueError, TypeError):  # samples that are no pairs, or an attribute of another sense
        return (inspection.labels if len(dataset) <= _MOST_READ else inspection.listed_labels)(dataset)
    return None


def listed(dataset: Any, attribute: str, size: int) -> np.ndarray | None:
    """An attribute with an entry for each sample, of the dataset or of the one behind a `Subset`."""
    values = getattr(dataset, attribute, None)
    if values is None and isinstance(dataset, Subset):
        whole = listed(dataset.dataset, attribute, len(dataset.dataset))  # type: ignore[arg-type]
        return None if whole is None else whole[np.asarray(dataset.indices, int)]
    return np.ravel(values) if values is not None and np.size(values) == size else None


def units_of(dataset: Any, size: int) -> np.ndarray:
    """Each sample's value of `data.together`, or else its own number."""
    together = listed(dataset, "together", size)
    if together is None and isinstance(dataset, Subset):
        return units_of(dataset.dataset, len(dataset.dataset))[np.asarray(dataset.indices, int)]  # type: ignore[arg-type]
    return np.arange(size) if together is None else together


def part_of(whole: Any, rows: np.ndarray) -> Dataset[Any]:
    """Those rows of one of our datasets, with their values of `together`."""
    part = Subset(whole, rows.tolist())
    vars(part).update(together=None if whole.together is None else whole.together[rows])
    return part


def split_rows(size: int, test_fraction: float, seed: int = 0) -> tuple[list[int], list[int]]:
    """At random, in every edition."""
    train, test = hold_out(size, test_fraction, seed=seed)
    return train.tolist(), test.tolist()


def hold_out(
    size: int,
    test_fraction: float,
    *,
    targets: Any = None,
    groups: Any = None,
    together: Any = None,
    times: Any = None,
    seed: int = 0,
) -> tuple[np.ndarray, np.ndarray]:
    """The rows to train on, and those to test on. Each argument has an entry for each row.

    Args:
        targets: each class gives the same share, and has rows in both parts if it has two.
        groups: likewise each site.
        together: rows with the same entry stay on one side, and the share is one of those entries.
        times: the latest rows are held out, whatever their class and site. NaN counts as early.
    """
    checks.positive("test_fraction", test_fraction)
    units = None if together is None else np.unique(np.ravel(together), return_inverse=True)[1]
    if times is not None:
        tested = _latest(np.asarray(times, float).ravel(), units, _share(size, test_fraction, "samples"))
        return np.flatnonzero(~tested), np.flatnonzero(tested)
    classes, sites = strata(None if _is_blind.get() else targets, size), _codes(groups, size)
    if units is None:
        tested = _drawn(classes, sites, _share(size, test_fraction, "samples"), seed)
    else:  # a unit goes by its row of the rarest class
        order = np.lexsort((np.bincount(classes)[classes], units))
        rows = order[np.flatnonzero(np.diff(units[order], prepend=-1))]
        held_out = _share(len(rows), test_fraction, "values of data.together")
        tested = _drawn(classes[rows], sites[rows], held_out, seed)[units]
    return np.flatnonzero(~tested), np.flatnonzero(tested)


def strata(targets: Any, size: int) -> np.ndarray:
    """A number from 0 for each row: its class, the rarest of its labels, or the decile of its quantity."""
    if isinstance(targets, Tensor):
        targets = (targets.double() if targets.is_floating_point() else targets).detach().cpu().numpy()
    values = np.asarray(() if targets is None else targets).reshape(size, -1)
    if not 0 < values.shape[1] <= _MOST_LABELS or values.dtype.kind not in "biufUS":
        return _codes(None, size)
    if values.shape[1] > 1 and values.dtype.kind in "biuf" and values.max() <= 1:
        with contextlib.suppress(ValueError):
            return _codes(grouping._of_several(values.astype(float)), size)
    values = values[:, 0]  # several quantities go by the first
    sample = values[:: 1 + size // 20_000]
    distinct = len(np.unique(sample)) if values.dtype.kind in "iuf" else 0
    if distinct > _BINS and (values.dtype.kind == "f" or 2 * distinct > len(sample)):
        return np.searchsorted(np.nanquantile(sample, np.arange(1, _BINS) / _BINS), values)
    return _codes(values, size)


def _codes(values: Any, size: int) -> np.ndarray:
    values = np.zeros(size, int) if values is None else np.ravel(values)
    if values.dtype.kind == "i" and values.min() >= 0 and values.max() < size:
        return values.astype(np.int64, copy=False)
    return np.unique(values, return_inverse=True)[1]


def _share(size: int, test_fraction: float, what: str) -> int:
    if (held_out := max(1, round(size * test_fraction))) >= size:
        raise ValueError(f"test_fraction={test_fraction} leaves none of {size} {what} to train on. Lower it.")
    return held_out


def _latest(times: np.ndarray, units: np.ndarray | None, held_out: int) -> np.ndarray:
    """Rows of one time stay on one side. A unit goes by its last row, so training sees nothing after the cut."""
    times = np.where(np.isnan(times), -np.inf, times)
    if units is not None:
        last = np.full(units.max() + 1, -np.inf)
        np.maximum.at(last, units, times)
        times = last[units]
    moments, counts = np.unique(times, return_counts=True)
    if np.isfinite(moments).sum() < 2:
        raise ValueError("no rows are later than the others. Name another column in data.latest.")
    later = len(times) - counts.cumsum()[:-1]
    return times > moments[np.abs(later - held_out).argmin()]


def _drawn(classes: np.ndarray, sites: np.ndarray, held_out: int, seed: int) -> np.ndarray:
    """The first rows of each class at each site, in a random order."""
    order = np.random.RandomState(seeds.derive(seed, "split") % 2**32).permutation(len(classes))
    tested, width = np.zeros(len(order), bool), sites.max() + 1
    if edition.is_first():
        tested[order[:held_out]] = True
    else:
        cells = classes * width + sites
        cells = cells.astype(np.min_scalar_type(cells.max()))[order]  # NumPy sorts short integers in linear time
        by_cell = cells.argsort(kind="stable")
        cells = cells[by_cell]
        starts = np.append(0, np.flatnonzero(cells[1:] != cells[:-1]) + 1)
        found = cells[starts].astype(int)
        quotas = _quotas(np.diff(starts, append=len(order)), found // width, found % width, held_out)
        tested[order[by_cell[np.repeat(starts + quotas - quotas.cumsum(), quotas) + np.arange(quotas.sum())]]] = True
    rows = np.flatnonzero(tested)
    is_untrained = np.bincount(sites[rows], minlength=width) == np.bincount(sites)
    strays = rows[is_untrained[sites[rows]]]
    spared = strays[np.unique(sites[strays], return_index=True)[1]]  # so that each site's node has data
    if 2 * len(spared) <= held_out:  # or the sites are hardly more than single rows
        tested[spared] = False
    return tested


def _quotas(counts: np.ndarray, classes: np.ndarray, sites: np.ndarray, held_out: int) -> np.ndarray:
    """How many rows each cell gives: its exact share, rounded so that the sums of classes and sites stay near theirs.

    To have a test row of every class and site, it takes up to a quarter more than `held_out`.
    """
    exact = counts * held_out / counts.sum()
    if len(counts) > _MOST_CELLS:
        return np.diff(np.rint(exact.cumsum()).astype(int), prepend=0)

    def sums(values: np.ndarray) -> np.ndarray:
        """For each cell, over its class and over its site."""
        return np.stack([np.bincount(keys, values)[keys] for keys in (classes, sites)])

    taken = exact.astype(int)
    chance = np.random.RandomState(0).random(len(counts)) * 1e-6  # breaks ties
    while taken.sum() < 1.25 * held_out + 2:
        can_spare = (sums(counts - taken) > 1).all(0)
        untested = (sums(taken) == 0).sum(0) * can_spare
        owed = sums(exact - taken).sum(0) + exact - taken + chance
        best = np.lexsort((owed, taken < exact, untested, can_spare, taken < counts))[-1]
        if taken.sum() >= held_out and not (untested[best] and taken[best] < counts[best]):
            break
        taken[best] += 1
    return taken
