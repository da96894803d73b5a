import networkx as nx
import numpy as np
import pytest
import reference
import torch
from samples import Problem, assert_close

import torchgossip as tg
from torchgossip import topologies

RANDOM = [
    lambda seed: topologies.erdos_renyi(20, 0.15, seed),
    lambda seed: topologies.random_regular(20, 3, seed),
    lambda seed: topologies.small_world(20, 2, 0.5, seed),
    lambda seed: topologies.random_geometric(20, 0.3, seed),
]


@pytest.mark.parametrize("b", [1, 3])
@pytest.mark.parametrize(
    ("graph", "delta", "second", "largest"),
    [
        (topologies.complete(10), 2 / 10, 10, 10),
        (topologies.two_worlds(64, 16), 1 / 16, 32, 58.2023),
        (topologies.two_worlds(26, 8), 1 / 8, 16, 24.9070),
        (topologies.ring(16), 4, 0.1522, 4),
    ],
)
def test_known_values(graph, delta, second, largest, b):
    network = tg.Network(graph, b)
    assert network.delta_inf == pytest.approx(b * delta)
    assert network.algebraic_connectivity == pytest.approx(second, abs=1e-4)
    assert network.largest_eigenvalue == pytest.approx(largest, abs=1e-4)


@pytest.mark.parametrize("seed", range(10))
def test_delta_matches_its_definition(seed):
    problem = Problem.draw(seed, p=0.3, most=3)
    delta = tg.Network(problem.graph, problem.counts).delta_inf
    assert delta == pytest.approx(reference.delta_inf(problem.graph, problem.counts))

    # Unit pushes never exceed it in any dimension, and aligned ones reach it.
    matrix = np.linalg.pinv(reference.incidence(problem.graph)) @ reference.byzantine_incidence(problem.counts)
    units = torch.nn.functional.normalize(problem.messages).numpy()
    assert np.linalg.norm(matrix @ units, axis=1).max() <= delta
    aligned = np.sign(matrix[np.abs(matrix).sum(1).argmax()])[:, None] * units[0]
    assert np.linalg.norm(matrix @ aligned, axis=1).max() == pytest.approx(delta)


def test_delta_of_exactly_one_is_not_tolerated():
    network = tg.Network(topologies.two_worlds(64, 16), 16)
    assert network.delta_inf >= 1
    assert network.tolerated_byzantine == 15
    with pytest.raises(ValueError, match="at most 15"):
        network.theorem_step_size()


def test_theorem_step_on_the_papers_graph():
    assert tg.Network(topologies.two_worlds(64, 16), 3).theorem_step_size() == pytest.approx(1.4e-5, rel=0.01)


def test_delta_is_refused_beyond_its_limit():
    with pytest.raises(ValueError, match=r"6,000 nodes.*LocalClipping"):
        tg.Gossip(tg.Network(topologies.ring(6_001), 1), tg.rules.GCR())


@pytest.mark.slow
@pytest.mark.parametrize("graph", [topologies.random_regular(600, 6), topologies.torus(20, 30), topologies.star(600)])
def test_sparse_spectrum_equals_the_dense_one(graph):
    network, laplacian = tg.Network(graph), nx.laplacian_matrix(graph, nodelist=range(600)).toarray()
    values, fiedler = np.linalg.eigvalsh(laplacian), network.fiedler_vector.numpy()
    assert network.algebraic_connectivity == pytest.approx(values[1], rel=1e-6)
    assert network.largest_eigenvalue == pytest.approx(values[-1], rel=1e-5)
    assert_close(laplacian @ fiedler, values[1] * fiedler, 1e-5)


def test_fiedler_vector_of_a_multiple_eigenvalue_ignores_insertion_order():
    backwards = nx.Graph(list(nx.cycle_graph(12).edges)[::-1])
    assert_close(tg.Network(backwards).fiedler_vector, tg.Network(topologies.ring(12)).fiedler_vector)


def test_rows_follow_sorted_labels_or_else_insertion():
    network = tg.Network(nx.Graph([("c", "a"), ("a", "b")]), {"c": 2})
    assert (network.nodes, network.byzantine.tolist()) == (["a", "b", "c"], [0, 0, 2])
    assert tg.Network(nx.Graph([("c", 1), (1, (2, 3))])).nodes == ["c", 1, (2, 3)]


def test_loops_repeats_and_weights_play_no_part():
    graph = nx.MultiGraph([(0, 1), (1, 0), (1, 1), (1, 2, {"weight": 9})])
    assert tg.Network(graph).largest_eigenvalue == pytest.approx(3)


@pytest.mark.parametrize("draw", RANDOM)
def test_random_graphs_are_seeded_and_connected(draw):
    assert all(nx.is_connected(draw(seed)) for seed in range(5))
    assert set(draw(1).edges) == set(draw(1).edges) != set(draw(2).edges)


@pytest.mark.parametrize(
    ("graph", "degrees"),
    [
        (topologies.two_worlds(10, 2), [6] * 10),
        (topologies.torus(3, 4), [4] * 12),
        (topologies.torus(2), [2] * 4),
        (topologies.ring(2), [1, 1]),
        (topologies.star(4), [3, 1, 1, 1]),
    ],
)
def test_degrees_and_the_mean(graph, degrees):
    network, x = tg.Network(graph), torch.randn(len(degrees), 3).double()
    assert network.degrees.tolist() == degrees
    assert_close(tg.average(x, tg.Gossip(network, tg.rules.Plain()), 200).x, x.mean(0).expand_as(x))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: tg.Network(nx.Graph([(0, 1), (2, 3), (3, 4)])), "sizes 3, 2"),
        (lambda: tg.Network(nx.DiGraph([(0, 1)])), "to_undirected"),
        (lambda: tg.Network(nx.Graph()), "no nodes"),
        (lambda: tg.Network([(0, 1)]), "networkx graph"),
        (lambda: tg.Network(topologies.ring(3), -1), "at least 0"),
        (lambda: tg.Network(topologies.ring(3), 1.5), "whole number"),
        (lambda: tg.Network(topologies.ring(3), [1, 2]), "2 entries for 3 nodes"),
        (lambda: tg.Network(topologies.ring(3), weights="metropolys"), "Did you mean 'metropolis'"),
        (lambda: topologies.two_worlds(7, 2), "even"),
        (lambda: topologies.two_worlds(8, 5), "at most 4"),
        (lambda: topologies.erdos_renyi(30, 0.001), "Raise p"),
        (lambda: topologies.random_regular(5, 3), "even"),
        (lambda: topologies.complete(10**7), "GiB"),
    ],
)
def test_refusals(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
