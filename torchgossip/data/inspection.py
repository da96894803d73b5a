"""What can be learnt about any dataset, at the least cost."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import Dataset, IterableDataset, Subset, TensorDataset

from torchgossip.support import seeds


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
        return dataset.tensors, torch.arange(len(dataset))
    if type(dataset) is Subset and (stored := as_tensors(dataset.dataset)) is not None:
        return stored[0], stored[1][_indices(dataset)]
    return None


def targets(dataset: Any) -> Tensor | None:
    """Every sample's target, or None if they do not stack. Samples are read only if the dataset lists none."""
    if (listed := _listed(dataset)) is not None:
        return listed
    with seeds.seeded(0):
        samples = (dataset[i] for i in range(len(dataset)))
        return _stack([sample[-1] if isinstance(sample, tuple | list) else None for sample in samples])


def _listed(dataset: Any) -> Tensor | None:
    if type(dataset) is TensorDataset:
        return dataset.tensors[-1]
    if type(dataset) is Subset:
        return None if (whole := _listed(dataset.dataset)) is None else whole[_indices(dataset)]
    listed = getattr(dataset, "targets", None)
    if listed is None or getattr(dataset, "target_transform", None) is not None or len(listed) != len(dataset):
        return None
    return _stack(listed)


def _stack(values: Any) -> Tensor | None:
    try:
        if isinstance(values, Tensor) or isinstance(values[0], int | float):
            return torch.as_tensor(values)
        return torch.stack([torch.as_tensor(value) for value in values])
    except (TypeError, ValueError, RuntimeError):
        return None


def _indices(subset: Subset[Any]) -> Tensor:
    return torch.as_tensor(subset.indices, dtype=torch.long, device="cpu")
