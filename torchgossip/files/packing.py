"""Opening a file that may be compressed, or alone in an archive."""

import bz2
import gzip
import lzma
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

_COMPRESSIONS: dict[bytes, Any] = {rb"\x1f\x8b": gzip.open, rb"BZh\d1AY&SY": bz2.open, rb"\xfd7zXZ": lzma.open}


@contextmanager
def opened(path: Path) -> Iterator[tuple[IO[bytes], IO[bytes]]]:
    """The content, unpacked if need be, and the file itself. A workbook and NumPy's npz stay the zips that they are."""
    with path.open("rb") as raw:
        start = raw.peek(10)
        if start.startswith(b"PK\x03\x04"):
            archive = zipfile.ZipFile(raw)
            names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
            if not any(name == "xl/workbook.xml" or name.endswith(".npy") for name in names):
                if len(names) != 1:
                    raise ValueError(f"it is an archive of {len(names)} files. Unpack it, and name one.")
                yield archive.open(names[0]), raw
                return
            raw.seek(0)
        yield next((unpack(raw) for mark, unpack in _COMPRESSIONS.items() if re.match(mark, start)), raw), raw
