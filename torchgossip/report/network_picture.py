"""A picture of a network."""

from typing import Any

import networkx as nx
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy import sparse
from scipy.sparse import csgraph

from torchgossip.network import Network

_SPRING_NODES = 200
_DRAWN_EDGES = 5_000
_PIVOTS = 16


def figure(network: Network) -> Figure:
    """Nodes are coloured by their number of Byzantine neighbours."""
    n, edges, byzantine = network.num_nodes, network.edges.numpy(), network.byzantine.numpy()
    points = _layout(n, edges)
    drawn = edges[np.random.RandomState(0).permutation(len(edges))[:_DRAWN_EDGES]]
    picture = Figure(figsize=(6, 5), dpi=100)
    axes = picture.add_axes((0.02, 0.02, 0.84, 0.88))
    alpha = float(np.clip(8 / max(1, len(drawn)) ** 0.5, 0.1, 0.8))
    axes.add_collection(LineCollection(list(points[drawn]), colors="#475569", linewidths=0.6, alpha=alpha))
    style: dict[str, Any] = {
        "s": np.clip(4000 / n, 3, 90),
        "edgecolors": "#1e293b",
        "linewidths": 0.6 * (n < 500),
    }
    dots = axes.scatter(
        points[:, 0],
        points[:, 1],
        c=byzantine,
        cmap="viridis_r",
        vmin=0,
        vmax=max(1, byzantine.max()),
        zorder=2,
        **style,
    )
    scale = picture.add_axes((0.88, 0.25, 0.02, 0.45))
    picture.colorbar(dots, scale, label="Byzantine neighbours", ticks=MaxNLocator(5, integer=True))
    sampled = f" ({len(drawn):,} drawn)" * (len(drawn) < len(edges))
    picture.suptitle(f"{n:,} honest nodes, {len(edges):,} edges{sampled}", y=0.96)
    axes.set_axis_off()
    return picture


def pixels(network: Network) -> np.ndarray:
    """`[height, width, 3]`."""
    canvas = FigureCanvasAgg(figure(network))
    canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3]


def _layout(nodes: int, edges: np.ndarray) -> np.ndarray:
    """Scaling of the hop counts to a few pivots, which needs nothing n × n. Springs refine a small graph."""
    if nodes < 3:
        return np.eye(2)[:nodes]
    adjacency = sparse.csr_matrix((np.ones(len(edges)), edges.T), shape=(nodes, nodes))
    pivots = np.linspace(0, nodes - 1, min(nodes, _PIVOTS)).astype(int)
    squared = csgraph.dijkstra(adjacency, directed=False, indices=pivots, unweighted=True).T ** 2
    centred = squared - squared.mean(0) - squared.mean(1, keepdims=True) + squared.mean()
    points = np.linalg.svd(centred, full_matrices=False)[0][:, :2]
    points /= np.abs(points).max()
    if nodes > _SPRING_NODES:
        return points
    points += np.random.RandomState(0).normal(0, 0.02, points.shape)  # parts nodes that coincide
    graph = nx.Graph(edges.tolist())
    for i, j in graph.edges:  # stiffer springs within communities, so that these show
        around_i, around_j = {i, *graph[i]}, {j, *graph[j]}
        graph.edges[i, j]["weight"] = 0.02 + (len(around_i & around_j) / len(around_i | around_j)) ** 6
    placed = nx.spring_layout(graph, pos=dict(enumerate(points)), iterations=100, seed=0)
    return np.array([placed[node] for node in range(nodes)])
