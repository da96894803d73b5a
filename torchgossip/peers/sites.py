"""A list of sites as people write it: a row for each, with its name, address and certificate file."""

from pathlib import Path

from torchgossip.files import packing, refusals, separators, spelling, text
from torchgossip.peers.identity.keys import Certificate, file_of
from torchgossip.peers.identity.roster import Site, address_of, name_of

_TITLES = {
    "name": ("name", "site", "node", "sitename", "nodename"),
    "address": ("address", "host", "hostport"),
    "certificate": ("certificate", "cert", "crt", "certificatefile"),
}


def read_sites(path: Path, encoding: str | None = None) -> list[Site]:
    """Certificates are found from the file's folder. Without one, a site's is `NAME.crt`."""
    if not path.is_file():
        raise ValueError(f"There is no file of sites at {path}. Write one, with the columns name and address.")
    with refusals.prefixed(f"Cannot read the sites in {path}"):
        with refusals.of_damage("Save it again."), packing.opened(path) as (content, _):
            lines = text.decode(content.read(), encoding, "--encoding").splitlines(keepends=True)
        return [_site(line, cells, path) for line, cells in _table(lines)]


def _table(lines: list[str]) -> list[tuple[int, dict[str, str]]]:
    """The rows below the header, each with its line. The header tells the separator."""
    for separator in separators.USUAL:
        numbered = zip(*separators.split(lines, separator), strict=True)
        rows = [(line, cells) for cells, line in numbered if any(cells) and not cells[0].startswith(("#", "```"))]
        for place, (_, header) in enumerate(rows):
            if {"name", "address"} <= (columns := _columns(header)).keys():
                if not (below := [row for row in rows[place + 1 :] if row[1] != header]):
                    raise ValueError("it lists no site. Write one per line, below the header.")
                return [(line, {c: "".join(cells[i : i + 1]) for c, i in columns.items()}) for line, cells in below]
    raise ValueError("no line names the columns. Start with the line name,address,certificate.")


def _columns(cells: list[str]) -> dict[str, int]:
    keys = [spelling.letters(cell) for cell in cells]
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
