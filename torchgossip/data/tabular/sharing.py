"""A site's own table, in the encoding that all sites share."""

from typing import Any

import numpy as np
import torch
from torch.utils.data import TensorDataset

from torchgossip.data.preparation import Splits, split_arrays
from torchgossip.data.tabular import _layout, _sources, _target
from torchgossip.data.tabular._column import Column
from torchgossip.data.tabular._encoder import TableEncoder
from torchgossip.data.tabular._loading import Roles, _samples
from torchgossip.data.tabular._options import Options
from torchgossip.data.tabular._sheet import Request
from torchgossip.support import checks


def load_with(
    encoder: TableEncoder, source: Any, names: list[str], test_fraction: float, notation: dict[str, Any]
) -> Splits:
    """As `torchgossip.data.table`, but nothing is learnt from the file. `names` are the target's columns."""
    target, notation = encoder._target, {key: value for key, value in notation.items() if value is not None}
    if [_layout.find(name, target.names) for name in names] != target.names:
        raise ValueError(f"The encoder's target is {checks.some(target.names)}. Set data.target to that.")
    inputs = encoder.encode(source, **notation)
    with _sources.blaming(source):
        options = Options(**{"missing": encoder._notation["missing"]} | notation)
        sheet = _sources.read(source, Request(target.names, []), options)
        roles = Roles(target.names, [], [], [], []).spelt_as(list(sheet.frame.columns))
        numbers, sheet = sheet.frame.index, _samples(sheet, roles)
        positions = numbers.to_numpy().searchsorted(sheet.frame.index)
        targets = torch.from_numpy(_targets(target, [sheet.column(name) for name in roles.target]))
        parts = split_arrays(len(targets), test_fraction)
    train, test = (TensorDataset(inputs[positions[rows]], targets[rows]) for rows in parts)
    for dataset, rows in zip((train, test), parts, strict=True):
        vars(dataset).update(encoder=encoder, classes=encoder.classes, rows=positions[rows], groups=None)
    return train, test


def _targets(target: _target.Target, columns: list[Column]) -> np.ndarray:
    if target.classes and len(columns) == 1:
        return _class_numbers(target.classes, columns[0])
    values = np.stack([_target._numbers(column) for column in columns], axis=1)
    if target.mean:
        return ((values - target.mean) / target.scale).astype(np.float32)
    if not np.isin(values, (0, 1)).all() or (target.classes and (values.sum(1) != 1).any()):
        raise ValueError("its targets are not the zeros and ones that the encoder was made from. Correct them.")
    return values.argmax(1) if target.classes else values.astype(np.int64)


def _class_numbers(classes: list[Any], column: Column) -> np.ndarray:
    if isinstance(classes[0], str | bool):
        (codes, found), known = column.texts, {str(name): number for number, name in enumerate(classes)}
    else:
        found, codes = np.unique(_target._numbers(column), return_inverse=True)
        known = {name: number for number, name in enumerate(classes)}
    if unknown := [repr(value) for value in found.tolist() if value not in known]:
        raise ValueError(
            f"its target holds {checks.some(unknown, 3)}, and the encoder knows only {checks.some(classes)}. "
            "Correct those rows, or make the encoder from rows of every class."
        )
    return np.array([known[value] for value in found.tolist()], np.int64)[codes]
