"""A list of sites as people write it: a row for each, with its name, address and certificate file."""

import csv
import io
import re
from collections.abc import Iterator
from pathlib import Path

from torchgossip.peers.keys import Certificate, file_of
from torchgossip.peers.roster import Site, address_of, name_of
from torchgossip.support import text

_TITLES = {
    "name": ("name", "site", "node", "sitename", "nodename"),
    "address": ("address", "host", "hostport"),
    "certificate": ("certificate", "cert", "crt", "certificatefile"),
}
_SEPARATORS = ",;\t| "
_Row = tuple[int, list[str]]  # its line, and its cells


def read_sites(path: Path, encoding: str | None = None) -> list[Site]:
    """Certificates are found from the file's folder. Without one, a site's is `NAME.crt`."""
    if not path.is_file():
        raise ValueError(f"There is no file of sites at {path}. Write one, with the columns name and address.")
    try:
        columns, rows = _table(text.decode(path.read_bytes(), encoding, "--encoding"))
        return [
            _site(line, {c: (cells + [""] * (at + 1))[at] for c, at in columns.items()}, path) for line, cells in rows
        ]
    except ValueError as error:
        raise ValueError(f"Cannot read the sites in {path}: {error}") from error


def _table(source: str) -> tuple[dict[str, int], list[_Row]]:
    """The place of each column, and the rows below the header. The header tells the separator."""
    for separator in _SEPARATORS:
        rows = list(_rows(source, separator))
        for place, (_, cells) in enumerate(rows):
            if {"name", "address"} <= (columns := _columns(cells)).keys():
                if not (below := [row for row in rows[place + 1 :] if row[1] != cells]):
                    raise ValueError("it lists no site. Write one per line, below the header.")
                return columns, below
    raise ValueError("no line names the columns. Start with the line name,address,certificate.")


def _rows(source: str, separator: str) -> Iterator[_Row]:
    reader = csv.reader(io.StringIO(source), delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if any(cells) and not cells[0].startswith(("#", "```")):
                yield reader.line_num, cells
    except csv.Error as error:
        raise ValueError(f"line {reader.line_num} is not a row of a table ({error}).") from error


def _columns(cells: list[str]) -> dict[str, int]:
    keys = [re.sub(r"[\W_]", "", cell.lower()) for cell in cells]
    return {column: keys.index(title) for column, titles in _TITLES.items() for title in titles[::-1] if title in keys}


def _site(line: int, cells: dict[str, str], path: Path) -> Site:
    try:
        if not (cells["name"] and cells["address"]):
            raise ValueError("A site needs a name and an address. Complete the line, or start it with #.")
        name, address, given = name_of(cells["name"]), address_of(cells["address"]), cells.get("certificate")
        file = (
            path.parent / Path(given.replace("\\", "/")).expanduser() if given else file_of(name, path.parent, ".crt")
        )
        return Site(name, address, Certificate.read(file))
    except (ValueError, OSError, RuntimeError) as error:  # the last from an unknown ~user
        raise ValueError(f"line {line}: {error}") from error
