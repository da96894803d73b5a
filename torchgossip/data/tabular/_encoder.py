"""The way from a table's rows to a model's inputs, and from its outputs to answers."""

import contextlib
import os
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from torchgossip.data.outputs import outputs_of
from torchgossip.data.tabular import _layout, _sources, _threads
from torchgossip.data.tabular._column import Column
from torchgossip.data.tabular._features import Encoded, Feature, OneHot, Scaled
from torchgossip.data.tabular._options import LAYOUT, Options
from torchgossip.data.tabular._sheet import Sheet
from torchgossip.data.tabular._target import Target
from torchgossip.data.tabular._texts import Texts
from torchgossip.files import edition, headers, spelling
from torchgossip.support import checks, memory

_BLOCK_VALUES = 2**20  # they stay in the cache; with fewer, the threads would mostly wait for the interpreter
_BATCH = 8192
_PIECE_CELLS = 2**21
_FILE_NAME = re.compile(r"\S+\.(csv|tsv|txt|jsonl?|ndjson|parquet|xlsx|gz|bz2|xz|zip)", re.IGNORECASE)

Result = TypeVar("Result")


class TableEncoder:
    """What `torchgossip.data.table` learnt from the training part. It is the datasets' and a loaded run's `encoder`.

    Attributes:
        summary: what became of the columns, in a few lines.
    """

    def __init__(self, columns: list[Feature], target: Target, notation: dict[str, Any], summary: dict[str, str]):
        self._columns, self._target, self._notation, self.summary = columns, target, notation, summary

    @property
    def features(self) -> list[str]:
        """The name of each input: its column's, or `column=category`."""
        return [name for column in self._columns for name in column.features]

    @property
    def classes(self) -> list[Any] | None:
        """The name of each class number, or None if the target is not one of several classes."""
        return list(self._target.classes) or None

    @property
    def labels(self) -> list[Any] | None:
        """The name of each output, if the target is several yes-or-no labels."""
        return self._target.label_names()

    @property
    def target(self) -> Target:
        return self._target

    @property
    def columns(self) -> list[str]:
        """Those that the model takes."""
        return self.text or [column.name for column in self._columns]

    @property
    def text(self) -> list[str]:
        """The columns of `data.text`. Where there are any, the inputs are `texts`, and there are no features."""
        return list(self._notation.get("text", ()))

    @property
    def answer(self) -> list[str]:
        """The column of `data.answer`, if there is one. It is the last turn of each chat."""
        return list(self._notation.get("answer", ()))

    @property
    def form(self) -> str:
        """What each of the `texts` is: "plain" for a text, "pair" for a tuple of two, "chat" for a list of messages."""
        return self._notation.get("form", "plain")

    @property
    def edition(self) -> int:
        """Of the rules by which the table was read. New rows are read by the same."""
        return self._notation.get("edition", 1)

    def encode(self, rows: Any, **options: Any) -> Tensor:
        """Inputs `[N, features]` for a file, a DataFrame or a list of dicts. Columns are found by name.

        Each row below the header gives one, even if its cells are empty. `options` say how a file is written, as in
        `torchgossip.data.table`.
        """
        self._require_features()
        return self._new_rows(rows, options, lambda sheet: assemble(self._encoded(sheet), np.arange(len(sheet.frame))))

    def batches(self, rows: Any, **options: Any) -> Iterator[Tensor]:
        """As `encode`, some rows at a time. A large file is read in pieces."""
        self._require_features()

        def inputs(sheet: Sheet) -> tuple[Tensor, ...]:
            encoded, count = self._encoded(sheet), len(sheet.frame)
            return assemble(encoded, np.arange(count)).split(_BATCH) if count else ()

        def begin(options: Options) -> tuple[Sequence[Tensor], Iterator[Sheet]]:
            cells = _PIECE_CELLS * len(self._columns) // max(len(self._columns), len(self.features) // 4)
            sheets = _sources.pieces(rows, self._options(options), cells)
            return inputs(next(sheets)), sheets

        with edition.using(self.edition), _sources.blaming(rows):
            found, sheets = self._either_way(begin, Options(**options, lines_up=True))
        while found:
            yield from found
            with edition.using(self.edition), _sources.blaming(rows):
                found = next(map(inputs, sheets), ())

    def raw_columns(self) -> tuple[list[Feature], list[str]]:
        """What becomes of each column, and the further marks of a gap."""
        return list(self._columns), self._notation["missing"] or []

    def texts(self, rows: Any, **options: Any) -> list[Any]:
        """Each row's text, pair or chat, like `encode`. It also takes a list of those, or one that is no file's name.

        A chat that is to be answered comes without the assistant's last turn.
        """
        if not self.text:
            raise ValueError("This table has no data.text. Call .encode(rows).")
        texts = Texts(self.text, self.answer, self.form, bool(self._target.names))
        is_file = isinstance(rows, str) and (os.path.isfile(os.path.expanduser(rows)) or _FILE_NAME.fullmatch(rows))
        if not is_file and texts.is_one(rows):
            return [texts.given(rows)]
        is_series = isinstance(rows, pd.Series) and not any(headers.find(self.text[0], [str(i)]) for i in rows.index)
        if (is_series or isinstance(rows, list | tuple | np.ndarray)) and not any(isinstance(r, dict) for r in rows):
            return [texts.given(row) for row in rows]
        return self._new_rows(rows, options, lambda sheet: texts.prompts(sheet, self._found(sheet)))

    def _require_features(self) -> None:
        if self.text:
            raise ValueError("This table's inputs are texts. Call .texts(rows), and give those to a tokenizer.")

    def _new_rows(self, rows: Any, options: dict[str, Any], convert: Callable[[Sheet], Result]) -> Result:
        with edition.using(self.edition), _sources.blaming(rows):
            given = Options(**options, lines_up=True)
            return self._either_way(lambda options: convert(_sources.read(rows, self._options(options))), given)

    def _either_way(self, read: Callable[[Options], Result], given: Options) -> Result:
        """As the file shows itself, or failing that with the settings that the training table needed."""
        try:
            return read(given)
        except ValueError as refusal:
            needed: dict[str, Any] = {key: self._notation.get(key) for key in LAYOUT if getattr(given, key) is None}
            if any(value is not None for value in needed.values()):
                with contextlib.suppress(ValueError):
                    return read(replace(given, **needed))
            raise refusal

    def _options(self, given: Options) -> Options:
        """For reading further rows."""
        return replace(
            given,
            missing=self._notation["missing"] if given.missing is None else given.missing,
            wanted=[*dict.fromkeys([*given.wanted, *self.columns])],
            as_text=[*given.as_text, *self.text, *(c.name for c in self._columns if isinstance(c, OneHot))],
            prose=[*dict.fromkeys([*given.prose, *self.text])],
            unused=self._notation.get("drop", ()),
            takes_all=False,
            code_page=self._notation.get("encoding"),
        )

    def _found(self, sheet: Sheet) -> list[str]:
        """The sheet's name for each column that the model takes."""
        if len(self.text) == 1 and list(sheet.frame.columns) == ["1"]:  # a text on each line
            return ["1"]
        found = {name: headers.find(name, sheet.frame.columns) for name in self.columns}
        if absent := [name for name in found if found[name] is None]:
            raise ValueError(
                f"it lacks the column{'s' * (len(absent) > 1)} {checks.some(absent)}, which the model takes. "
                "Add what is lacking, with empty cells where the values are unknown."
            )
        return [str(name) for name in found.values()]

    def _encoded(self, sheet: Sheet) -> list[Encoded]:
        return [
            (feature, _positions(feature, sheet.column(name)))
            if isinstance(feature, OneHot)
            else (feature, _standardised(feature, self._values(feature, sheet, name)))
            for feature, name in zip(self._columns, self._found(sheet), strict=False)
        ]

    def _values(self, feature: Scaled, sheet: Sheet, name: str) -> np.ndarray:
        """In the column's own units."""
        day_first = feature.day_first if sheet.options.day_first is None else sheet.options.day_first
        usual = sheet.usual or self._notation["decimal"]
        sheet = replace(sheet, usual=usual, options=replace(sheet.options, day_first=day_first))
        try:
            return feature.read(sheet.column(name))
        except ValueError:
            rows = _layout.worded_remarks(sheet.frame, name, self._target.names)
            if not rows:
                raise
        frame = sheet.frame[[name]].astype(object)
        frame.loc[rows] = None
        values = feature.read(replace(sheet, frame=frame).column(name))
        sheet.column(name).warn(f"has text that counts as a gap, in rows that are no samples: {checks.some(rows, 3)}")
        return values

    def decode(self, outputs: Tensor) -> np.ndarray:
        """Outputs as class names, lists of labels, or numbers in the target's units. A label's output is a logit."""
        if not outputs.isfinite().all():
            raise ValueError("The model's outputs are not finite: it has diverged, or a row holds a huge value.")
        return self._target.decode(outputs.detach().cpu().double().numpy())

    def predict(self, model: nn.Module, rows: Any, **options: Any) -> np.ndarray:
        """`encode`, then the model in evaluation mode, then `decode`."""
        answers = [self.decode(scores) for scores in outputs_of(model, self.batches(rows, **options))]
        if not answers:
            raise ValueError("There is no row to predict. Put the rows below the header.")
        return np.concatenate(answers)

    def signature(self) -> str:
        """What the numbers in the tensors stand for, to tell one table from another."""
        statistics = [(column.mean, column.scale) for column in self._columns if isinstance(column, Scaled)]
        rounded = np.array([*np.ravel(statistics), *self._target.mean, *self._target.scale], np.float32)
        names = [name.casefold() for name in self.features + self.text + self.answer]
        further = self._target.labels + ([] if self.form == "plain" else [self.form])
        return repr((names, self.classes, rounded.tolist(), *further))

    def state_dict(self) -> dict[str, Any]:
        """Plain lists, dicts, text and numbers, for `torch.save` or JSON."""
        columns = [asdict(column) for column in self._columns]
        return {"columns": columns, "target": asdict(self._target), "notation": self._notation, "summary": self.summary}

    @classmethod
    def from_state_dict(cls, state: dict[str, Any]) -> "TableEncoder":
        columns = [OneHot(**column) if "categories" in column else Scaled(**column) for column in state["columns"]]
        return cls(columns, Target(**state["target"]), state["notation"], state["summary"])


