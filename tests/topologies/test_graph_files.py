import gzip
import json
import pickle
import re
from pathlib import Path

import networkx as nx
import numpy as np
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
        (tmp_path / name).unlink(missing_ok=True)  # much quicker than overwriting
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
        ("0 1 1 0\n1 0 1 1\n1 1 0 1\n", "matrix"),
        ("<graphml><graph>", "Cannot read"),
        ("graph [ node [", "Cannot read"),
    ],
)
def test_refusals(read, text, message):
    with pytest.raises(ValueError, match=message):
        tg.Network(read(text))


RING = nx.cycle_graph(5)
RING_MATRIX = "0,1,0,0,1\n1,0,1,0,0\n0,1,0,1,0\n0,0,1,0,1\n1,0,0,1,0\n"
RING_EDGES = "0,1\n1,2\n2,3\n3,4\n4,0\n"
GML_NODES = "".join(f'node [ id {i} label "key 0 graph [" ]\n' for i in RING)
RINGS = {
    "title over a header": "Our offices\nfrom,to\n" + RING_EDGES,
    "title over a matrix": "Our offices\n" + RING_MATRIX,
    "count over a matrix": "5\n" + RING_MATRIX,
    "counts of nodes and edges": "5,5\n" + RING_EDGES,
    "arrows": RING_EDGES.replace(",", " -> "),
    "truth values": RING_MATRIX.replace("0", "FALSE").replace("1", "TRUE"),
    "rows in another order": ",0,1,2,3,4\n4,1,0,0,1,0\n3,0,0,1,0,1\n2,0,1,0,1,0\n1,1,0,1,0,0\n0,0,1,0,0,1\n",
    "crosses": "node,4,3,2,1,0\n4,,x,,,x\n3,x,,x,,\n2,,x,,x,\n1,,,x,,x\n0,x,,,x,\n",
    "two index columns": ",index,0,1\n0,7,0,1\n1,8,1,2\n2,9,2,3\n3,10,3,4\n4,11,4,0\n",
    "neighbours under a header": "node,left,right\n0,4,1\n1,0,2\n2,1,3\n3,2,4\n4,3,0\n",
    "parallel edges with one key": f"graph [\n{GML_NODES}"
    + "".join(f"edge [ source {u} target {v} key 0 ]\n" for u, v in [*RING.edges, (1, 0)])
    + "]",
    "json lines": "".join(f'{{"from": {u}, "to": {v}}}\n' for u, v in RING.edges),
    "json with pairs": '{"nodes": 5, "edges": [[0, 1], [1, 2], [2, 3], [3, 4], [4, 0]]}',
    "json with a matrix": f'{{"name": "ring", "W": {nx.to_numpy_array(RING).tolist()}}}',
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", RINGS)
def test_rings_that_people_write(read, name):
    assert nx.utils.graphs_equal(read(RINGS[name]), RING)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("text", "edges"),
    [
        ("0 1\n1 2\n", "01 12"),
        ("0 1\n1 0\n", "01"),
        ("0 1 0\n1 0 1\n0 1 0\n", "01 12"),
        ("0 1 1\n1 2 1\n2 0 1\n", "01 02 12"),
        ("0 1 1\n1 2 3\n2 3 2\n", "01 12 23"),
        ("0,1,5\n1,2,5\n", "01 12"),
        ("1,2,1\n2,3,1\n3,4,1\n", "12 23 34"),
        ("0,0,1\n1,0,2\n2,1,2\n", "01 02 12"),
        ("0,1,2\n1,1,0\n2,0,3\n", "01 03 12"),
        (",0,1\n0,0,1\n1,1,2\n", "01 12"),
        ("4\n0,1,5,8\n0,2,2,6\n0,3,3,2\n", "01 02 03"),
        ("3\n1 2\n2 3\n", "12 23"),
        ("0 1\n1 2\n2\n", "01 12"),
        ("1/2 1/2 0\n1/2 0 1/2\n0 1/2 1/2\n", "01 12"),
        ("False,True,False\nTrue,False,True\nFalse,True,False\n", "01 12"),
        (" source target\n0 0 1\n1 0 2\n2 2 3\n", "01 02 23"),
        ("0,1\na,b\nb,c\n", "ab bc"),
        (",A,B,C\na,0,1,0\nb,1,0,1\nc,0,1,0\n", "ab bc"),
        ("0,u,v\n1,v,w\n", "uv vw"),
        ("*Vertices 3\n*Arcs\n*Edges\n1 2\n2 3\n", "12 23"),
    ],
)
def test_small_files_that_resemble_another_format(read, text, edges):
    assert sorted("".join(sorted(map(str, edge))) for edge in read(text).edges) == edges.split()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (RING_MATRIX.replace("1", "0.5"), "weights are not used"),
        ("0 1 1\n0 0 1\n0 0 0\n", "one triangle"),
        ("0,1\n1,2\n2,3\n3,1\n", "numbers the columns.*header=true"),
        ("4 5\n1 2\n2 3\n3 4\n4 1\n1 3\n", "counts the nodes.*header=true"),
        ("0 1 2\n1 2 3\n2 3 4\n3 4 0\n4 0 1\n", "format=adjlist"),
        ("a,b,1\na,c,0\nb,c,1\n", "every pair"),
        ("LEEDS,Turin\nTurin,Leeds\n", "'LEEDS' and 'Leeds'"),
        ("St. Gallen,Bern\nBern,St Gallen\n", "'St. Gallen' and 'St Gallen'"),
        ("node-1,Zürich\nZürich,node_01\nnode_01,Zurich\n", "'node-1' and 'node_01', 'Zürich' and 'Zurich'"),
    ],
)
def test_doubts_are_voiced(read, recwarn, text, message):
    read(text)
    assert any(re.search(message, str(warning.message)) for warning in recwarn)


