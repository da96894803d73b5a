"""Random graphs, written in every ordinary way, come back as they were."""

import bz2
import gzip
import io
import json
import random
import warnings

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

import torchgossip as tg

NAMES = ["Oslo", "Lyon", "Zürich", "Porto", "i", "j", "Graz", "Łódź", "Cork", "Bari", "Gent", "Riga", "Bonn", "Split"]


def graphs(seed, count):
    """The small and regular ones, whose files are the most ambiguous, and then random ones."""
    rng = random.Random(seed)
    yield from (make(n) for make in (nx.path_graph, nx.complete_graph) for n in (2, 3, 4, 5))
    yield from (nx.cycle_graph(4), nx.cycle_graph(5), nx.cycle_graph(6), nx.star_graph(2), nx.star_graph(3))
    for _ in range(count):
        size = rng.randint(3, rng.choice([5, len(NAMES)]))
        graph = nx.gnp_random_graph(size, rng.choice([0, 0.2, 0.7]), rng)
        graph.add_edges_from(nx.random_labeled_tree(size, seed=rng).edges)
        yield graph


def dense(graph):
    return nx.to_numpy_array(graph)


def mixing(graph):
    return np.eye(len(graph)) - nx.laplacian_matrix(graph).toarray() / (1 + max(dict(graph.degree).values()))


def weighted(graph):
    rng, graph = random.Random(len(graph.edges)), graph.copy()
    nx.set_edge_attributes(graph, {edge: rng.uniform(0.1, 9) for edge in graph.edges}, "weight")
    return graph


MATRICES = {
    "adjacency": dense,
    "integers": lambda graph: dense(graph).astype(int),
    "with_loops": lambda graph: dense(graph) + np.eye(len(graph)),
    "weighted": lambda graph: dense(weighted(graph)),
    "mixing": mixing,
    "row_stochastic": lambda graph: (dense(graph) + np.eye(len(graph))) / (dense(graph).sum(1, keepdims=True) + 1),
    "laplacian": lambda graph: nx.laplacian_matrix(graph).toarray(),
    "normalised_laplacian": lambda graph: nx.normalized_laplacian_matrix(graph).toarray(),
    "upper": lambda graph: np.triu(dense(graph)),
    "lower": lambda graph: np.tril(dense(graph)).astype(int),
}
MATRIX_WRITERS = {
    "savetxt": lambda a, path: np.savetxt(path, a),
    "savetxt_csv": lambda a, path: np.savetxt(path, a, "%.4g", ","),
    "npy": lambda a, path: np.save(path, a),
    "npz": lambda a, path: np.savez_compressed(path, a),
    "sparse_npz": lambda a, path: scipy.sparse.save_npz(path, scipy.sparse.csr_array(a)),
    "mtx": lambda a, path: scipy.io.mmwrite(path, scipy.sparse.coo_array(a)),
    "dense_mtx": lambda a, path: scipy.io.mmwrite(path, a),
    "frame": lambda a, path: pd.DataFrame(a).to_csv(path),
    "frame_no_index": lambda a, path: pd.DataFrame(a).to_csv(path, index=False),
    "frame_no_header": lambda a, path: pd.DataFrame(a).to_csv(path, header=False),
    "decimal_commas": lambda a, path: pd.DataFrame(a).to_csv(path, sep=";", decimal=","),
    "lists": lambda a, path: path.write(json.dumps(a.tolist()).encode()),
    "frame_json": lambda a, path: pd.DataFrame(a).to_json(path),
}


def as_json(convert):
    return lambda graph, file: file.write(json.dumps(convert(graph)).encode())


def as_lines(generate):
    return lambda graph, file: file.write("\n".join(generate(graph)).encode())


WRITERS = {
    "edgelist": nx.write_edgelist,
    "bare_edgelist": lambda graph, file: nx.write_edgelist(graph, file, data=False),
    "comma_edgelist": lambda graph, file: nx.write_edgelist(weighted(graph), file, delimiter=","),
    "weighted_edgelist": lambda graph, file: nx.write_weighted_edgelist(weighted(graph), file),
    "adjlist": nx.write_adjlist,
    "comma_adjlist": lambda graph, file: nx.write_adjlist(graph, file, delimiter=","),
    "bare_adjlist": as_lines(nx.generate_adjlist),
    "full_adjlist": as_lines(lambda graph: nx.generate_adjlist(graph.to_directed())),
    "colons": as_lines(lambda graph: (f"{node}: {list(graph[node])}" for node in graph)),
    "multiline_adjlist": lambda graph, file: nx.write_multiline_adjlist(weighted(graph), file),
    "gml": nx.write_gml,
    "graphml": nx.write_graphml,
    "gexf": nx.write_gexf,
    "pajek": nx.write_pajek,
    "node_link": as_json(lambda graph: nx.node_link_data(graph, edges="edges")),
    "node_link_links": as_json(lambda graph: nx.node_link_data(nx.MultiGraph(graph), edges="links")),
    "adjacency_data": as_json(nx.adjacency_data),
    "cytoscape": as_json(nx.cytoscape_data),
    "dict_of_lists": as_json(nx.to_dict_of_lists),
    "dict_of_dicts": as_json(lambda graph: nx.to_dict_of_dicts(weighted(graph))),
    "pairs": as_json(lambda graph: list(graph.edges)),
    "triples": as_json(lambda graph: list(graph.edges(data=True))),
    "printed": as_lines(lambda graph: [str(graph.edges)]),
    "edge_frame": lambda graph, file: nx.to_pandas_edgelist(weighted(graph)).to_csv(file),
    "unnamed_edge_frame": lambda graph, file: pd.DataFrame(list(graph.edges)).to_csv(file),
    "edge_records": lambda graph, file: nx.to_pandas_edgelist(graph).to_json(file, orient="records"),
    "edge_columns": lambda graph, file: nx.to_pandas_edgelist(graph).to_json(file),
    "edge_array": lambda graph, file: np.save(file, np.array(graph.edges)),
    "labelled": lambda graph, file: nx.to_pandas_adjacency(graph).to_csv(file),
    "labelled_corner": lambda graph, file: nx.to_pandas_adjacency(graph, dtype=bool).to_csv(file, index_label="node"),
    "labelled_blanks": lambda graph, file: nx.to_pandas_adjacency(graph, nonedge=np.nan).to_csv(file, sep="\t"),
    "labelled_as_in_r": lambda graph, file: nx.to_pandas_adjacency(graph).to_csv(file, sep=" ", index_label=False),
    "labelled_split": lambda graph, file: nx.to_pandas_adjacency(graph).to_json(file, orient="split"),
}
NUMBERED_WRITERS = {
    "graph6": nx.write_graph6,
    "sparse6": nx.write_sparse6,
    "savetxt_edges": lambda graph, file: np.savetxt(file, np.array(graph.edges)),
    "edge_index": lambda graph, file: np.save(file, np.array(graph.to_directed().edges).T),
}

