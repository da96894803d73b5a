"""A table as it was read."""

from dataclasses import dataclass, field, replace

import pandas as pd

from torchgossip.data.tabular._column import Column
from torchgossip.data.tabular._options import Options
from torchgossip.support import memory

_BYTES_PER_CELL = 20  # as read, once more while the pieces are joined, and as a feature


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


def require_memory(rows: float, columns: int) -> None:
    memory.require(
        rows * columns * _BYTES_PER_CELL,
        f"a table of about {float(f'{rows:.2g}'):,.0f} rows and {columns:,} columns",
        "Save a part of it, or save arrays with np.savez, which data=npz leaves on disk.",
    )
