"""The way from a table's rows to a model's inputs, and from its outputs to answers."""

import warnings
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchgossip.data.tabular import _features, _sources, _threads
from torchgossip.data.tabular._features import Encoded, Feature, OneHot, Scaled
from torchgossip.data.tabular._options import Options
from torchgossip.data.tabular._sheet import Sheet
from torchgossip.data.tabular._target import Target
from torchgossip.files import headers, spelling
from torchgossip.support import checks, memory

_BLOCK_VALUES = 280_000  # they stay in the cache until they are transposed; a power of two would crowd it
_BATCH = 2048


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

    def encode(self, rows: Any, **options: Any) -> Tensor:
        """Inputs `[N, features]` for a file, a DataFrame or a list of dicts. Columns are found by name.

        `options` say how a file is written, as in `torchgossip.data.table`.
        """
        with _sources.blaming(rows):
            sheet = _sources.read(rows, self._options(Options(**options)))
            return assemble(self._encoded(sheet), np.arange(len(sheet.frame)))

    def _options(self, given: Options) -> Options:
        """For reading further rows."""
        as_text = [*given.as_text, *(column.name for column in self._columns if isinstance(column, OneHot))]
        missing = self._notation["missing"] if given.missing is None else given.missing
        wanted = [*given.wanted, *(column.name for column in self._columns)]
        return replace(given, missing=missing, wanted=wanted, as_text=as_text)

    def _encoded(self, sheet: Sheet) -> list[Encoded]:
        sheet = replace(sheet, usual=sheet.usual or self._notation["decimal"])
        found = {column.name: headers.find(column.name, sheet.frame.columns) for column in self._columns}
        if absent := [name for name in found if found[name] is None]:
            raise ValueError(
                f"it lacks the column{'s' * (len(absent) > 1)} {checks.some(absent)}, which the model takes. "
                "Add what is lacking, with empty cells where the values are unknown."
            )
        return [_encode(column, sheet, str(found[column.name])) for column in self._columns]

    def decode(self, outputs: Tensor) -> np.ndarray:
        """Outputs as class names, or as numbers in the target's own units. One output per label is a logit."""
        if not outputs.isfinite().all():
            raise ValueError("The model's outputs are not finite: it has diverged, or a row holds a huge value.")
        return self._target.decode(outputs.detach().cpu().double().numpy())

    @torch.no_grad()
    def predict(self, model: nn.Module, rows: Any, **options: Any) -> np.ndarray:
        """`encode`, then the model in evaluation mode, then `decode`."""
        inputs = self.encode(rows, **options)
        if len(inputs) == 0:
            raise ValueError("There is no row to predict. Put the rows below the header.")
        like, modes = next(model.parameters(), inputs), {module: module.training for module in model.modules()}
        try:
            model.eval()
            outputs = [model(batch.to(like)) for batch in inputs.split(_BATCH)]
        finally:
            for module, mode in modes.items():
                module.training = mode
        return self.decode(torch.cat([getattr(output, "logits", output) for output in outputs]))

    def signature(self) -> str:
        """What the numbers in the tensors stand for, to tell one table from another."""
        statistics = [(column.mean, column.scale) for column in self._columns if isinstance(column, Scaled)]
        rounded = np.array([*np.ravel(statistics), *self._target.mean, *self._target.scale], np.float32)
        return repr(([name.casefold() for name in self.features], self.classes, rounded.tolist()))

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
    inputs = np.empty((len(rows), starts[-1]), np.float32)
    size = max(64, _BLOCK_VALUES // starts[-1])

    def fill(first: int) -> None:
        picked = rows[first : first + size]
        block = np.empty((starts[-1], len(picked)), np.float32)
        for (feature, values), start, end in zip(columns, starts[:-1], starts[1:], strict=True):
            if isinstance(feature, Scaled):
                values.take(picked, out=block[start], mode="clip")  # the mode that needs no buffer
            else:
                block[start:end] = values.take(picked) == np.arange(end - start, dtype=values.dtype)[:, None]
        inputs[first : first + size] = block.T

    _threads.each(fill, range(0, len(rows), size), len(rows))
    return torch.from_numpy(inputs)


def _encode(feature: Feature, sheet: Sheet, name: str) -> Encoded:
    if isinstance(feature, Scaled) and sheet.options.day_first is None:
        sheet = replace(sheet, options=replace(sheet.options, day_first=feature.day_first))
    column = sheet.column(name)
    if isinstance(feature, Scaled):
        values, clipped = feature.standardised(_features.values_of(column, feature.kind))
        if clipped:
            warnings.warn(
                f"In {clipped:,} of {len(values):,} rows, column {feature.name!r} lies over {feature.clip:g} standard "
                "deviations from what training saw, and is clipped. Check its unit.",
                stacklevel=2,
            )
        return feature, values
    codes, texts = column.texts
    positions = feature.positions(texts)
    unseen = [repr(text[:30]) for text in texts[positions < 0] if text.lower() not in spelling.GAPS]
    if unseen and feature.complete:
        warnings.warn(
            f"Column {feature.name!r} holds {checks.some(unseen, 3)}, which training did not see. "
            "Such a value counts as none of the categories.",
            stacklevel=2,
        )
    return feature, positions[codes]
