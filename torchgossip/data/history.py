"""Which part each row had in earlier runs, so that a run which starts from their model tests on none that it knows.

A row is known by a digest of what the model gets of it, and of its target. Equal rows are counted.
"""

import hashlib
import json
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Subset, TensorDataset

from torchgossip.data import grouping, inspection, joining, splitting
from torchgossip.data.preparation import RawTexts, Splits, Transformed

NEW, TRAINED, VALIDATED, TESTED = range(4)

History = Mapping[str, Tensor]  # the rows' `digests`, and their `parts`

_MOST_VALUES = 4096  # of a sample, about its middle
_BLOCK_VALUES = 2**17


def digests(dataset: Any) -> np.ndarray | None:
    """One for each sample. None for a dataset of the user's own that is not plain tensors."""
    if type(dataset) is Subset:
        whole = digests(dataset.dataset)
        return None if whole is None else whole[np.asarray(dataset.indices, int)]
    if "_digests" not in getattr(dataset, "__dict__", {"_digests": None}):
        vars(dataset)["_digests"] = _of_whole(dataset)
    return getattr(dataset, "_digests", None)


def number(splits: Splits, name: str) -> None:
    """The samples of a well-known dataset are known by their places."""
    for part, dataset in enumerate(splits):
        start = _of_bytes([f"{name} {part}".encode()])
        vars(dataset)["_digests"] = start + np.arange(inspection.length(dataset, "The dataset"))


def pass_on(source: Any, prepared: Any) -> None:
    """To a dataset of the same samples in another form."""
    vars(prepared)["_digests"] = digests(source)


