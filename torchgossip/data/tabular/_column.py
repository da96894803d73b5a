"""One column's cells, read as numbers, dates or text. Each distinct cell is read once."""

import re
import warnings
from decimal import Decimal
from numbers import Real

import numpy as np
import pandas as pd

from torchgossip.data.tabular import _dates, _nested
from torchgossip.data.tabular._options import Options
from torchgossip.data.tabular._threads import remembered
from torchgossip.files import spelling

_PROBED = 1000  # distinct cells that decide what a column is


class Column:
    """`cells` has the table's row numbers as its index. `usual` is the decimal mark for a value like 1,234."""

    def __init__(self, name: str, cells: pd.Series, options: Options, usual: str | None, is_text: bool = False) -> None:
        self.name, self.cells, self._options, self._usual = name, cells, options, usual
        self.day_first = options.day_first
        self._is_categorical = isinstance(cells.dtype, pd.CategoricalDtype) and not is_text

    def kind(self) -> str:
        """One of number, date and category. A column of numbers with a few words in it is refused by `numbers`."""
        if self._is_categorical or self.cells.dtype.kind == "b":
            return "category"
        if self.cells.dtype.kind in "iufmM":
            return "date" if self.cells.dtype.kind == "M" else "number"
        probed = [cell for cell in self.texts[1][:_PROBED] if cell.lower() not in spelling.GAPS]
        words = [cell for cell in probed if spelling.is_word(cell)]
        count = len(probed) - len(words)
        if any(re.fullmatch(r"0\d+", cell) for cell in probed) and all(map(str.isdecimal, {*probed} - {*words})):
            return "category"  # codes, such as 01234
        if spelling.are_addresses(probed):
            return "category"
        if not words or (count > 10 and len(words) <= max(3, count // 10)):
            return "number"
        if 2 * sum(map(_dates.looks_like_date, probed)) > len(probed):
            if self._readings:
                return "date"
            self.warn("looks like dates, but not all are real ones written alike, so it is read as text. Mend them")
        elif len(words) < count <= 100:  # with more, its many values draw a warning
            self.warn(
                f"mixes numbers with text such as {words[0][:40]!r}, so it is read as categories. Name it in "
                "data.categorical if that is right, or in data.numeric to make gaps of the text"
            )
        return "category"

    def is_boolean(self) -> bool:
        return self.cells.dtype.kind in "bO" and {*self.texts[1][:3]} <= {"True", "False"}

    def is_nested(self) -> bool:
        """Whether any cell is a list or a record."""
        may_be = pd.api.types.is_object_dtype(self.cells.dtype) and pd.api.types.infer_dtype(self.cells) != "string"
        return may_be and any(map(_nested.is_nested, self.cells))

    @remembered
    def texts(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's index into the distinct texts, and those texts. A gap is the empty text."""
        merged, texts = pd.factorize(self._spelt)
        codes = self.distinct[0]
        return codes if len(texts) == len(merged) else merged.astype(np.int32)[codes], texts

    def numbers(self, lenient: bool = False) -> np.ndarray:
        """With NaN for gaps, and if `lenient` also for words."""
        if self.cells.dtype.kind == "m":
            return self.cells.dt.total_seconds().to_numpy(float, na_value=np.nan)
        if self.cells.dtype.kind in "biuf":
            values = self.cells.to_numpy(float, na_value=np.nan)
        else:
            values = self._parsed(lenient)[self.distinct[0]]
        codes = [spelling.number(cell, ".") for cell in self._options.missing or ()]
        if codes := [code for code in codes if code is not None]:
            values = np.where(np.isin(values, np.array(codes, float)), np.nan, values)
        if (infinite := np.isinf(values)).any():
            self.warn(f"is infinite in row {self.cells.index[infinite.argmax()]}. Such values count as gaps")
            values = np.where(infinite, np.nan, values)
        return values

    def days(self, last_year: int | None = None) -> np.ndarray:
        """Dates as days since 1970, with NaN for gaps. `last_year` ends the century of two-digit years."""
        if self.cells.dtype.kind == "M":
            return _dates.days(self.cells)
        codes, texts = self.texts
        values, filled = np.full(len(texts), np.nan), self._filled
        if filled.any():
            found = self._readings if last_year is None else self._read_dates(last_year)
            if not (readings := list(found.values())):
                raise ValueError(f"column {self.name!r} should hold dates written alike. Write them as 2024-01-31.")
            if not np.array_equal(readings[0].days, readings[-1].days):
                raise ValueError(
                    f"column {self.name!r} holds dates like {texts[filled][0]!r}, with either the day or the month "
                    "first. Set data.day_first to true or false."
                )
            values[filled], doubt = readings[0]
            if doubt:
                self.warn(doubt)
            self.day_first = next(iter(found)) if len(readings) == 1 else self.day_first
        return values[codes]

    def written(self) -> np.ndarray:
        """Each row's text, with its own spaces and line breaks."""
        codes, cells = self.distinct
        gaps = {*self._options.missing} if self._options.missing else ()
        texts = [spelling.unescaped(cell) if isinstance(cell, str) else spelling.text(cell) for cell in cells]
        return np.array(
            ["" if text in gaps else text.replace("\r\n", "\n").replace("\r", "\n") for text in texts], object
        )[codes]

    def is_filled(self) -> np.ndarray:
        """For each row."""
        return self._filled[self.texts[0]]

    def warn_of_twins(self) -> None:
        """Of texts that may be one value typed in two ways."""
        for twins in spelling.twins(self.texts[1][: 10 * _PROBED])[:1]:
            self.warn(
                f"holds both {twins[0]!r} and {twins[1]!r}, which are kept apart. If they are one, spell it one way"
            )

    @remembered
    def distinct(self) -> tuple[np.ndarray, np.ndarray]:
        """Like `texts`, with the cells as they are."""
        try:
            codes, cells = pd.factorize(self.cells)
        except (TypeError, NotImplementedError) as error:
            raise ValueError(
                f"column {self.name!r} holds lists or other nested values. Give each a column, or name it in data.drop."
            ) from error
        cells = np.asarray(cells, object)
        codes = codes.astype(np.int32)
        if (gaps := codes < 0).any():
            codes[gaps], cells = len(cells), np.append(cells, "")
        return codes, cells

    @remembered
    def _spelt(self) -> np.ndarray:
        texts = np.array([spelling.text(cell) for cell in self.distinct[1]], object)
        if self._options.missing:
            texts[pd.Index(texts).isin([spelling.text(cell) for cell in self._options.missing])] = ""
        return texts

    @remembered
    def _filled(self) -> np.ndarray:
        return np.array([cell.lower() not in spelling.GAPS for cell in self.texts[1]], bool)

    @remembered
    def _readings(self) -> dict[bool | None, _dates.Dates]:
        return self._read_dates(None)

    def _read_dates(self, last_year: int | None) -> dict[bool | None, _dates.Dates]:
        return _dates.readings(self.texts[1][self._filled].tolist(), self._options.day_first, last_year)

    def _parsed(self, lenient: bool) -> np.ndarray:
        codes, cells = self.distinct
        written = np.array([not isinstance(cell, float | Real | Decimal) for cell in cells], bool)
        mark = self._decimal_mark(self._spelt[written])
        values = cells.copy()
        values[written] = [spelling.number(cell, mark) for cell in self._spelt[written]]
        if not lenient and (word := next((i for i, value in enumerate(values) if value is None), None)) is not None:
            raise ValueError(
                f"column {self.name!r} holds numbers, but row {self.cells.index[(codes == word).argmax()]} has "
                f"{self._spelt[word][:40]!r}. Mend it, name that value in data.missing, or name the column in "
                "data.numeric (text counts as a gap) or data.categorical."
            )
        return values.astype(float)

    def _decimal_mark(self, cells: np.ndarray) -> str:
        marks = self._options.decimal or spelling.decimal_marks(cells[: 10 * _PROBED]) or "."
        if len(marks) == 1 or self._usual:
            return marks if len(marks) == 1 else str(self._usual)
        example = next(cell for cell in cells if spelling.decimal_marks([cell]))
        if "," not in example and self._options.separator != ";":
            return "."
        raise ValueError(
            f"column {self.name!r} holds {example!r}, whose mark may set off decimals or thousands. "
            "Set data.decimal to point or comma."
        )

    def warn(self, finding: str) -> None:
        warnings.warn(f"Column {self.name!r} {finding}.", stacklevel=2)