@pytest.mark.filterwarnings("error")
def test_numbers_in_labels_are_not_run_together(read):
    assert len(read("10.0.1.11 10.0.11.1\n10.0.11.1 10.0.111\n")) == 3


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,1,2\n1,2,3\n2,3,4\n", r"index column.*columns=\[2,3\]"),
        ("0 1 4\n1 2\n2 3\n3 4\n", "format=adjlist"),
        ("New York Boston {}\nBoston Oslo {}\n", "names have spaces"),
        ("node 0 node 1\nnode 0 node 2\n", "names have spaces"),
        ("#\n# GMT Thu Jan  1 00:00:00 2026\n#\nNew York Oslo\nOslo\n", "names have spaces"),
        ("5 5\n2 5\n1 3\n2 4\n3 5\n4 1\n", "neighbours of a node"),
        ("0 1 0\n0 0 1\n1 0 0\n", "symmetrize=true"),
        (RING_MATRIX.replace("1,0,0,1,0", "1,0,O,1,0"), "line 5 of the matrix has 'O'"),
        (",a,b,c\na,0,1,1\nb,1,0,1\nc,1,1,0\nTotal,2,2,2\n", "looks like a matrix"),
        ("a,b\0\nb,c\n", "control characters"),
        (RING_MATRIX.replace("0,1,0,1,0", "0,1,0"), "line 3 of the matrix has an empty cell"),
        (",a,b,c,d\na,0,1,0,1\nb,1,0,1,0\nc,0,1,0,1\ne,1,0,1,0\n", "row 'e' but no such column"),
        ("source,1,2,3,4\n0,1,0,0,1\n1,0,1,0,0\n2,0,0,1,0\n3,0,0,0,1\n", "row '0' but no such column"),
        ("%%MatrixMarket matrix coordinate pattern symmetric\n4 4 2\n2 1\n4 2\n", "node 3 is cut off"),
        ("%%MatrixMarket matrix coordinate pattern general\n999999999 999999999 1\n2 1\n", "disconnected"),
        ('{"nodes": [{"id": "a"}], "links": [{"source": "a", "target": "b"}]}', "does not list: b"),
        ('{"nodes": [{"id": 0}', "not valid JSON"),
        ('{"rounds": 3}', "not a graph"),
        ("strict graph {\n graph [name=x];\n0 -- 1;\n}", "DOT"),
        ("p edge 2 1\ne 1 2\n", "DIMACS"),
        ("1 a\n2 b\n#\n1 2\n", "TGF"),
        ("0:\n- 1\n1:\n- 0\n", "YAML"),
        ("\n".join(nx.generate_network_text(RING)), "drawing"),
        (repr(nx.to_numpy_array(RING)), "piece of a list"),
        pytest.param("x" * 5000, "holds only", id="long cell"),
        pytest.param("graph [ " + "! " * 5000, "damaged", id="long line"),
    ],
)
def test_other_formats_and_damage_are_refused_briefly(read, tmp_path, text, message):
    with pytest.raises(ValueError, match=message) as caught:
        tg.Network(read(text))
    assert len(str(caught.value).replace(str(tmp_path), "")) < 400


