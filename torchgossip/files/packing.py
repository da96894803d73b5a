"""Opening a file that may be compressed, or alone in an archive."""

import bz2
import gzip
import lzma
import re
import tarfile
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, Any

from torchgossip.support import checks, memory

_COMPRESSIONS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d(1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_DOCUMENT = re.compile(r"\[Content_Types\]\.xml|xl/workbook\.xml|mimetype|[^/]*\.npy")  # a zip that is one thing
_MOST_LAYERS = 3
_CHECKED_BYTES = 2**25


@contextmanager
def opened(path: Path, limit: int | None = None) -> Iterator[tuple[IO[bytes], IO[bytes]]]:
    """The content, unpacked if need be, and the file itself. A workbook and NumPy's npz stay the zips that they are.

    An archive that says that it holds more than `limit` bytes, or more than memory does, is refused.
    """
    with ExitStack() as stack:
        content: IO[bytes] = stack.enter_context(path.open("rb"))
        raw = content
        for _ in range(_MOST_LAYERS):
            if (inner := _unpacked(content, limit)) is None:
                break
            content = stack.enter_context(inner)
        content.seek(0)
        try:
            yield content, raw
        except ValueError:
            if content is not raw and not content.closed:
                content.read(_CHECKED_BYTES)  # damage garbles the text before the checksum tells of it
            raise


def read(path: Path, limit: int) -> bytes:
    """The whole content. Unpacking stops at `limit` bytes, or at the file's own size if that is more."""
    memory.require(size := path.stat().st_size, "reading it", "Check that it is the right file.")
    with opened(path, limit := max(limit, size)) as (content, _):
        data = content.read(limit + 1)
    _require_within(len(data), limit)
    return data


def _require_within(size: int, limit: int | None) -> None:
    if limit is not None and size > limit:
        raise ValueError(
            f"it unpacks to more than {limit // 2**20:,} MiB, which is the limit for a packed file. "
            "If it is the right file, unpack it yourself."
        )
    memory.require(size, "unpacking it", "Save a part of it.")


def _unpacked(file: IO[bytes], limit: int | None) -> IO[bytes] | None:
    start = file.read(tarfile.BLOCKSIZE)
    file.seek(0)
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _from_zip(zipfile.ZipFile(file), limit)
    if re.match(rb"ustar(\x0000|  \x00)", start[257:]):
        return _from_tar(file, limit)
    return next((unpack(file) for mark, unpack in _COMPRESSIONS.items() if re.match(mark, start)), None)


def _from_zip(archive: zipfile.ZipFile, limit: int | None) -> IO[bytes] | None:
    members = [member for member in archive.infolist() if not member.is_dir()]
    _require_within(sum(member.file_size for member in members), limit)
    if any(member.flag_bits & 1 for member in members):
        raise ValueError("it is a zip archive with a password. Unpack it, and name the file inside.")
    if any(_DOCUMENT.fullmatch(member.filename) for member in members):
        return None
    try:
        return archive.open(_only([member.filename for member in members]))
    except NotImplementedError as error:
        raise ValueError(
            "it is zipped by a method that Python lacks, such as Deflate64. Unpack it, and name the file inside."
        ) from error


def _from_tar(file: IO[bytes], limit: int | None) -> IO[bytes] | None:
    archive, names = tarfile.TarFile(fileobj=file), []
    for member in archive:
        _require_within(member.offset_data + member.size, limit)  # before the search for the next one unpacks it
        names += [member.name] * member.isfile()
    file.read(_CHECKED_BYTES)  # the compression's checksum follows the archive's end
    return archive.extractfile(_only(names))


def _only(names: list[str]) -> str:
    """Hidden files, such as those that macOS adds, do not count."""
    names = [name for name in names if not PurePosixPath(name).name.startswith(".") and "__MACOSX" not in name]
    if len(names) != 1:
        listed = f" ({checks.some(names, 3)})" * bool(names)
        raise ValueError(f"it is an archive of {len(names)} files{listed}. Unpack it, and name one.")
    return names[0]
