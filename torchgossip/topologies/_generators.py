"""Graph families. Nodes are 0 to n − 1, and random graphs are seeded and connected."""

import itertools
import math
import random
from collections.abc import Callable

import networkx as nx

from torchgossip.support import checks, memory

_DRAWS = 100


def two_worlds(nodes: int, cross_links: int) -> nx.Graph:
    """The paper's graph: two cliques, with `cross_links` edges from each node to the other clique."""
    half, odd = divmod(checks.count("nodes", nodes, 2), 2)
    if odd:
        raise ValueError(f"Two Worlds has two equal halves, so nodes must be even, but is {nodes}.")
    if checks.count("cross_links", cross_links, 1) > half:
        raise ValueError(f"cross_links is {cross_links}, but each half has {half} nodes. Use at most {half}.")
    _check_size(nodes, half - 1 + cross_links)
    graph = nx.empty_graph(nodes)
    graph.add_edges_from(itertools.combinations(range(half), 2))
    graph.add_edges_from(itertools.combinations(range(half, nodes), 2))
    graph.add_edges_from((i, half + (i + k) % half) for i in range(half) for k in range(cross_links))
    return graph


def complete(nodes: int) -> nx.Graph:
    _check_size(nodes, nodes)
    return nx.complete_graph(nodes)


def ring(nodes: int) -> nx.Graph:
    _check_size(nodes, 2)
    return nx.cycle_graph(nodes) if nodes > 2 else nx.path_graph(nodes)


def torus(rows: int, columns: int | None = None) -> nx.Graph:
    """A grid whose borders wrap around. It is square unless `columns` is given."""
    columns = rows if columns is None else columns
    _check_size(checks.count("rows", rows, 1) * checks.count("columns", columns, 1), 4)
    grid = nx.grid_2d_graph(rows, columns, periodic=True)
    return nx.convert_node_labels_to_integers(grid, ordering="sorted")


def star(nodes: int) -> nx.Graph:
    """Node 0 is the hub, and counts among `nodes`."""
    _check_size(nodes, 2)
    return nx.star_graph(nodes - 1)


def erdos_renyi(nodes: int, p: float, seed: int = 0) -> nx.Graph:
    """Each pair is linked with probability `p`."""
    _check_size(nodes, checks.number("p", p, 0, 1) * checks.count("nodes", nodes, 1))
    return _connected(lambda rng: nx.fast_gnp_random_graph(nodes, p, rng), seed, "p")


def random_regular(nodes: int, degree: int, seed: int = 0) -> nx.Graph:
    _check_size(nodes, checks.count("degree", degree))
    if degree >= nodes or nodes * degree % 2:
        raise ValueError(
            f"No graph has {nodes} nodes of degree {degree}. Choose degree < nodes, with nodes × degree even."
        )
    return _connected(lambda rng: nx.random_regular_graph(degree, nodes, rng), seed, "degree")


def small_world(nodes: int, degree: int, p: float = 0.1, seed: int = 0) -> nx.Graph:
    """Watts–Strogatz: a ring of the given degree, with each edge rewired with probability `p`."""
    _check_size(nodes, checks.count("degree", degree, 2))
    checks.number("p", p, 0, 1)
    if degree >= nodes or degree % 2:
        raise ValueError(f"degree must be even and below nodes ({nodes}), but is {degree}.")
    return _connected(lambda rng: nx.watts_strogatz_graph(nodes, degree, p, rng), seed, "degree")


def random_geometric(nodes: int, radius: float, seed: int = 0) -> nx.Graph:
    """Points in the unit square, linked when they are within `radius`."""
    share = min(1, math.pi * checks.positive("radius", radius) ** 2)
    _check_size(nodes, share * checks.count("nodes", nodes, 1))
    return _connected(lambda rng: nx.random_geometric_graph(nodes, radius, seed=rng), seed, "radius")


def _check_size(nodes: int, degree: float) -> None:
    size = checks.count("nodes", nodes, 1) * (500 + 200 * degree)  # bytes that networkx takes
    memory.require(size, f"A graph of {nodes:,} nodes", "Use fewer nodes, or a sparser topology.")


def _connected(draw: Callable[[random.Random], nx.Graph], seed: int, density: str) -> nx.Graph:
    rng = random.Random(checks.count("seed", seed))
    for _ in range(_DRAWS):
        if nx.is_connected(graph := draw(rng)):
            return graph
    raise ValueError(f"None of {_DRAWS} random graphs was connected. Raise {density}.")