@pytest.mark.parametrize(
    ("save", "message"),
    [
        (lambda file: pickle.dump(RING, file), "a pickle"),
        (lambda file: np.save(file, np.array([{}])), "Python objects"),
        (lambda file: np.save(file, np.zeros((2, 3, 3))), "shape"),
        (lambda file: np.savez(file, a=np.eye(2), b=np.eye(2)), "arrays a, b"),
        (lambda file: file.write(gzip.compress(RING_EDGES.encode())[:-9]), "damaged"),
    ],
)
def test_binary_files_that_are_refused(tmp_path, save, message):
    with (tmp_path / "graph").open("wb") as file:
        save(file)
    with pytest.raises(ValueError, match=message):
        tg.topologies.file(tmp_path / "graph")


@pytest.mark.filterwarnings("ignore")
def test_settings_settle_what_is_ambiguous(read):
    text = "0,1,2\n1,2,3\n2,3,4\n"
    assert set(read(text, columns=[1, 2]).edges) == {(0, 1), (1, 2), (2, 3)}
    assert set(read(text, columns=[2, 3]).edges) == {(1, 2), (2, 3), (3, 4)}
    assert set(read(",0,1\n,1,2\n", columns=[2, 3]).edges) == {(0, 1), (1, 2)}
    assert set(read(text, format="adjlist").edges) == {(0, 1), (0, 2), (1, 2), (1, 3), (2, 3), (2, 4)}
    assert set(read(text, format="matrix").edges) == {(0, 1), (0, 2), (1, 2)}
    assert set(read(RING_MATRIX, format="edgelist").edges) == {(0, 1)}
    assert set(read("cable,West,East\n7,a,b\n8,b,c\n", columns=["west", "East"]).edges) == {("a", "b"), ("b", "c")}
    assert len(read(nx.to_graph6_bytes(RING, header=False).decode(), format="graph6")) == 5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"format": "edges"}, "must be one of edgelist"),
        ({"format": "matrix"}, "5 rows of up to 2 cells"),
        ({"format": "gml"}, "Cannot read"),
        ({"columns": [0, 1]}, "counted from 1"),
        ({"columns": "ab"}, "two names"),
        ({"columns": [1, 3]}, "no column 3"),
        ({"columns": [1, 1]}, "twice"),
        ({"columns": [1, 2], "format": "matrix"}, "Leave one out"),
        ({"encoding": "klingon"}, "no text encoding"),
    ],
)
def test_wrong_settings(read, options, message):
    with pytest.raises(ValueError, match=message):
        read(RING_EDGES, **options)


def test_the_command_line_passes_the_settings_on(cli):
    Path("graph.csv").write_text("0,1,2\n1,2,3\n2,3,4\n")
    line = "average topology=file topology.path=graph.csv byzantine=0 rounds=1"
    assert "index column" in cli(line, fails=True).err
    cli(f"{line} topology.format=edgelist topology.columns=[2,3]")


SITES = nx.cycle_graph(["Deal", "Ayr", "Fife", "St Ives", "Elgin", "Bray"])
VERTICES = "".join(f'{i} "{name}" 0.1 0.2 box\n' for i, name in enumerate(SITES, 1))
LINKS = lines(",", SITES.edges)


