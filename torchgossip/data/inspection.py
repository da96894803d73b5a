"""What can be learnt about any dataset, at the least cost."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset, IterableDataset, Subset, TensorDataset

from torchgossip.support import checks, seeds

Labels = Tensor | np.ndarray  # a row per sample: numbers in a tensor on the CPU, or text in an array

_TARGET_KEYS = ("labels", "label", "target", "targets", "y")
_remembered: ContextVar[dict[int, tuple[Any, Labels | None]] | None] = ContextVar("remembered", default=None)


def length(dataset: Any, name: str, may_be_empty: bool = False) -> int:
    if isinstance(dataset, IterableDataset) or not all(hasattr(dataset, m) for m in ("__len__", "__getitem__")):
        raise TypeError(
            f"{name} must be a map-style dataset, with __len__ and __getitem__, not a {type(dataset).__name__}."
        )
    if len(dataset) == 0 and not may_be_empty:
        raise ValueError(f"{name} is empty. Give it at least one sample.")
    return len(dataset)


def as_tensors(dataset: Dataset[Any]) -> tuple[Sequence[Tensor], Tensor] | None:
    """The tensors behind a plain `TensorDataset` or subsets of one, and the dataset's rows in them."""
    if type(dataset) is TensorDataset:  # a subclass may transform its samples
        return dataset.tensors, torch.arange(len(dataset), device="cpu")
    if type(dataset) is Subset and (stored := as_tensors(dataset.dataset)) is not None:
        return stored[0], stored[1][_indices(dataset)]
    return None


def is_plain_tensors(dataset: Dataset[Any]) -> bool:
    """Whether `as_tensors` would find them."""
    return is_plain_tensors(dataset.dataset) if type(dataset) is Subset else type(dataset) is TensorDataset


def target_key(keys: Iterable[Any]) -> Any:
    """Which entry of a dict sample is its target."""
    spelt = {str(key).lower(): key for key in keys}
    if found := [spelt[name] for name in _TARGET_KEYS if name in spelt]:
        return found[0]
    raise ValueError(
        f"A sample has the keys {checks.some(spelt.values())}, and none of them names its label. "
        f"Call that one {', '.join(_TARGET_KEYS[:-1])} or {_TARGET_KEYS[-1]}."
    )


def targets(dataset: Any) -> Tensor | None:
    """`labels` as numbers. Text is numbered in sorted order."""
    found = labels(dataset)
    if isinstance(found, np.ndarray):
        return torch.from_numpy(np.unique(found, return_inverse=True)[1].reshape(found.shape))
    return found


def labels(dataset: Any) -> Labels | None:
    """Every sample's target, or None if they do not stack. Samples are read only if the dataset lists none."""
    if (listed := listed_labels(dataset)) is not None or id(dataset) in (_remembered.get() or ()):
        return listed
    with seeds.seeded(0):
        return _remember(dataset, stack_labels([_target(dataset[i]) for i in range(len(dataset))]))


def listed_labels(dataset: Any) -> Labels | None:
    """`labels`, if they are to be had without reading a sample."""
    if known := (_remembered.get() or {}).get(id(dataset)):
        return known[1]
    if type(dataset) is Subset:
        whole, rows = listed_labels(dataset.dataset), _indices(dataset)
        return None if whole is None else whole[rows] if isinstance(whole, Tensor) else whole[rows.numpy()]
    listed = dataset.tensors[-1] if type(dataset) is TensorDataset else _column(dataset)
    stacked = None if listed is None or len(listed) != len(dataset) else stack_labels(listed)
    return None if stacked is None else _remember(dataset, stacked)


@contextmanager
def remembering() -> Iterator[None]:
    """Within it, each dataset's labels are found once. It is for a set-up, in which no dataset changes."""
    outer = _remembered.get()
    token = _remembered.set({} if outer is None else outer)
    try:
        yield
    finally:
        _remembered.reset(token)


def stack_labels(values: Any) -> Labels | None:
    """From one target per sample. None unless they are all text, or all numbers of one shape."""
    try:
        if not isinstance(values, Tensor):
            values = values if isinstance(values, np.ndarray) and values.dtype != object else list(values)
            if isinstance(values[0], str):
                return np.array(values) if all(isinstance(value, str) for value in values) else None
            if isinstance(values, np.ndarray):
                values = torch.from_numpy(values.astype(values.dtype.newbyteorder("=")))
            elif isinstance(values[0], int | float):
                values = torch.as_tensor(values, device="cpu")
            else:
                values = torch.stack([torch.as_tensor(value, device="cpu") for value in values])
    except (TypeError, ValueError, RuntimeError, IndexError):
        return None
    barely_supported = values.dtype in (torch.uint16, torch.uint32, torch.uint64)
    return values.detach().to("cpu", torch.long if barely_supported else None)


def _remember(dataset: Any, found: Labels | None) -> Labels | None:
    if (known := _remembered.get()) is not None:
        known[id(dataset)] = dataset, found  # holding the dataset keeps its id from being reused
    return found


def _names_a_target(keys: Iterable[Any]) -> bool:
    return any(str(key).lower() in _TARGET_KEYS for key in keys)


def _target(sample: Any) -> Any:
    if isinstance(sample, Mapping):
        return sample[target_key(sample)] if _names_a_target(sample) else None
    return sample[-1] if isinstance(sample, tuple | list) else None


def _column(dataset: Any) -> Any:
    """torchvision's `targets`, or the label column of a Hugging Face dataset, unless a transform may change them."""
    if isinstance(names := getattr(dataset, "column_names", None), list) and hasattr(dataset, "format"):
        is_plain = _names_a_target(names) and dataset.format["type"] != "custom"
        return dataset[target_key(names)][:] if is_plain else None
    return getattr(dataset, "targets", None) if getattr(dataset, "target_transform", None) is None else None


def _indices(subset: Subset[Any]) -> Tensor:
    rows = np.array(subset.indices, np.int64) if isinstance(subset.indices, list) else subset.indices  # much faster
    return torch.as_tensor(rows, dtype=torch.long, device="cpu")
