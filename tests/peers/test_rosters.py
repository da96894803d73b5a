"""Keys, rosters, files of sites, and the parsers of all that comes from other people."""

import os
import random
import stat
from dataclasses import replace
from pathlib import Path

import networkx as nx
import pytest
from peering import Vector

import torchgossip as tg
from torchgossip.peers.identity import keys
from torchgossip.peers.identity.roster import Roster, address_of, key_path
from torchgossip.peers.sites import read_sites

SITES = "name,address,certificate\nberlin,berlin.example.org:7400,berlin.crt\nZürich,[::1]:7401,\n007,192.0.2.7:7402,\n"


@pytest.fixture
def sites(cli):
    for name in ("berlin", "Zürich", "007"):
        cli("key", name)
    Path("sites.csv").write_text(SITES, encoding="utf-8")
    return Path("sites.csv")


@pytest.fixture(scope="module")
def text(tmp_path_factory):
    return tg.peers.create(nx.path_graph("abc"), tmp_path_factory.mktemp("net")).read_text()


@pytest.mark.parametrize("labels", [range(12), ["../up", 'say "no"', "a\\b", "東京", ".", "NA"], [(0, 1), "x", 2]])
def test_a_roster_keeps_the_simulator_s_rows(tmp_path, labels):
    graph = nx.cycle_graph(labels)
    path = tg.peers.create(graph, tmp_path / "net")
    roster, network = Roster.read(path), tg.Network(graph)
    assert roster.network().nodes == [str(label) for label in network.nodes]
    assert roster.network().edges.equal(network.edges)
    assert "PRIVATE" not in path.read_text(encoding="utf-8")
    for name in roster.sites:
        assert key_path(path, name).parent == path.parent
        assert os.name != "posix" or stat.S_IMODE(key_path(path, name).stat().st_mode) == 0o600
        assert "PRIVATE" not in repr(roster.key(name, key_path(path, name)))


def test_keys_are_never_replaced(cli):
    path = tg.peers.create(nx.path_graph(3), "net")
    before = {file: file.read_bytes() for file in path.parent.iterdir()}
    assert tg.peers.create(nx.path_graph(3), "net") == path
    with pytest.raises(ValueError, match="would be lost"):
        tg.peers.create(nx.cycle_graph(3), "net")
    assert "exists" in cli("key 0 --folder net", fails=True).err
    assert before == {file: file.read_bytes() for file in path.parent.iterdir()}


def test_a_key_must_be_private_and_the_node_s_own(tmp_path):
    roster = tg.peers.create(nx.path_graph("ab"), tmp_path)

    def refusal(key):
        with pytest.raises(ValueError) as raised:
            tg.Peer(Vector([1.0]), roster, "a", tg.rules.Plain(), key=key)
        return str(raised.value)

    keys.make_key(tmp_path / "new.key")
    assert "is that of b" in refusal(tmp_path / "b.key") and "not in the roster" in refusal(tmp_path / "new.key")
    assert refusal((tmp_path / "a.key").read_text()) == "key must be the path of the key's file, not what it holds."
    roster.chmod(0o600)
    assert "is not a key" in refusal(roster)
    (tmp_path / "a.key").chmod(0o640)
    assert "chmod 600" in refusal(None)


def test_the_roster_command(cli, sites):
    Path("links.txt").write_text("berlin Zürich\nZürich 007\n", encoding="utf-8")
    shown = cli("roster sites.csv --graph links.txt").out
    roster = Roster.read("roster.toml")
    assert [site.name for site in roster.neighbours("Zürich")] == ["007", "berlin"]
    assert roster.sites["Zürich"].address == "[::1]:7401"
    assert roster.key("007", Path("007.key")).fingerprint in shown
    assert cli("roster roster.toml").out in shown
    assert "--force" in cli("roster sites.csv", fails=True).err
    assert "would be lost" in cli("roster sites.csv --force --out berlin.key", fails=True).err
    cli("roster sites.csv --force")
    assert Roster.read(".").network().num_edges == 3
    for links, message in (("berlin Zürich\n", "lacks the sites 007"), ("berlim 007\n007 Zürich", "mean 'berlin'")):
        Path("links.txt").write_text(links, encoding="utf-8")
        assert message in cli("roster sites.csv --graph links.txt", fails=True).err


def test_sites_as_people_save_them(sites):
    expected = read_sites(sites)
    Path("berlin.crt").write_text("Here it is:\r\n\r\n  " + expected[0].certificate.pem.replace("\n", "\r\n  "))
    titled = "Our sites\n\n" + SITES.replace("name,address,certificate", " Site , Address ,Certificate,Notes") + ",,\n"
    for content in (SITES.replace(",", ";"), SITES.replace(",", "\t"), SITES.replace(",", "  "), titled):
        for encoding in ("utf-8-sig", "utf-16"):
            sites.write_text(content, encoding=encoding, newline="\r\n")
            assert read_sites(sites) == expected


