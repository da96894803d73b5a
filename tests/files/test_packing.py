"""Tables and graphs in every packing, and damage to each."""

import bz2
import gzip
import io
import lzma
import tarfile
import zipfile

import numpy as np
import pandas as pd
import pytest

import torchgossip as tg
from torchgossip.files import packing
from torchgossip.topologies.readers import _file

TABLE = pd.DataFrame({"x": np.random.default_rng(0).random(300).round(6), "y": [*"ab"] * 150})
CSV = TABLE.to_csv(index=False).encode()


def zipped(*members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(file := io.BytesIO(), "w", method) as archive:
        for name, data in members:
            archive.writestr(name, data)
    return file.getvalue()


def tarred(*members, form=tarfile.PAX_FORMAT):
    with tarfile.open(fileobj=(file := io.BytesIO()), mode="w", format=form) as archive:
        for name, data in members:
            member = tarfile.TarInfo(name)
            member.size = len(data)
            archive.addfile(member, io.BytesIO(data))
    return file.getvalue()


def with_field(archive, offset, value):
    """A zip with another byte at that place of its directory's entry."""
    at = archive.rindex(b"PK\x01\x02") + offset
    return archive[:at] + bytes([value]) + archive[at + 1 :]


def garbled(data, at):
    return data[:at] + bytes(byte ^ 0x55 for byte in data[at : at + 4]) + data[at + 4 :]


PACKINGS = {
    "gzip": gzip.compress,
    "gzip twice": lambda data: gzip.compress(gzip.compress(data)),
    "bzip2": lambda data: bz2.compress(data, 1),
    "xz": lambda data: lzma.compress(data, preset=0),
    "zip from macOS": lambda data: zipped(("a/", b""), ("a/b", data), ("a/.DS_Store", b"1"), ("__MACOSX/b", b"1")),
    "tar": lambda data: tarred(("a/._b", b"1"), ("a/b", data)),
    "GNU tar.gz": lambda data: gzip.compress(tarred(("b", data), form=tarfile.GNU_FORMAT)),
}


@pytest.mark.parametrize("pack", PACKINGS.values(), ids=PACKINGS)
def test_every_format_in_every_packing(tmp_path, pack):
    path, expected = tmp_path / "file", tg.data.table(TABLE[:20], "y")[0].tensors[0]
    TABLE[:20].to_excel(book := io.BytesIO())
    for content in (TABLE[:20].to_csv().encode(), TABLE[:20].to_parquet(), book.getvalue()):
        path.write_bytes(pack(content))
        assert tg.data.table(path, "y")[0].tensors[0].equal(expected)
    path.write_bytes(pack(b"0 1\n1 2\n"))
    assert list(tg.topologies.file(path).edges) == [(0, 1), (1, 2)]


REFUSED = {
    "password": with_field(zipped(("a", CSV)), 8, 1),
    "Deflate64": with_field(zipped(("a", CSV)), 10, 9),
    r"archive of 2 files \(a, b\)": tarred(("a", CSV), ("b", CSV)),
    "archive of 0 files": zipped(),
    "Zstandard.*Unpack it": b"\x28\xb5\x2f\xfd" + bytes(20),
    "damaged.*CRC": garbled(gzip.compress(CSV, 0), 600),
    "damaged.*(CRC|error)": garbled(gzip.compress(CSV), 600),
    "damaged.*BadGzipFile": gzip.compress(tarred(("a", CSV)), 0).replace(CSV[100:140], b"1" * 40),
    "damaged.*Invalid data": garbled(bz2.compress(CSV), 600),
    "damaged.*LZMA": garbled(lzma.compress(CSV, preset=0), 600),
    "damaged.*BadZipFile": garbled(zipped(("a", CSV), method=zipfile.ZIP_STORED), 600),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("message", REFUSED)
@pytest.mark.parametrize("read", [lambda path: tg.data.table(path, "y"), tg.topologies.file], ids=["table", "graph"])
def test_a_refusal_names_the_file_and_the_cause(tmp_path, read, message):
    (tmp_path / "packed").write_bytes(REFUSED[message])
    with pytest.raises(ValueError, match=f"packed: .*{message}"):
        read(tmp_path / "packed")


@pytest.mark.parametrize("pack", [*PACKINGS.values(), lambda data: zipped(("a.npy", data))], ids=[*PACKINGS, "npz"])
def test_unpacking_a_graph_stops_at_the_limit(tmp_path, monkeypatch, pack):
    monkeypatch.setattr(_file, "_MOST_UNPACKED", 2**20)
    (tmp_path / "graph").write_bytes(packed := pack(bytes(2**20 + 2**16)))
    if len(packed) > 2**20:  # a plain tar packs nothing
        assert len(packing.read(tmp_path / "graph", 2**20)) == 2**20 + 2**16
        return
    with pytest.raises(ValueError, match="unpacks to more than 1 MiB"):
        tg.topologies.file(tmp_path / "graph")


def test_what_lies_beyond_the_limit_is_never_unpacked(tmp_path):
    (tmp_path / "graph").write_bytes(gzip.compress(bytes(2**22)) + b"\x1f\x8b damaged")
    with pytest.raises(ValueError, match="unpacks to more"):
        packing.read(tmp_path / "graph", 2**20)
