"""A list of sites is as tolerant as a table, and never takes a certificate that it was not given."""

import gzip
import io
import shutil

import pandas as pd
import pytest

from torchgossip.peers.identity.keys import Certificate, make_key
from torchgossip.peers.identity.roster import Site
from torchgossip.peers.sites import read_sites

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

LIST = pd.DataFrame(
    {
        "name": ["Zürich", "1.0"],
        "address": ["zurich.example.org:7400", "[2001:db8::1]:7401"],
        "certificate": ["new/a.crt", "new/b.crt"],
    }
)
CSV = LIST.to_csv(index=False)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Older certificates lie where they would be found by default."""
    folder = tmp_path_factory.mktemp("sites")
    for name in ("Zürich", "1.0", "new/a", "new/b"):
        (folder / f"{name}.crt").write_text(make_key(folder / f"{name}.key").pem)
    for name in "ab":
        shutil.copy(folder / f"new/{name}.crt", folder / f"new/{name}.txt")
    return folder


def read(folder, content):
    content = content.to_csv(index=False) if isinstance(content, pd.DataFrame) else content
    (folder / "sites").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_sites(folder / "sites")


def expected(folder):
    return [Site(name, address, Certificate.read(folder / file)) for name, address, file in LIST.to_numpy()]


def workbook():
    with pd.ExcelWriter(file := io.BytesIO()) as book:
        pd.DataFrame({"note": ["See the next sheet"]}).to_excel(book, sheet_name="notes")
        LIST.to_excel(book, sheet_name="sites", startrow=2, startcol=1)
    return file.getvalue()


HOSTS = LIST.drop(columns="address").assign(Host=["zurich.example.org", "2001:db8::1"])
SAVED = {
    "certificate path": CSV.replace("certificate", "Certificate path"),
    "an unheard-of title": CSV.replace("certificate", "Datei"),
    "files without the suffix": CSV.replace("certificate", "Renewed certificate").replace(".crt", ".txt"),
    "a column about certificates": LIST.assign(**{"certificate expires": "2030-01-01"}),
    "host and port": HOSTS.assign(Port=[7400.0, 7401.0]),
    "a street beside the host": HOSTS.assign(port=[7400, 7401], address=["1 Quay Street", "2 Mill Lane"]),
    "the port twice": LIST.assign(port=[7400, 7401]),
    "longer titles": CSV.replace("name,address", "Site name,IP address (with port)"),
    "a commented header": "# " + CSV,
    "Excel's hint": "sep=~\n" + CSV.replace(",", "~"),
    "Markdown": "```\n" + CSV.replace(",", " | ").replace("\n", "\n--- | --- | ---\n", 1) + "```\n",
    "gzip": gzip.compress(CSV.encode("utf-16")),
    "xlsx": workbook(),
    "Parquet": LIST.set_index("name").to_parquet(),
}


@pytest.mark.parametrize("form", SAVED)
def test_it_equals_the_plain_list(folder, form):
    assert read(folder, SAVED[form]) == expected(folder)


def test_a_certificate_may_be_pasted_in(folder):
    assert read(folder, LIST.assign(certificate=[site.certificate.pem for site in expected(folder)])) == expected(
        folder
    )


@pytest.mark.parametrize(
    ("content", "message"), [(CSV.encode("cp1252"), "--encoding"), (CSV + "Source: our board\n", "Line 4 .* no site")]
)
def test_it_equals_the_plain_list_with_a_warning(folder, content, message):
    with pytest.warns(UserWarning, match=message):
        assert read(folder, content) == expected(folder)


def test_sizes_and_sites_that_only_dial_out(folder):
    found = read(folder, LIST.assign(address=[LIST.address[0], "-"], Rows=["5,000", "20.0"]))
    assert [(site.address, site.size) for site in found] == [(LIST.address[0], 5000), (None, 20)]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (LIST.assign(old=["Zürich.crt", "1.0.crt"]), "'certificate', 'old' could each hold the certificates"),
        (LIST.assign(port=7400), "line 3: .* has a port, and the column of ports says 7400"),
        (LIST.assign(size=[20, 2.5]), "line 3: '2.5' is no size"),
        (LIST[:0], "lists no site"),
        (gzip.compress(CSV.encode())[:-9], "damaged"),
    ],
    ids=range(5),
)
def test_refusals_of_a_list(folder, content, message):
    with pytest.raises(ValueError, match=f"Cannot read the sites in .*{message}"):
        read(folder, content)