def assemble(columns: Sequence[Encoded], rows: np.ndarray) -> Tensor:
    """The features of those rows, side by side."""
    starts = np.cumsum([0] + [len(feature.features) for feature, _ in columns])
    widest = max((feature for feature, _ in columns), key=lambda feature: len(feature.features))
    memory.require(
        4.0 * len(columns[0][1]) * starts[-1],
        f"making {starts[-1]:,} features of each row",
        f"Name the widest column, {widest.name!r}, in data.drop, or use fewer rows.",
    )
    inputs = np.zeros((len(rows), starts[-1]), np.float32)
    size = max(64, _BLOCK_VALUES // starts[-1])

    def fill(first: int) -> None:
        picked, block = rows[first : first + size], inputs[first : first + size]
        row_starts = np.arange(0, block.size, starts[-1])
        for (feature, values), start in zip(columns, starts, strict=False):
            own = values.take(picked, mode="clip")  # the mode that checks nothing
            if isinstance(feature, Scaled):
                block[:, start] = own
            else:
                block.reshape(-1)[start:][(row_starts + own)[own >= 0]] = 1

    _threads.each(fill, range(0, len(rows), size), len(rows))
    return torch.from_numpy(inputs)


def _standardised(feature: Scaled, values: np.ndarray) -> np.ndarray:
    values, clipped = feature.standardised(values)
    if clipped:
        warnings.warn(
            f"In {clipped:,} of {len(values):,} rows, column {feature.name!r} lies over {feature.clip:g} standard "
            "deviations from what training saw, and is clipped. Check its unit.",
            stacklevel=2,
        )
    return values


def _positions(feature: OneHot, column: Column) -> np.ndarray:
    codes, texts = column.texts
    positions = feature.positions(texts)
    unseen = [repr(text[:30]) for text in texts[positions < 0] if text.lower() not in spelling.GAPS]
    if unseen and feature.complete:
        warnings.warn(
            f"Column {feature.name!r} holds {checks.some(unseen, 3)}, which training did not see. "
            "Such a value counts as none of the categories.",
            stacklevel=2,
        )
    return positions[codes]
