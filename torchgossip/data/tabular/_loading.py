"""From a table to a training set and a test set."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch.utils.data import Dataset, TensorDataset

from torchgossip.data import fitting, joining, splitting
from torchgossip.data.preparation import RawTexts, Splits
from torchgossip.data.tabular import _features, _sharing, _sources, _target, _threads
from torchgossip.data.tabular._encoder import TableEncoder, assemble
from torchgossip.data.tabular._features import Encoded, OneHot
from torchgossip.data.tabular._options import Options
from torchgossip.data.tabular._samples import Roles, Samples
from torchgossip.data.tabular._target import Target
from torchgossip.files import edition, headers
from torchgossip.support import checks

_FOR_FITTING = ("drop", "categorical", "numeric", "group")  # roles that a table with a given encoder need not have


@dataclass(frozen=True)
class TableLoader:
    """The settings of `torchgossip.data.table`, checked."""

    roles: Roles
    options: Options
    test_fraction: float
    task: str
    clip: float | None

    def load(self, source: Any, test_source: Any, encoder: TableEncoder | None) -> Splits:
        """With an `encoder`, nothing is learnt from the table."""
        if joining.is_list_of_files(source):
            return self._of_sites(source, test_source, encoder)
        splits_by, has_test = edition.current(), test_source is not None
        if encoder is not None and not isinstance(encoder, TableEncoder):
            raise ValueError("The encoder is not one of a table. Take it from a run with data=table.")
        encoder = encoder and _sharing.heeding(encoder, self.roles, self.task, self.clip)
        with edition.using(encoder.edition if encoder else splits_by):
            with _sources.blaming(source):
                samples = self._read(source, encoder, _FOR_FITTING if encoder else ())
                target = encoder._target if encoder else self._target(samples)
                values = target.read(samples.targets())
                parts = [np.arange(len(samples))] if has_test else self._split(samples, values, splits_by)
                if encoder is None:
                    fitted = np.arange(len(samples)) if fitting.takes_all_rows() else parts[0]
                    encoder, columns = self._fit(samples, target, values, fitted)
                else:
                    columns = encoder._encoded(samples.sheet)
                    _sharing.warn_of_idle(encoder, self.roles, samples)
                    _sharing.warn_of_misfits(encoder, samples, columns, values)
                units = _unit_names(samples) if has_test else set()
                datasets = _datasets(samples, encoder, columns, values, parts)
            if has_test:
                with _sources.blaming(test_source):
                    datasets.append(self._own_test(test_source, encoder, units))
        if _sources.are_one(source, test_source):
            warnings.warn("data.test_path is data.path, so the score flatters. Give other rows.", stacklevel=2)
        return datasets[0], datasets[1]

    def fit(self, source: Any) -> TableEncoder:
        """The encoder of all rows, of one table or of several files."""
        if joining.is_list_of_files(source):
            source = _sources.stacked(source, self.roles.asking(self.options))
        with _sources.blaming(source):
            samples = self._read(source, None, ())
            target = self._target(samples)
            return self._fit(samples, target, target.read(samples.targets()), np.arange(len(samples)))[0]

    def _of_sites(self, paths: Sequence[Any], test_source: Any, encoder: TableEncoder | None) -> Splits:
        """Each file is read and split as its own site would."""
        if self.roles.group:
            raise ValueError("data.path lists a file for each site, so no column need name them. Leave out data.group.")
        tests = test_source if joining.is_list_of_files(test_source) else [test_source] * len(paths)
        if len(tests) != len(paths):
            raise ValueError(
                f"data.path lists {len(paths)} files, and data.test_path {len(tests)}. Give each site one."
            )
        encoder, names = encoder or self.fit(paths), joining.site_names(paths)
        splits = []
        for name, path, test in zip(names, paths, tests, strict=True):
            with joining.warnings_about(name):
                splits.append(self.load(path, test, encoder))
        train, test = (joining.joined(parts, names) for parts in zip(*splits, strict=True))
        return train, test if test_source is None or tests is test_source else splits[0][1]

    def _read(self, source: Any, encoder: TableEncoder | None, optional: tuple[str, ...]) -> Samples:
        options = self.roles.asking(self.options)
        if encoder is None:
            return Samples(source, self.roles, options, self.task)
        for role, names in (("target", encoder._target.names), ("text", encoder.text), ("answer", encoder.answer)):
            if [headers.find(name, names) for name in getattr(self.roles, role)] != names:
                raise ValueError(f"the encoder's {role} is {checks.some(names) or 'null'}. Set data.{role} to that.")
        options = encoder._options(options)
        return Samples(source, self.roles, options, self.task, optional, encoder._target, encoder.form)

    def _target(self, samples: Samples) -> Target:
        if not samples.roles.target:
            return Target([])
        return _target.fit(samples.targets(), samples.task, self.options.missing is not None)

    def _split(self, samples: Samples, values: np.ndarray | None, by_edition: int) -> list[np.ndarray]:
        units, times = samples.units, samples.times
        with edition.using(by_edition):
            train, test = splitting.hold_out(
                len(samples), self.test_fraction, targets=values, groups=samples.sites, together=units, times=times
            )
        return [train, test]

    def _fit(
        self, samples: Samples, target: Target, values: np.ndarray | None, train: np.ndarray
    ) -> tuple[TableEncoder, list[Encoded]]:
        roles, sheet = samples.roles, samples.sheet
        target = target.scaled(values[train]) if target.mean and values is not None else target
        columns, fates = ([], samples.texts.summary()) if samples.texts else self._fit_features(samples, values, train)
        held = [f"the latest rows by {name}" for name in roles.latest]
        held += [f"all or none of the rows of each {name}" for name in roles.together]
        listed = {"Target": [str(target)] * bool(target.names)} | fates | {"Group": roles.group, "Held out": held}
        summary = {fate: checks.some(names) for fate, names in listed.items() if names}
        notation = {"decimal": sheet.usual, "edition": edition.current(), "text": roles.text, "drop": roles.drop}
        notation |= self.options.given()
        if samples.texts and samples.texts.form != "plain":
            notation |= {"form": samples.texts.form, "answer": roles.answer}
        return TableEncoder([feature for feature, _ in columns], target, notation, summary), columns

    def _fit_features(
        self, samples: Samples, values: np.ndarray | None, train: np.ndarray
    ) -> tuple[list[Encoded], dict[str, list[str]]]:
        """In the order of their names, so that the order in the file does not matter."""
        roles, sheet = samples.roles, samples.sheet
        kinds = dict.fromkeys(roles.categorical, "category") | dict.fromkeys(roles.numeric, "lenient")
        names = {*sheet.frame.columns} - {*roles.target, *roles.group, *roles.together, *roles.drop}
        used = [sheet.column(name) for name in sorted(names, key=_features.order)]
        columns, fates = [], {"Numbers": [], "Dates": [], "Categories": [], "Left out": [*roles.drop]}
        mask = np.zeros(len(samples), bool)
        mask[train] = True
        fitted = _threads.each(
            lambda column: _features.fit(column, mask, kinds.get(column.name), self.clip, values), used, len(mask)
        )
        for column, (encoded, remark) in zip(used, fitted, strict=True):
            fates[_fate(encoded)].append(f"{column.name} ({remark})" if remark else column.name)
            columns += [encoded] if encoded else []
        if not columns:
            left_out = f" These are left out: {checks.some(fates['Left out'])}." * bool(fates["Left out"])
            raise ValueError(
                f"no column is left to learn from.{left_out} Add one, check data.drop, or name a text in data.text."
            )
        return columns, fates

    def _own_test(self, source: Any, encoder: TableEncoder, trained_units: set[str]) -> Dataset[Any]:
        def read(options: Options) -> tuple[Samples, list[Encoded]]:
            samples = replace(self, options=options)._read(source, encoder, _FOR_FITTING)
            return samples, encoder._encoded(samples.sheet)

        samples, columns = encoder._either_way(read, Options(self.options.missing, day_first=self.options.day_first))
        if self.roles.group and samples.sites is None:
            warnings.warn(f"The test table has no column {self.roles.group[0]!r}, so no site is scored.", stacklevel=2)
        if shared := sorted(trained_units & _unit_names(samples)):
            raise ValueError(
                f"the training table also has rows of {checks.some(shared, 3)} (data.together). Remove them from one."
            )
        values = encoder._target.read(samples.targets())
        return _datasets(samples, encoder, columns, values, [np.arange(len(samples))])[0]


def _fate(encoded: Encoded | None) -> str:
    if encoded is None:
        return "Left out"
    return "Categories" if isinstance(encoded[0], OneHot) else "Dates" if encoded[0].kind == "date" else "Numbers"


def _unit_names(samples: Samples) -> set[str]:
    columns = map(samples.sheet.column, samples.roles.together)
    return {name for column in columns for name in column.texts[1][column.texts[0][column.is_filled()]]}


def _datasets(
    samples: Samples, encoder: TableEncoder, columns: list[Encoded], values: np.ndarray | None, parts: list[np.ndarray]
) -> list[Dataset[Any]]:
    """One for each part of the rows."""
    if len(parts) > 1 and (samples.roles.latest or samples.roles.together):
        _warn_of_absent("site", samples.site_names, samples.sites, parts)
        _warn_of_absent("class", np.array(encoder.classes or ()), values if encoder.classes else None, parts)
    texts, units, times = samples.prose, samples.units, samples.times
    del samples.sheet  # before the tensors take as much memory again
    datasets: list[Dataset[Any]] = []
    for rows in parts:
        targets: Any = None if values is None else torch.from_numpy(encoder._target.standardised(values[rows]))
        made = TensorDataset(assemble(columns, rows), targets) if texts is None else RawTexts([*texts[rows]], targets)
        groups = None if samples.sites is None else samples.site_names[samples.sites[rows]]
        vars(made).update(encoder=encoder, classes=encoder.classes, rows=samples.positions[rows], groups=groups)
        vars(made).update(together=None if units is None else units[rows])
        vars(made).update(times=None if times is None else times[rows])
        datasets.append(made)
    return datasets


def _warn_of_absent(kind: str, names: np.ndarray, codes: np.ndarray | None, parts: list[np.ndarray]) -> None:
    for part, rows in zip(("training", "test"), parts, strict=True):
        if codes is not None and len(absent := np.setdiff1d(codes, codes[rows])):
            warnings.warn(
                f"The {part} part has no row of the {kind} {checks.some(names[absent], 4)}, because of data.latest or "
                "data.together. Another data.test_fraction may help.",
                stacklevel=2,
            )