@pytest.mark.slow
@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("berlin.crt", "berlin.key", "line 2: .* secret key"),
        ("berlin.crt", "007.crt", "berlin and 007 have the same key"),
        ("007", "paris", "line 4: There is no certificate at paris.crt"),
        (":7402", "", "line 4: '192.0.2.7' is not one machine's address"),
        ("name,", "who,", "no line names the columns"),
    ],
)
def test_mistakes_in_the_sites(cli, sites, old, new, message):
    sites.write_text(SITES.replace(old, new), encoding="utf-8")
    with pytest.raises(ValueError, match=message):
        Roster(read_sites(sites), [])


@pytest.mark.parametrize(
    "address",
    ["0.0.0.0:1", "[::]:1", "[::ffff:0.0.0.0]:1", "0:1", "0x0.0:1", "unix:1", "unix:/a", "a:0", "a:65536", ":1"],
)
def test_an_address_is_one_port_of_one_machine(address):
    with pytest.raises(ValueError, match="not one machine's address"):
        address_of(address)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format = 1", "format = 4", "Upgrade"),
        ('name = "c"', 'name = "c"\nsize = 5', "have a size, but not a, b"),
        ('name = "', 'size = 0\nname = "', "size of a must be"),
        ("address", "# address", "number 1 must have"),
        ('["a", "c"]', '["a"]', "c lists b as a neighbour, but b does not list c"),
        ('["a", "c"]', '["a", "c", "d"]', "b lists 'd' as a neighbour, but no node"),
        ('name = "c"', 'name = "a"', "same name"),
        ('name = "c"', "name = 3", "number 3 must have"),
        ('name = "c"', 'name = "\\u001b[2J"', "cannot name a node"),
        ("MII", "MIJ", "certificate of a cannot be used: it is damaged"),
        ("format = 1", "x = " + "[" * 5000, "not TOML"),
    ],
    ids=range(11),
)
def test_mistakes_in_a_roster(text, old, new, message):
    with pytest.raises(ValueError, match=message):
        Roster.parse(text.replace(old, new))


def test_a_roster_takes_the_new_format_only_for_sizes_or_a_site_without_an_address(text):
    (a, b, c), links = Roster.parse(text).sites.values(), [("a", "b"), ("b", "c")]
    assert "format = 1" in text
    sized = [replace(site, size=size) for size, site in enumerate((a, b, c), 1)]
    for sites in (sized, [replace(a, address=None), b, replace(c, address=None)]):
        written = Roster(sites, links).text()
        assert "format = 2" in written and list(Roster.parse(written).sites.values()) == sites
    with pytest.raises(ValueError, match="a and b are linked, but neither has an address"):
        Roster([replace(a, address=None), replace(b, address=None), c], links)


def test_a_certificate_cannot_claim_another_s_name(text, monkeypatch, tmp_path):
    """Two of one subject would make TLS turn the honest one away."""
    victim = Roster.parse(text).sites["a"].certificate
    with monkeypatch.context() as patch:
        patch.setattr(keys, "_fingerprint", lambda key: victim.fingerprint)
        forged = keys.make_key(tmp_path / "forged.key")
    with pytest.raises(ValueError, match="not made by"):
        keys.Certificate.parse(forged.pem)


def mutated(data, rng, pieces):
    for _ in range(rng.randint(1, 3)):
        start, other = rng.randrange(len(data) + 1), rng.randrange(len(data) + 1)
        new = rng.choice([b"", rng.randbytes(1), rng.choice(pieces), data[other : other + rng.randint(1, 60)]])
        data = data[:start] + new + data[start + rng.choice([0, 1, len(new), rng.randint(0, 40)]) :]
    return data


@pytest.mark.filterwarnings("ignore")
def test_a_fuzzed_roster_is_refused_or_whole(text, tmp_path):
    rng, read = random.Random(0), 0
    known = {site.certificate.fingerprint for site in Roster.parse(text).sites.values()}
    pieces = [
        b"\n",
        b'"',
        b"[[node]]\n",
        b"[node]\n",
        b"[]",
        b"{}",
        b"= 1\n",
        b"#",
        b"\\u0000",
        b"\nnode = [1]\n",
        b".",
    ]
    for _ in range(300):
        (tmp_path / "roster.toml").write_bytes(mutated(text.encode(), rng, pieces))
        try:
            roster = Roster.read(tmp_path)
        except ValueError as refusal:
            assert str(refusal).startswith("Cannot read the roster")
            continue
        assert {site.certificate.fingerprint for site in roster.sites.values()} <= known
        assert Roster.parse(roster.text()).sites == roster.sites
        read += 1
    assert read > 0


def test_fuzzed_sites_are_refused_or_read(sites):
    rng, known = random.Random(0), {site.certificate for site in read_sites(sites)}
    for _ in range(150):
        sites.write_bytes(mutated(SITES.encode(), rng, [b",", b'"', b"\n", b"\0", b"~", b"/", b"x" * 300]))
        try:
            assert {site.certificate for site in read_sites(sites)} <= known
        except ValueError as refusal:
            assert str(refusal).startswith("Cannot read the sites")
