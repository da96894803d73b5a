"""Telling binary files by their first bytes."""

import re

PARQUET, ZIPPED, NUMPY = "Parquet", "a spreadsheet or another zipped document", "a NumPy file"

_SIGNATURES = {
    PARQUET: rb"PAR1[^\x20-\x7e]",
    NUMPY: rb"\x93NUMPY|PK\x03\x04.{26}[^\x00]{1,200}?\.npy",
    ZIPPED: rb"PK\x03\x04",
    # The rest are told only so that they are refused by name.
    "an old or a password-protected workbook": rb"\xd0\xcf\x11\xe0",
    "encrypted Parquet": rb"PARE[^\t\n\r\x20-\xff]",
    "an Arrow or Feather file": rb"ARROW1\x00|FEA1\x00",
    "a pickle": rb"\x80[\x02-\x05]",
    "a MATLAB or HDF5 file": rb"MATLAB \d\.\d MAT|\x89HDF",
    "an SQLite database": rb"SQLite format 3\x00",
    "an SPSS file": rb"\$FL[23]@",
    "a PDF": rb"%PDF-\d",
    "packed with Zstandard, LZ4, 7-Zip or RAR": rb"\x28\xb5\x2f\xfd|\x04\x22\x4d\x18|7z\xbc\xaf|Rar!\x1a",
}


def of(start: bytes) -> str | None:
    """None for what may be text."""
    return next((kind for kind, signature in _SIGNATURES.items() if re.match(signature, start, re.DOTALL)), None)


def not_read(kind: str, remedy: str) -> ValueError:
    return ValueError(f"it is {kind}, which is not read. {'Unpack it.' if kind.startswith('packed') else remedy}")
