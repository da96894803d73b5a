"""Reading stored files so that any damage names the file, and checksums that make damage to a text show."""

import json
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torchgossip.support import memory

# JSON has no comments, and a key would reach the programs that read these files. So its checksum is a blank last line,
# with a space or a tab for each bit. A file without a checksum is taken as it is: a program may have rewritten it.
_BLANKS = str.maketrans("01", " \t")
_JSON_SEAL = re.compile(rb"(?<=\n)[ \t]{32}\n?\Z")
_YAML_SEAL = re.compile(rb"\A# checksum [0-9a-f]{8}\n")


class DamagedError(ValueError):
    """Its message is a sentence that names the file. What to do about it is the caller's to add."""


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Parsers raise all kinds of errors on damaged bytes. Only a file that is out of reach is not to blame."""
    try:
        yield
    except (DamagedError, FileNotFoundError, PermissionError):
        raise
    except Exception as error:
        if memory.is_shortage(error):
            raise
        raise DamagedError(f"{path} is damaged or cut short.") from error


def sealed_json(text: str) -> str:
    return text + _blanks(text.encode()) + "\n"


def read_json(path: Path) -> Any:
    with reading(path):
        data = path.read_bytes()
        check_json(path, data)
        return json.loads(data)


def check_json(path: Path, data: bytes) -> None:
    data = _plain(data)
    seal = _JSON_SEAL.search(data)
    if seal and seal[0].decode().rstrip("\n") != _blanks(data[: seal.start()]):
        raise DamagedError(f"{path} is damaged, or was edited without removing its blank last line, a checksum.")


def sealed_yaml(text: str) -> str:
    """YAML that is cut short still parses, so the checksum comes first."""
    return _comment(text.encode()) + text


def check_yaml(path: Path, data: bytes) -> None:
    data = _plain(data)
    seal = _YAML_SEAL.match(data)
    if seal and seal[0].decode() != _comment(data[seal.end() :]):
        raise DamagedError(f"{path} is damaged or was edited: the checksum in its first line does not match.")


def _blanks(data: bytes) -> str:
    return f"{zlib.crc32(data):032b}".translate(_BLANKS)


def _comment(data: bytes) -> str:
    return f"# checksum {zlib.crc32(data):08x}\n"


def _plain(data: bytes) -> bytes:
    """Without what a passage through Windows adds."""
    return data.removeprefix(b"\xef\xbb\xbf").replace(b"\r\n", b"\n")