def numbered(key, prefix=""):
    graph = nx.convert_node_labels_to_integers(SITES, label_attribute=key)
    return nx.relabel_nodes(graph, lambda node: f"{prefix}{node}")


def distances(mark, diagonal=0):
    frame = (nx.to_pandas_adjacency(SITES) * np.add.outer(range(6), range(6))).replace(0, mark)
    return frame.mask(np.eye(6, dtype=bool), diagonal)


NAMED = {
    "GraphML with labels": "\n".join(nx.generate_graphml(numbered("label", "n"))),
    "GraphML of igraph": "\n".join(nx.generate_graphml(numbered("name", "n"))),
    "GML with names": "\n".join(nx.generate_gml(numbered("name"))),
    "JSON with labels": json.dumps(nx.node_link_data(numbered("Label"), edges="links")),
    "Pajek's edge lists": f"*Vertices 6\n{VERTICES}*Edgeslist\n1 2 6\n3 2 4\n5 4 6\n",
    "Pajek's arc lists": f"*Vertices 6\n{VERTICES}*Arcslist\n1 2 6\n2 1 3\n3 2 4\n4 3 5\n5 4 6\n6 5 1\n",
    "a Pajek project": f"*Network a\n*Vertices 6\n{VERTICES}*Arcs :1 'a'\n1 2 1\n2 1\n*Edges\n2 3\n3 4\n*Edgeslist\n"
    "5 4 6\n6 1\n*Partition b\n*Vertices 6\n1\n1\n1\n2\n2\n2\n",
    "Pajek's two modes": "*Vertices 6 3\n1 Deal\n2 Fife\n3 Elgin\n4 Ayr\n5 'St Ives'\n6 Bray\n"
    "*Matrix\n1 0 1\n1 1 0\n0 1 1",
    "labels in the last column": nx.to_pandas_adjacency(SITES).reset_index(names="").iloc[:, ::-1].to_csv(index=False),
    "a code fence": f"```csv\n{LINKS}```\n",
} | {
    header: f"{header}\n{LINKS}"
    for header in ("site_a,site_b", "Site 1,Site 2", "fromCity,toCity", "src_host,dst_host", "bank A,bank B")
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", NAMED)
def test_sites_keep_their_names_and_links(read, name):
    assert nx.utils.graphs_equal(read(NAMED[name]), SITES)


def test_labels_replace_only_ids_that_are_no_names(read):
    described = SITES.copy()
    nx.set_node_attributes(described, {site: f"{site} hospital" for site in SITES}, "label")
    assert nx.utils.graphs_equal(read("\n".join(nx.generate_graphml(described))), SITES)
    with pytest.warns(UserWarning, match="not every node has a label of its own"):
        assert "n0" in read(NAMED["GraphML with labels"].replace("Fife", "Ayr"))


def test_a_pair_of_nodes_is_not_taken_for_a_header(read):
    assert read("site_a,site_b\nsite_b,site_c\n").number_of_edges() == 2
    assert read("site_a,site_b\nsite_1,site_2\nsite_2,site_3\n").number_of_edges() == 2
    with pytest.raises(ValueError, match="shares no node"):
        read("site_a,site_b\nsite_c,site_d\nsite_d,site_e\n")


@pytest.mark.parametrize(("mark", "diagonal"), [(-1, 0), (-1, -1), (-999, 0), (9999, 0), (1e300, 0)])
def test_a_mark_for_no_link(read, recwarn, mark, diagonal):
    assert nx.utils.graphs_equal(read(distances(mark, diagonal).to_csv()), SITES)
    assert f"{mark:g} in the matrix is taken to mean no link" in str(recwarn[0].message)


def test_other_negative_entries_are_links(read, recwarn):
    assert read("0.5 0.6 -0.1\n0.6 0.1 0.3\n-0.1 0.3 0.8\n").number_of_edges() == 3
    assert "negative entries are edges too" in str(recwarn[0].message)