def _of_whole(dataset: Any) -> np.ndarray | None:
    if type(dataset) is TensorDataset:
        return _of_arrays(dataset.tensors)
    if isinstance(dataset, Transformed):
        size = max(1, _BLOCK_VALUES // dataset.inputs[0].size)
        blocks = (dataset[start : start + size] for start in range(0, len(dataset), size))  # type: ignore[index]
        return np.concatenate([*map(_of_arrays, blocks)])
    if isinstance(dataset, RawTexts):
        found = _of_bytes(json.dumps(text).encode() for text in dataset.texts)
        return found if dataset.targets is None else found + _of_arrays([dataset.targets])
    if hasattr(dataset, "encoder") and hasattr(dataset, "imgs"):
        return _of_bytes(Path(path).read_bytes() for path, _ in dataset.imgs)
    return None


def _of_bytes(samples: Iterable[bytes]) -> np.ndarray:
    return np.frombuffer(b"".join(hashlib.sha256(sample).digest()[:8] for sample in samples), "<i8").astype(np.int64)


def _of_arrays(tensors: Sequence[Tensor]) -> np.ndarray:
    """A sum of the values' bits, each times an odd number of its place. It wraps around."""
    found = np.zeros(len(tensors[0]), np.int64)
    for number, tensor in enumerate(tensors):
        flat = tensor.detach().reshape(len(tensor), -1)
        flat = flat[:, max(0, flat.shape[1] - _MOST_VALUES) // 2 :][:, :_MOST_VALUES]
        width = max(1, flat.shape[1])
        factors = np.frombuffer(hashlib.shake_128(bytes([number % 256])).digest(8 * width), "<i8")[: flat.shape[1]] | 1
        for start in range(0, len(flat), size := max(1, _BLOCK_VALUES // width)):
            bits = flat[start : start + size].to("cpu", torch.float32).numpy().view(np.int32).astype(np.int64)
            bits ^= bits >> 17  # or else values that differ in their signs alone could cancel
            found[start : start + size] += bits @ factors
    return found


def parts_of(found: np.ndarray, history: History) -> np.ndarray:
    """Of the rows with these digests. Where equal ones had several parts, the first rows get the worst."""
    known, parts = history["digests"].numpy(), history["parts"].numpy()
    order = np.lexsort((parts, known))
    places = _matches(found, known[order])
    return np.where(places >= 0, np.append(parts[order], NEW)[places], NEW)


def _matches(found: np.ndarray, known: np.ndarray) -> np.ndarray:
    """For each digest a place of its own among the sorted `known` ones, or −1."""
    order = found.argsort(kind="stable")
    ranks = np.empty(len(found), int)
    ranks[order] = np.arange(len(found)) - found[order].searchsorted(found[order])
    places = known.searchsorted(found) + ranks
    return np.where(places < known.searchsorted(found, side="right"), places, -1)


def of(train: Any, test: Any, validation: np.ndarray, earlier: History | None) -> History | None:
    """Of a run. `validation` are the digests of training rows. An earlier run's rows count even if they have gone."""
    own = [digests(train), digests(test)]
    if own[0] is None or own[1] is None:
        return None
    is_held = _matches(own[0], np.sort(validation)) >= 0 if len(validation) else np.zeros(len(own[0]), bool)
    found, parts = (
        np.concatenate([own[0], own[1]]),
        np.r_[np.where(is_held, VALIDATED, TRAINED), [TESTED] * len(own[1])],
    )
    if earlier is not None:
        trained = earlier["digests"].numpy()[earlier["parts"].numpy() == TRAINED]
        gone = trained[_matches(trained, np.sort(own[0][~is_held])) < 0]
        found, parts = np.r_[found, gone], np.r_[parts, np.full(len(gone), TRAINED)]
    return {"digests": torch.from_numpy(found), "parts": torch.from_numpy(parts.astype(np.int8))}


def held_again(dataset: Any, parts: np.ndarray, part: int, share: float, seed: int = 0) -> np.ndarray:
    """Which rows to hold out: those that had this part, and a share of the new ones. None goes with a trained row."""
    units = np.unique(splitting.units_of(dataset, len(parts)), return_inverse=True)[1]
    is_barred = np.isin(units, units[(parts != NEW) & (parts != part)])
    held = np.isin(units, units[parts == part]) & ~is_barred
    new = np.flatnonzero(~held & ~is_barred)
    if len(np.unique(units[new])) * (1 - share) > 1:
        labels, groups = splitting.labels_to_split_by(dataset), grouping.groups(dataset)
        each = {"targets": labels, "groups": groups, "together": units if units.max() < len(units) - 1 else None}
        among = {name: values[new] for name, values in each.items() if values is not None}
        held[new[splitting.hold_out(len(new), share, seed=seed, **among)[1]]] = True
    return held


def split_again(splits: Splits, history: History, share: float, is_drawn: bool) -> Splits:
    """Without a trained row in the test part. One that the user has set aside only loses rows."""
    train, test = splits
    own = digests(train), digests(test)
    if own[0] is None or own[1] is None:
        warnings.warn(
            "The rows of your own dataset cannot be matched with the earlier run's. If it trained on rows that are "
            "tested here, the scores flatter.",
            stacklevel=1,
        )
        return splits
    if not is_drawn:
        return train, _without(test, parts_of(own[1], history) == TRAINED)
    if type(train) is Subset and type(test) is Subset:
        whole, found = train.dataset, digests(train.dataset)
        is_tested = np.isin(np.arange(len(own[0]) + len(own[1])), test.indices)
    else:
        whole, found = joining.joined(splits), np.concatenate([own[0], own[1]])
        is_tested = np.arange(len(found)) >= len(own[0])
    assert found is not None
    parts = np.empty(len(found), int)
    order = is_tested.argsort(kind="stable")
    parts[order] = parts_of(found[order], history)
    if (parts == NEW).all() or ((parts == TESTED) == is_tested).all():
        return splits
    if splitting.listed(whole, "times", len(found)) is None:
        is_tested = held_again(whole, parts, TESTED, share)
    else:  # the latest rows, of those that may be tested
        is_tested &= held_again(whole, np.where(parts == TRAINED, TRAINED, TESTED), TESTED, share)
    _require_some(is_tested)
    if is_tested.all():
        raise ValueError("The earlier run tested on every row, so none is left to train on. Add new rows.")
    return joining.picked(whole, np.flatnonzero(~is_tested), train), joining.picked(
        whole, np.flatnonzero(is_tested), test
    )


def _without(test: Any, is_trained: np.ndarray) -> Any:
    if not is_trained.any():
        return test
    _require_some(~is_trained)
    warnings.warn(
        f"The earlier run trained on {is_trained.sum():,} of the {len(test):,} test rows, so those are left out.",
        stacklevel=1,
    )
    return joining.picked(test, np.flatnonzero(~is_trained), test)


def _require_some(is_tested: np.ndarray) -> None:
    if not is_tested.any():
        raise ValueError("The earlier run trained on every row that could be tested. Add rows that it has not seen.")
