import networkx as nx
import pytest

import torchgossip as tg

EDGES = [(0, 1), (1, 2), (2, 10), (0, 10), (0, 2)]
GRAPH = nx.Graph(EDGES)


def lines(separator, edges=EDGES):
    return "".join(f"{i}{separator}{j}\n" for i, j in edges)


TEXTS = {
    "spaces.txt": lines("  "),
    "tabs.tsv": lines("\t"),
    "commas.csv": lines(", "),
    "semicolons.csv": lines(";"),
    "comments.txt": "# made by hand\n\n% and checked\n" + lines(" ").replace("1 2", "1 2 # a bridge"),
    "header.csv": "source,target\n" + lines(","),
    "odd_header.txt": "left right\n" + lines(" "),
    "both_ways.txt": lines(" ") + lines(" ", [(j, i) for i, j in EDGES]),
    "count.edges": "4\n" + lines(" "),
    "savetxt.txt": "".join(f"{i:.18e} {j:.18e}\n" for i, j in EDGES),
    "spreadsheet.csv": "".join(f"{i:.1E},{j}\n" for i, j in EDGES),
    "wide_digits.csv": lines(",").replace("0", "０", 2),
    "networkx.txt": "\n".join(nx.generate_edgelist(GRAPH)),
    "graph.graphml": '<?xml version="1.0" encoding="utf-8"?>\n' + "\n".join(nx.generate_graphml(GRAPH)),
    "graph.gml": "\n".join(nx.generate_gml(GRAPH)),
    "both_ways.gml": "\n".join(nx.generate_gml(GRAPH.to_directed())),
}


@pytest.fixture
def read(tmp_path):
    def read(text, name="graph.csv", saved_as="utf-8", **options):
        (tmp_path / name).write_bytes(text.encode(saved_as))
        return tg.topologies.file(tmp_path / name, **options)

    return read


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", TEXTS)
def test_every_spelling_gives_the_same_graph(read, name):
    for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"):
        for ending in ("\n", "\r\n"):
            graph = read(TEXTS[name].replace("\n", ending), name, encoding)
            assert nx.utils.graphs_equal(graph, GRAPH), (encoding, ending)


def test_names_as_labels(read):
    graph = read('from,to\nZürich,New York\n"Paris, TX",Zürich\n')
    assert tg.Network(graph).nodes == ["New York", "Paris, TX", "Zürich"]
    assert graph.degree("Zürich") == 2


def test_a_word_among_numbers_is_pointed_out(read):
    with pytest.warns(UserWarning, match="line 3 has 'about 0'"):
        read("0,1\n1,2\nabout 0,2\n")


def test_ignored_columns_and_weights_are_named(read):
    with pytest.warns(UserWarning, match=r"column 1 \(cost\)"):
        assert set(read("cost,source,target\n7,0,1\n8,1,2\n").edges) == {(0, 1), (1, 2)}
    with pytest.warns(UserWarning, match="column 3"):
        read("0 1 0.5\n1 2 0.25\n")
    with pytest.warns(UserWarning, match="latency"):
        read("\n".join(nx.generate_graphml(nx.Graph([(0, 1, {"latency": 3})]))))


def test_directed_files_need_symmetrize(read):
    text = "\n".join(nx.generate_gml(nx.DiGraph(EDGES)))
    with pytest.raises(ValueError, match="symmetrize=true"):
        read(text)
    assert nx.utils.graphs_equal(read(text, symmetrize=True), GRAPH)


def test_another_encoding_must_be_named(read):
    with pytest.raises(ValueError, match="encoding=cp1252"):
        read("Zürich Bern\n", saved_as="cp1252")
    assert "Zürich" in read("Zürich Bern\n", saved_as="cp1252", encoding="cp1252")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no edge"),
        ("source,target\n", "no edge"),
        ("0 1\n2\n", "line 2"),
        ("0,1\n1,2\nNaN,2\n", "line 3 has 'NaN'"),
        ("0,1\n#N/A,2\n1,2\n", "line 2 has '#N/A'"),
        ('a,b\nb,"two\nlines",c\n', "line 2 has a quote"),
        ("5\n0 1\n1 2\n", "says 5 nodes"),
        ("0 1\n2 3\n3 4\n", "sizes 3, 2"),
        ("left right\na b\nb c\n", "header=true"),
        ("0 1 1 0\n1 0 1 1\n1 1 0 1\n0 1 1 0\n", "matrix"),
        ("<graphml><graph>", "Cannot read"),
        ("graph [ node [", "Cannot read"),
    ],
)
def test_refusals(read, text, message):
    with pytest.raises(ValueError, match=message):
        tg.Network(read(text))
