"""xlsx workbooks: their cells through pandas, and what pandas leaves out. Importing this loads pandas."""

import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, NamedTuple

import pandas as pd

from torchgossip.files import refusals
from torchgossip.support import memory

UNSAVED = "{} has formulas whose results were not saved. Open the workbook in a spreadsheet program, and save it"

_REMEDY = "Open it in a spreadsheet program, and save it again as xlsx or as CSV."
_MERGED = re.compile(rb'<(?:\w+:)?mergeCell\s+ref="([A-Z]+\d+:[A-Z]+\d+)"')
_FORMULA = re.compile(
    rb"<(?:\w+:)?c\s([^>]*[^>/])>\s*<(?:\w+:)?f\b[^>]*?(?:/>|>[^<]*<[^>]*>)\s*(?:<(?:\w+:)?v\b[^>/]*>([^<]*))?"
)


class Merge(NamedTuple):
    """Cells that show one value: that of the first row and column. Both count from 0."""

    rows: range
    columns: range


class Workbook:
    def __init__(self, file: IO[bytes]) -> None:
        archive = zipfile.ZipFile(file)
        if "xl/workbook.xml" not in archive.namelist():
            raise ValueError("it is a zipped document, such as ods or xlsb, and no xlsx. Save it as xlsx or as CSV.")
        memory.require(3 * sum(member.file_size for member in archive.infolist()), "reading it", "Save it as CSV.")
        about = archive.read("xl/workbook.xml")
        if b"purl.oclc.org/ooxml/spreadsheetml" in about:
            raise ValueError("it is a Strict Open XML workbook. Save it as an ordinary Excel workbook, or as CSV.")
        self._is_uncalculated = bool(re.search(rb'fullCalcOnLoad="(1|true)"', about))
        refusals.extra("openpyxl", "xlsx")
        with _reading():
            self._book = pd.ExcelFile(file, engine="openpyxl")
        self.names: list[str] = self._book.sheet_names
        if not self.names:
            raise ValueError(f"it has no sheet that can be read. {_REMEDY}")

    def cells(self, name: str, rows: int | None = None) -> pd.DataFrame:
        """From the cell A1."""
        with _reading():
            return pd.read_excel(
                self._book, name, header=None, nrows=rows, dtype=object, keep_default_na=False, na_values=[""]
            )

    def marks(self, name: str) -> tuple[list[Merge], list[tuple[int, int]]]:
        """The merged cells, and the row and column of each formula whose result was not saved.

        openpyxl shows these only in a mode that takes far more memory, and then without the results.
        """
        from openpyxl.utils.cell import coordinate_to_tuple, range_boundaries

        with _reading(), self._book.book[name]._get_source() as source:
            xml = source.read()
        boxes = (range_boundaries(box.decode()) for box in (_MERGED.findall(xml) if b"mergeCell" in xml else ()))
        merges = [Merge(range(top - 1, bottom), range(left - 1, right)) for left, top, right, bottom in boxes]
        formulas = _FORMULA.findall(xml) if re.search(rb"[<:]f[\s>/]", xml) else []
        # Programs that cannot calculate leave the result empty, or write 0 for all.
        are_zeros = self._is_uncalculated and all(result in (b"", b"0") for _, result in formulas)
        unsaved = [cell for cell, result in formulas if are_zeros or not (result or b't="str"' in cell)]
        places = (coordinate_to_tuple(at[1].decode()) for cell in unsaved if (at := re.search(rb'\br="(\w+)"', cell)))
        return merges, [(row - 1, column - 1) for row, column in places]


def spread(cells: pd.DataFrame, merges: list[Merge]) -> pd.DataFrame:
    """With a merged value in each of its rows. Text stays in its first column, as it may be a heading or a note."""
    values = cells.to_numpy(object, copy=True)
    for rows, columns in merges:
        if rows.start < len(values) and columns.start < values.shape[1]:
            value = values[rows.start, columns.start]
            end = columns.start + 1 if isinstance(value, str) else columns.stop
            values[rows.start : rows.stop, columns.start : end] = value
    return pd.DataFrame(values, cells.index, cells.columns, dtype=object)


@contextmanager
def _reading() -> Iterator[None]:
    with refusals.of_damage(_REMEDY, ours=()), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # of styles and extensions
        yield
