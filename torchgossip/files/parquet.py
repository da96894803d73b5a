"""Parquet files, through pyarrow. Importing this loads pandas."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from torchgossip.files import edition, refusals


class Parquet:
    """`source` is a path or an open file.

    Attributes:
        coded: the columns of text that `frame` gives as categorical. Parquet stores repeated text as codes, and
            keeping them spares spelling each cell out and coding it again.
    """

    def __init__(self, source: Any) -> None:
        self._source, parquet = source, refusals.extra("pyarrow.parquet", "Parquet")
        with refusals.of_damage("Save it again.", ours=()):
            about = parquet.read_metadata(source)
            self.shape: tuple[int, int] = about.num_rows, about.num_columns
            groups = map(about.row_group, range(about.num_row_groups))
            chunks = (group.column(i) for group in groups for i in range(about.num_columns))
            deltas = {chunk.path_in_schema for chunk in chunks if any("DELTA" in name for name in chunk.encodings)}
            texts = [field for field in about.schema.to_arrow_schema() if str(field.type) in ("string", "large_string")]
        self.coded: list[str] = [field.name for field in texts if field.name not in deltas]

    def frame(self) -> pd.DataFrame:
        with refusals.of_damage("Save it again.", ours=()):
            return pd.read_parquet(self._source, engine="pyarrow", **self._settings())

    def pieces(self, rows: int) -> Iterator[pd.DataFrame]:
        with refusals.of_damage("Save it again.", ours=()):
            file = refusals.extra("pyarrow.parquet", "Parquet").ParquetFile(self._source, **self._settings())
            yield from (batch.to_pandas() for batch in file.iter_batches(rows))

    def _settings(self) -> dict[str, Any]:
        unit = "ns" if edition.is_first() else "us"  # nanoseconds wrap around after the year 2262
        return {"read_dictionary": self.coded, "coerce_int96_timestamp_unit": unit, "page_checksum_verification": True}
