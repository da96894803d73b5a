"""What a reader is asked for, and what it gives."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import pandas as pd

from torchgossip.data.tabular import _spelling
from torchgossip.data.tabular._column import Column
from torchgossip.data.tabular._options import Options
from torchgossip.support import memory

_BYTES_PER_CELL = 20  # as read, once more while the pieces are joined, and as a feature


@dataclass(frozen=True)
class Request:
    """The header is the row with the `wanted` names. Columns in `as_text` keep their spelling."""

    wanted: Sequence[str]
    as_text: Sequence[str]


@dataclass(frozen=True)
class Sheet:
    """Named columns, indexed by the row numbers that the user sees.

    `usual` is the table's decimal mark, if it is evident, and `gaps` are the marks that its numbers have for one.
    """

    frame: pd.DataFrame
    options: Options
    usual: str | None
    gaps: frozenset[str] = frozenset()
    coded_text: frozenset[str] = frozenset()  # columns that are categorical only as a way of storing text
    _columns: dict[str, Column] = field(default_factory=dict, init=False)

    def column(self, name: str) -> Column:
        if name not in self._columns:
            self._columns[name] = Column(name, self.frame[name], self.options, self.usual, name in self.coded_text)
        return self._columns[name]

    def keeping(self, rows: pd.DataFrame) -> "Sheet":
        """With only those of its rows."""
        return self if len(rows) == len(self.frame) else replace(self, frame=rows)


def usual_mark(columns: Iterable[Sequence[str]]) -> str | None:
    """The decimal mark on which the columns of numbers agree."""
    marks = set()
    for cells in columns:
        mark = _spelling.decimal_marks(cells[:200])
        if len(mark) == 1 and 2 * sum(_spelling.number(cell, mark) is None for cell in cells[:20]) < len(cells[:20]):
            marks.add(mark)
    return marks.pop() if len(marks) == 1 else None


def require_memory(rows: float, columns: int) -> None:
    memory.require(
        rows * columns * _BYTES_PER_CELL,
        f"a table of about {float(f'{rows:.2g}'):,.0f} rows and {columns:,} columns",
        "Save a part of it, or save arrays with np.savez, which data=npz leaves on disk.",
    )
