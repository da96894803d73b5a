"""Putting datasets together: those of several sites' files, or a training and a test part."""

import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.utils.data import Subset, TensorDataset

from torchgossip.data import grouping, splitting
from torchgossip.data.preparation import RawTexts

_FOR_EACH = ("rows", "groups", "together", "times")


def is_list_of_files(source: Any) -> bool:
    return isinstance(source, list | tuple) and bool(source) and all(isinstance(s, str | os.PathLike) for s in source)


def site_names(paths: Sequence[Any]) -> list[str]:
    """The files' names without their endings, or else as much of their paths as tells them apart."""
    whole = [Path(path).expanduser().absolute() for path in paths]
    for names in ([p.name.partition(".")[0] for p in whole], [p.parent.name for p in whole], [*map(str, paths)]):
        if len({*names}) == len({*whole}) == len(whole) and all(names):
            return names
    raise ValueError("data.path lists a file twice. Give each site its own.")


@contextmanager
def warnings_about(site: str) -> Iterator[None]:
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always", UserWarning)
        yield
    for warning in raised:
        warnings.warn(f"At {site}: {warning.message}", warning.category, stacklevel=1)


def joined(parts: Sequence[Any], sites: Sequence[str] | None = None) -> Any:
    """Tables' datasets as one. With `sites`, each is that site's, and none shares a value of `together`."""
    first = parts[0]
    made: Any
    if isinstance(first, RawTexts):
        targets = None if first.targets is None else torch.cat([part.targets for part in parts])
        made = RawTexts([text for part in parts for text in part.texts], targets)
    else:
        made = TensorDataset(*map(torch.cat, zip(*(part.tensors for part in parts), strict=True)))
    each = {name: [getattr(part, name) for part in parts] for name in _FOR_EACH}
    if sites is not None:
        each["groups"] = [np.full(len(part), site) for part, site in zip(parts, sites, strict=True)]
        each["together"] = [None if u is None else u * len(parts) + k for k, u in enumerate(each["together"])]
    vars(made).update({name: None if own[0] is None else np.concatenate(own) for name, own in each.items()})
    vars(made).update(encoder=first.encoder, classes=first.classes)
    return made


def picked(whole: Any, rows: np.ndarray, like: Any) -> Any:
    """Those rows as a dataset of the same kind, with the encoder and the classes of another."""
    made: Any
    if isinstance(whole, RawTexts):
        made = RawTexts([whole.texts[row] for row in rows], None if whole.targets is None else whole.targets[rows])
    elif type(whole) is TensorDataset:
        made = TensorDataset(*(tensor[rows] for tensor in whole.tensors))
    else:
        made = Subset(whole, rows.tolist())
    each = {name: splitting.listed(whole, name, len(whole)) for name in _FOR_EACH} | {"groups": grouping.groups(whole)}
    vars(made).update({name: None if values is None else values[rows] for name, values in each.items()})
    vars(made).update({name: getattr(like, name) for name in ("encoder", "classes") if hasattr(like, name)})
    return made
