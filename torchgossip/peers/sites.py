"""A list of sites as people write it: a row for each, with its name, address, certificate and size."""

import os
import re
import warnings
from pathlib import Path

from torchgossip.files import grids, refusals, spelling
from torchgossip.peers.identity.keys import Certificate, file_of
from torchgossip.peers.identity.roster import Site, address_of, name_of
from torchgossip.support import checks

# Of a title's letters. The first that fits any title counts.
_TITLES = {
    "name": ("name", "site", "node", "(site|node|peer)(name|id)", "nameof(the)?(site|node)", "peer", "organi[sz]ation"),
    "address": ("address", "host", "(public|network)?(host(name)?|server|ip|endpoint)(address)?(orip)?((and)?port)?"),
    "port": ("(tcp)?port(number|no)?",),
    "size": ("size", "(number(of)?|num|n|training)?(rows|samples)"),
}
_CERTIFICATE = re.compile(r"(pathto|site|node|tls|public)?(certificate|cert|crt|pem)s?(file)?(path|name|location)?")
_CERTIFICATE_CELL = re.compile(r"(?i).*\.(crt|pem|cer|cert)|(?s:.*-----BEGIN CERTIFICATE.*)")
_REMARK = re.compile(r"(?i)(grand )?totals?|.*:( .*)?|\S+( \S+){3,}")


def read_sites(path: Path, encoding: str | None = None, has_relay: bool = False) -> list[Site]:
    """Certificates are found from the file's folder. Without one, a site's is `NAME.crt`.

    With a relay, it need have no column of addresses.
    """
    if not path.is_file():
        raise ValueError(f"There is no file of sites at {path}. Write one, with the columns name and address.")
    with refusals.prefixed(f"Cannot read the sites in {path}"):
        found = _table(path, encoding, ("name", "address")) or (has_relay and _table(path, encoding, ("name",)))
        if not found:
            raise ValueError("no line names the columns. Start with the line name,address,certificate.")
        header, rows = found
        columns = _columns(header, rows, path.parent)
        listed = [(line, {title: _cell(cells, at) for title, at in columns.items()}) for line, cells in rows]
        while listed and _is_remark(listed[-1][1], path.parent):
            warnings.warn(f"Line {listed.pop()[0]} of {path.name} is no site, and is left out.", stacklevel=2)
        if not listed:
            raise ValueError("it lists no site. Write one per line, below the header.")
        return [_site(line, cells, path.parent) for line, cells in listed]


def _table(path: Path, encoding: str | None, needed: tuple[str, ...]) -> tuple[list[str], grids.Numbered] | None:
    """The header, which tells the separator or the sheet, and the rows below it."""

    def is_header(cells: list[str]) -> bool:
        return all(_titled(cells, title) for title in needed)

    for reading in grids.readings(path, encoding, "--encoding"):
        rows = [(line, cells) for line, cells in reading if re.search(r"\w", "".join(cells))]
        for place, (_, header) in enumerate(rows):
            below = [(line, cells) for line, cells in rows[place + 1 :] if cells != header and not _is_comment(cells)]
            is_replaced = _is_comment(header) and any(is_header(cells) for _, cells in below)
            if is_header(header) and not is_replaced:
                return header, below
    return None


def _is_comment(cells: list[str]) -> bool:
    return next(filter(None, cells)).startswith(("#", "```"))


def _titled(header: list[str], title: str) -> list[int]:
    """A remark in brackets is no part of a title."""
    keys = [spelling.letters(re.sub(r"\(.*\)", "", cell)) for cell in header]
    return [i for pattern in _TITLES[title] for i, key in enumerate(keys) if re.fullmatch(pattern, key)]


def _columns(header: list[str], rows: grids.Numbered, folder: Path) -> dict[str, int | None]:
    """An address may also be a street's. A certificate goes by its cells too, or an older file would take its place."""
    cells = [[_cell(row, i) for _, row in rows] for i in range(max(len(row) for _, row in [(0, header), *rows]))]
    columns = {title: next(iter(_titled(header, title)), None) for title in _TITLES}
    columns["address"] = max(
        _titled(header, "address"), key=lambda i: sum(" " not in c != "" for c in cells[i]), default=None
    )
    found = [i for i, column in enumerate(cells) if any(map(_CERTIFICATE_CELL.fullmatch, column))]
    for i, title in enumerate(map(spelling.letters, header)):
        are_files = re.search("[cz]ert", title) and any(os.path.isfile(folder / cell) for cell in cells[i])
        found += [i] if are_files or (_CERTIFICATE.fullmatch(title) and any(cells[i])) else []
    if len(found := sorted({*found} - {*columns.values()})) > 1:
        titles = checks.some(repr(_cell(header, i) or i + 1) for i in found)
        raise ValueError(f"the columns {titles} could each hold the certificates. Keep one.")
    return columns | {"certificate": next(iter(found), None)}


def _cell(cells: list[str], at: int | None) -> str:
    return cells[at] if at is not None and at < len(cells) else ""


def _is_remark(cells: dict[str, str], folder: Path) -> bool:
    """A total or a note at the foot."""
    if cells["address"] or cells["certificate"] or not _REMARK.fullmatch(cells["name"] or "total"):
        return False
    return not file_of(cells["name"][:64], folder, ".crt").is_file()


def _site(line: int, cells: dict[str, str], folder: Path) -> Site:
    try:
        if not cells["name"]:
            raise ValueError("A site needs a name. Complete the line, or start it with #.")
        name = name_of(cells["name"])
        address, certificate, size = (_filled(cells[title]) for title in ("address", "certificate", "size"))
        return Site(
            name,
            address and _address(address, _filled(cells["port"])),
            _certificate(certificate, folder) if certificate else Certificate.read(file_of(name, folder, ".crt")),
            _count(size, "size") if size else None,
        )
    except (ValueError, OSError, RuntimeError) as error:  # the last from an unknown ~user
        raise ValueError(f"line {line}: {error}") from error


def _filled(cell: str) -> str | None:
    return None if cell.lower() in spelling.GAPS else cell


def _address(host: str, port: str | None) -> str:
    if port is None:
        return address_of(host)
    number = _count(port, "port")
    if own := re.fullmatch(r"(?:\[.*\]|[^:]*):(\d+)", host):
        if int(own[1]) != number:
            raise ValueError(f"{host[:70]!r} has a port, and the column of ports says {number}. Keep one.")
        return address_of(host)
    return address_of(f"[{host}]:{number}" if host.count(":") > 1 and host[0] != "[" else f"{host}:{number}")


def _certificate(cell: str, folder: Path) -> Certificate:
    if "-----BEGIN" not in cell:
        return Certificate.read(folder / Path(cell.replace("\\", "/")).expanduser())
    with refusals.prefixed("Cannot use its certificate"):
        return Certificate.parse(cell)


def _count(cell: str, what: str) -> int:
    """Being whole, 5,000 and 5.000 are both five thousand."""
    is_grouped = re.fullmatch(r"\d{1,3}([,.]\d{3})+", cell)
    count = spelling.number(re.sub("[,.]", "", cell) if is_grouped else cell, "," if "," in cell[-3:] else ".")
    if not (count and count > 0 and count.is_integer()):
        raise ValueError(f"{cell[:70]!r} is no {what}. Write a whole number above 0, or rename that column.")
    return int(count)
