"""From a table to a training set and a test set."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch.utils.data import TensorDataset

from torchgossip.data.preparation import Splits
from torchgossip.data.splitting import split_arrays
from torchgossip.data.tabular import _features, _layout, _sources, _target, _threads
from torchgossip.data.tabular._column import Column
from torchgossip.data.tabular._encoder import TableEncoder, assemble
from torchgossip.data.tabular._features import Encoded, OneHot
from torchgossip.data.tabular._options import Options
from torchgossip.data.tabular._sheet import Sheet
from torchgossip.files import headers
from torchgossip.support import checks


@dataclass(frozen=True)
class Roles:
    """The columns that each setting of `torchgossip.data.table` names."""

    target: list[str]
    group: list[str]
    drop: list[str]
    categorical: list[str]
    numeric: list[str]

    def spelt_as(self, names: list[str]) -> "Roles":
        named = [name for name in self.drop if not _layout.UNNAMED.fullmatch(name)]  # the others are gone already
        found = {
            role: [_layout.require(name, names, f"data.{role}") for name in dict.fromkeys(given)]
            for role, given in (vars(self) | {"drop": named}).items()
        }
        for one, other in (("target", "group"), ("target", "drop"), ("categorical", "numeric")):
            for name in {*found[one]} & {*found[other]}:
                raise ValueError(f"column {name!r} is named in both data.{one} and data.{other}. Choose one.")
        return Roles(**found)


def load(
    source: Any,
    roles: Roles,
    test_fraction: float,
    task: str,
    clip: float | None,
    options: Options,
    encoder: TableEncoder | None = None,
) -> Splits:
    """With an `encoder`, nothing is learnt from the table."""
    if encoder and [headers.find(name, encoder._target.names) for name in roles.target] != encoder._target.names:
        raise ValueError(f"The encoder's target is {checks.some(encoder._target.names)}. Set data.target to that.")
    with _sources.blaming(source):
        options = replace(options, wanted=roles.target, as_text=roles.group + roles.categorical + roles.drop)
        sheet = _sources.read(source, encoder._options(options) if encoder else options)
        roles = roles.spelt_as(list(sheet.frame.columns))
        numbers, sheet = sheet.frame.index, _samples(sheet, roles)
        is_whole = len(numbers) == len(sheet.frame)
        positions = np.arange(len(numbers)) if is_whole else np.flatnonzero(np.isin(numbers, sheet.frame.index))
        groups, group_names = _groups(sheet.column(roles.group[0])) if roles.group else (None, np.array([]))
        parts = split_arrays(len(sheet.frame), test_fraction, groups)
        encoder, columns = (encoder, encoder._encoded(sheet)) if encoder else _fit(sheet, roles, parts[0], task, clip)
        targets = encoder._target.encode([*map(sheet.column, roles.target)])
        del sheet
        train, test = (TensorDataset(assemble(columns, rows), torch.from_numpy(targets[rows])) for rows in parts)
    for dataset, rows in zip((train, test), parts, strict=True):
        vars(dataset).update(encoder=encoder, classes=encoder.classes, rows=positions[rows])
        vars(dataset).update(groups=None if groups is None else group_names[groups[rows]])
    return train, test


def _samples(sheet: Sheet, roles: Roles) -> Sheet:
    """Only the rows that are samples, and have a target."""
    sheet = sheet.keeping(_layout.without_remarks(_layout.without_blank_rows(sheet.frame)))
    if len(sheet.frame) == 0:
        raise ValueError("it has no row below the header. Save the table again.")
    texts = [sheet.column(name) for name in (*roles.target, *roles.group) if sheet.frame[name].dtype.kind == "O"]
    _threads.each(lambda column: column.distinct, texts, len(sheet.frame))  # side by side, for what follows
    gaps = sheet.gaps - {"", "None", "none"} if sheet.options.missing is None else ()  # R's NA, for one
    known = np.logical_and.reduce([_target.labelled(sheet.column(name), gaps) for name in roles.target])
    if not known.any():
        raise ValueError(f"no row has a value for {checks.some(roles.target)}. Name another column in data.target.")
    if known.all():
        return sheet
    rows = sheet.frame.index[~known]
    marks = sorted({*gaps} & {*sheet.column(roles.target[0]).texts[1]}) if gaps else []
    remedy = f" If {marks[0]!r} is a class, set data.missing=[]." if marks else ""
    counted = "this row is" if len(rows) == 1 else f"{len(rows):,} rows are"
    warnings.warn(
        f"For want of a target, {counted} left out: {checks.some(rows, 3)}.{remedy}",
        stacklevel=2,
    )
    return sheet.keeping(sheet.frame[known])


def _groups(column: Column) -> tuple[np.ndarray, np.ndarray]:
    codes, names = column.texts
    column.warn_of_twins()
    if gaps := int((names == "")[codes].sum()):
        warnings.warn(
            f"Column {column.name!r} is empty in {gaps:,} of {len(codes):,} rows, which form a group of their own. "
            "Fill in their group.",
            stacklevel=2,
        )
    return codes, names


def _fit(
    sheet: Sheet, roles: Roles, train: np.ndarray, task: str, clip: float | None
) -> tuple[TableEncoder, list[Encoded]]:
    """Features are in the order of their names, so that the order in the file does not matter."""
    task = "classification" if task == "auto" and {*roles.target} <= {*roles.categorical} else task
    target = _target.fit([*map(sheet.column, roles.target)], train, task, sheet.options.missing is not None)
    kinds = dict.fromkeys(roles.categorical, "category") | dict.fromkeys(roles.numeric, "lenient")
    names = {*sheet.frame.columns} - {*roles.target, *roles.group, *roles.drop}
    used = [sheet.column(name) for name in sorted(names, key=_features.order)]
    columns, fates = [], {"Numbers": [], "Dates": [], "Categories": [], "Left out": [*roles.drop]}
    mask = np.zeros(len(sheet.frame), bool)
    mask[train] = True
    fitted = _threads.each(lambda column: _features.fit(column, mask, kinds.get(column.name), clip), used, len(mask))
    for column, (encoded, remark) in zip(used, fitted, strict=True):
        fates[_fate(encoded)].append(f"{column.name} ({remark})" if remark else column.name)
        columns += [encoded] if encoded else []
    if not columns:
        left_out = f" These are left out: {checks.some(fates['Left out'])}." * bool(fates["Left out"])
        raise ValueError(f"no column is left to learn from.{left_out} Add one, or check data.drop.")
    listed = {"Target": [str(target)]} | fates | {"Group": roles.group}
    summary = {fate: checks.some(names) for fate, names in listed.items() if names}
    notation = {"missing": sheet.options.missing, "decimal": sheet.usual}
    return TableEncoder([feature for feature, _ in columns], target, notation, summary), columns


def _fate(encoded: Encoded | None) -> str:
    if encoded is None:
        return "Left out"
    return "Categories" if isinstance(encoded[0], OneHot) else "Dates" if encoded[0].kind == "date" else "Numbers"
