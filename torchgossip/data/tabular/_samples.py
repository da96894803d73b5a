"""The rows of a table that are samples, and the part that each column plays."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from torchgossip.data.tabular import _label_lists, _layout, _sources, _target, _threads
from torchgossip.data.tabular._column import Column
from torchgossip.data.tabular._options import Options
from torchgossip.data.tabular._sheet import Sheet
from torchgossip.data.tabular._target import Target
from torchgossip.data.tabular._texts import Texts
from torchgossip.files import edition, headers
from torchgossip.support import checks

_EXCLUSIVE = (
    *(("target", role) for role in ("group", "drop", "text", "together")),
    *(("answer", role) for role in ("drop", "text")),
    ("categorical", "numeric"),
)


@dataclass(frozen=True)
class Roles:
    """The columns that each setting of `torchgossip.data.table` names."""

    target: list[str]
    text: list[str]
    group: list[str]
    together: list[str]
    latest: list[str]
    drop: list[str]
    categorical: list[str]
    numeric: list[str]
    answer: list[str]

    def asking(self, options: Options) -> Options:
        return replace(
            options,
            wanted=self.target + self.text + self.answer,
            as_text=self.text + self.answer + self.group + self.together + self.categorical + self.drop,
            targets=self.target,
            prose=self.text + self.answer,
            also=self.latest + self.numeric,
            unused=self.drop,
            takes_all=not self.text,
        )

    def spelt_as(self, names: list[str], optional: tuple[str, ...]) -> "Roles":
        """Columns of the `optional` roles may be absent."""
        given = vars(self) | {"drop": [name for name in self.drop if not _layout.UNNAMED.fullmatch(name)]}
        given |= {role: [name for name in given[role] if headers.find(name, names)] for role in optional}
        found = {
            role: [_layout.require(name, names, f"data.{role}") for name in dict.fromkeys(listed)]
            for role, listed in given.items()
        }
        for one, other in _EXCLUSIVE:
            for name in {*found[one]} & {*found[other]}:
                raise ValueError(f"column {name!r} is named in both data.{one} and data.{other}. Choose one.")
        return Roles(**found)


class Samples:
    """The rows that have a target, and a text if there is one. `known` and `form` are those of a given encoder.

    Attributes:
        positions: of each below the header, from 0.
        sites: each one's index into `site_names`, or None.
        texts: how the columns of text are read, or None.
        prose: each one's text, pair or chat, or None.
        task: as it was asked for, or multi_label if the target's cells are lists.
    """

    def __init__(
        self,
        source: Any,
        roles: Roles,
        options: Options,
        task: str,
        optional: tuple[str, ...] = (),
        known: Target | None = None,
        form: str | None = None,
    ) -> None:
        if known is not None:
            task = "multi_label" if known.labels else "regression" if known.mean else "classification"
        if task == "multi_label":
            options = replace(options, as_text=[*options.as_text, *roles.target])
        sheet = _sources.read(source, options)
        self.roles = roles = roles.spelt_as(list(sheet.frame.columns), optional)
        numbers = sheet.frame.index
        sheet = _without_remarks(_with_lists_as_text(sheet, roles), roles)
        self.texts, prose = None, None
        if roles.text:
            self.texts = Texts.fit(sheet, roles.text, roles.answer, bool(roles.target), form)
            prose = pd.Series(self.texts.samples(sheet), sheet.frame.index, object)
            sheet = _with_text(sheet, self.texts, prose)
        _read_side_by_side(sheet, [*roles.target, *roles.group])
        self.task = _task(sheet, roles, task)
        self.sheet = sheet = _labelled(sheet, roles, self.task, known)
        self.prose = None if prose is None else prose.loc[sheet.frame.index].to_numpy()
        is_whole = len(numbers) == len(sheet.frame)
        self.positions = np.arange(len(numbers)) if is_whole else np.flatnonzero(np.isin(numbers, sheet.frame.index))
        self.sites, self.site_names = _sites(sheet, roles.group)

    def __len__(self) -> int:
        return len(self.positions)

    def targets(self) -> list[Column]:
        return [self.sheet.column(name) for name in self.roles.target]

    @cached_property
    def units(self) -> np.ndarray | None:
        """A number for each value of `together`, and for each row without one."""
        if not self.roles.together:
            return None
        column = self.sheet.column(self.roles.together[0])
        column.warn_of_twins()
        (codes, names), gaps = column.texts, ~column.is_filled()
        _warn_of_gaps(column, gaps, "which are split one by one")
        return np.where(gaps, len(names) + np.arange(len(codes)), codes)

    @cached_property
    def times(self) -> np.ndarray | None:
        if not self.roles.latest:
            return None
        column = self.sheet.column(self.roles.latest[0])
        times = column.numbers() if column.kind() == "number" else column.days()
        _warn_of_gaps(column, np.isnan(times), "which count as early")
        return times


def _without_remarks(sheet: Sheet, roles: Roles) -> Sheet:
    frame = _layout.without_blank_rows(sheet.frame)
    if remarks := _layout.remarks(frame, notes=bool(roles.target)):
        rows = checks.some((f"{row} ({remark})" for row, remark in sorted(remarks.items())), 5)
        warnings.warn(f"These rows are no samples, and are left out: {rows}.", stacklevel=2)
        frame = frame.drop(index=list(remarks))
    if len(frame) == 0:
        raise ValueError("it has no row below the header. Save the table again.")
    return sheet.keeping(frame)


def _with_text(sheet: Sheet, texts: Texts, prose: pd.Series) -> Sheet:
    usable = texts.are_usable(prose.tolist())
    if texts.form != "chat" or texts.has_target:
        return _having(sheet, usable, texts.names, "text")
    if not usable.any():
        lack = "both a text and an answer" if texts.answer else "a turn of the role 'assistant'"
        raise ValueError(f"no row has {lack} to learn from. Name the column of the answers in data.answer.")
    return _having(sheet, usable, texts.names, "text with an answer")


def _with_lists_as_text(sheet: Sheet, roles: Roles) -> Sheet:
    if len(roles.target) != 1 or not sheet.column(roles.target[0]).is_nested():
        return sheet
    frame = sheet.frame.copy(deep=False)
    frame[roles.target[0]] = _label_lists.as_text(frame[roles.target[0]])
    return replace(sheet, frame=frame)


def _read_side_by_side(sheet: Sheet, names: list[str]) -> None:
    texts = [sheet.column(name) for name in names if sheet.frame[name].dtype.kind == "O"]
    _threads.each(lambda column: column.distinct, texts, len(sheet.frame))


def _task(sheet: Sheet, roles: Roles, asked: str) -> str:
    if asked != "auto" or not roles.target:
        return asked
    if {*roles.target} <= {*roles.categorical}:
        return "classification"
    may_list = len(roles.target) == 1 and edition.since(3)
    may_ask = bool(roles.text) and sheet.options.decimal is None
    return "multi_label" if may_list and _label_lists.are_held_by(sheet.column(roles.target[0]), may_ask) else asked


def _labelled(sheet: Sheet, roles: Roles, task: str, target: Target | None) -> Sheet:
    if not roles.target:
        return sheet
    gaps = sheet.gaps - {"", "None", "none"} if sheet.options.missing is None else ()  # R's NA, for one
    holds_lists = task == "multi_label" and len(roles.target) == 1
    known = np.logical_and.reduce([_target.labelled(sheet.column(name), gaps, holds_lists) for name in roles.target])
    marks = sorted({*gaps} & {*sheet.column(roles.target[0]).texts[1]}) if gaps and not known.all() else []
    may_be_marked = edition.since(3) and len(roles.target) == 1 and task in ("auto", "classification")
    if may_be_marked and (sheet.options.missing is None or target is not None):
        marked = _target.unlabelled(sheet.column(roles.target[0]), target)
        if marked is not None:
            known, marks = known & ~marked, ["-1"]
    remedy = f" If {marks[0]!r} is a class, set data.missing=[]." if marks else ""
    if holds_lists:
        remedy = " Write [] for a row to which no label applies."
    return _having(sheet, known, roles.target, "target", remedy)


def _having(sheet: Sheet, known: np.ndarray, names: list[str], role: str, remedy: str = "") -> Sheet:
    if not known.any():
        raise ValueError(f"no row has a value for {checks.some(names)}. Name another column in data.{role}.{remedy}")
    if known.all():
        return sheet
    rows = sheet.frame.index[~known]
    counted = "this row is" if len(rows) == 1 else f"{len(rows):,} rows are"
    warnings.warn(f"For want of a {role}, {counted} left out: {checks.some(rows, 3)}.{remedy}", stacklevel=2)
    return sheet.keeping(sheet.frame[known])


def _sites(sheet: Sheet, group: list[str]) -> tuple[np.ndarray | None, np.ndarray]:
    if not group:
        return None, np.array([])
    column = sheet.column(group[0])
    codes, names = column.texts
    column.warn_of_twins()
    if "" in names:
        _warn_of_gaps(column, (names == "")[codes], "which form a group of their own")
    return codes, names


def _warn_of_gaps(column: Column, gaps: np.ndarray, fate: str) -> None:
    if gaps.any():
        column.warn(f"is empty in {gaps.sum():,} of {len(gaps):,} rows, {fate}. Fill them in")