COMMON = ["adjlist", "multiline_adjlist", "graphml", "gexf", "pajek", "node_link", "adjacency_data", "cytoscape"]
WITH_TUPLES = [*COMMON, "edgelist", "pairs", "edge_frame", "labelled"]
WITH_ISOLATED_NODES = [*COMMON, "bare_adjlist", "full_adjlist", "gml", "dict_of_lists", "labelled", "labelled_blanks"]


@pytest.fixture
def round_trip(tmp_path):
    """The file's name gives nothing away, and a share of the files is compressed."""
    rng, path = random.Random(0), tmp_path / "graph"

    def round_trip(write, value):
        write(value, file := io.BytesIO())
        path.unlink(missing_ok=True)  # much quicker than overwriting
        path.write_bytes(rng.choice([bytes, bytes, gzip.compress, bz2.compress])(file.getvalue()))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return tg.topologies.file(path)

    return round_trip


def assert_same(found, graph):
    assert set(found) == set(graph), graph.edges
    assert set(map(frozenset, found.edges)) == set(map(frozenset, graph.edges))


@pytest.mark.parametrize("name", WRITERS)
def test_labelled_graphs(round_trip, name):
    rng = random.Random(name)
    for graph in graphs(name, 12):
        names = rng.choice([NAMES, range(1, 15), range(0, 99, 7)])
        for each in (graph, nx.relabel_nodes(graph, dict(zip(graph, rng.sample(names, len(graph)), strict=True)))):
            assert_same(round_trip(WRITERS[name], each), each)


@pytest.mark.parametrize("name", NUMBERED_WRITERS)
def test_numbered_graphs(round_trip, name):
    for graph in graphs(name, 12):
        assert_same(round_trip(NUMBERED_WRITERS[name], graph), graph)


@pytest.mark.slow
@pytest.mark.parametrize("writer", MATRIX_WRITERS)
def test_matrices(round_trip, writer):
    for kind, matrix in MATRICES.items():
        for graph in graphs(writer + kind, 3):
            found = round_trip(MATRIX_WRITERS[writer], matrix(graph))
            assert_same(found, nx.relabel_nodes(graph, lambda node: node + writer.endswith("mtx")))


@pytest.mark.parametrize("name", WITH_TUPLES)
def test_nodes_that_are_tuples(round_trip, name):
    grid = nx.grid_2d_graph(2, 3)
    named = nx.relabel_nodes(grid, str)
    assert_same(round_trip(WRITERS[name], named if name == "labelled" else grid), named)


@pytest.mark.parametrize("name", WITH_ISOLATED_NODES)
@pytest.mark.parametrize("alone", [0, 2, 4])
def test_an_isolated_node_is_kept_and_named(round_trip, name, alone):
    graph = nx.empty_graph(5)
    nx.add_cycle(graph, [node for node in graph if node != alone])
    with pytest.raises(ValueError, match=f"disconnected.*node {alone} is cut off"):
        tg.Network(round_trip(WRITERS[name], graph))


def test_trees(round_trip):
    tree = nx.random_labeled_tree(9, seed=0)
    assert_same(round_trip(as_json(lambda graph: nx.tree_data(nx.bfs_tree(graph, 0), 0)), tree), tree)


def test_an_index_column_is_dropped_or_asked_about(round_trip):
    asked = 0
    for graph in (graph for graph in graphs(0, 40) if len(graph) > 2):  # one line says too little
        for each in (graph, nx.relabel_nodes(graph, lambda i: i + 1), nx.relabel_nodes(graph, NAMES.__getitem__)):
            try:
                found = round_trip(lambda graph, file: pd.DataFrame(list(graph.edges)).to_csv(file, header=False), each)
            except ValueError as error:
                assert "index column" in str(error) and "topology.columns=[2,3]" in str(error)
                asked += 1
            else:
                assert_same(found, each)
    assert asked < 40
