"""A picture of a network."""

from functools import lru_cache
from typing import TYPE_CHECKING, Any

import networkx as nx
import numpy as np
from PIL import Image, ImageDraw, ImageFont

from torchgossip.network import Network

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SPRING_NODES = 200
_DRAWN_EDGES = 5_000
_PIVOTS = 16
_EDGE, _OUTLINE = "#475569", "#1e293b"
_SHADES = ((253, 231, 37), (94, 201, 98), (33, 145, 140), (59, 82, 139), (68, 1, 84))  # along the figure's scale
_LEGEND = "Byzantine neighbours"


class _Sketch:
    """What both drawings show."""

    def __init__(self, edges: np.ndarray, byzantine: np.ndarray) -> None:
        n, drawn = len(byzantine), edges[np.random.RandomState(0).permutation(len(edges))[:_DRAWN_EDGES]]
        self.points = _layout(n, edges)
        self.lines = self.points[drawn]
        self.opacity = float(np.clip(8 / max(1, len(drawn)) ** 0.5, 0.1, 0.8))
        self.area = float(np.clip(4000 / n, 3, 90))  # of a node, in square points
        self.outlined = n < 500
        self.most = max(1, int(byzantine.max()))
        sampled = f" ({len(drawn):,} drawn)" * (len(drawn) < len(edges))
        self.title = f"{n:,} honest nodes, {len(edges):,} edges{sampled}"


def figure(network: Network) -> "Figure":
    """Nodes are coloured by their number of Byzantine neighbours."""
    from matplotlib.collections import LineCollection
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    byzantine = network.byzantine.numpy()
    sketch = _Sketch(network.edges.numpy(), byzantine)
    picture = Figure(figsize=(6, 5), dpi=100)
    axes = picture.add_axes((0.02, 0.02, 0.84, 0.88))
    axes.add_collection(LineCollection(list(sketch.lines), colors=_EDGE, linewidths=0.6, alpha=sketch.opacity))
    style: dict[str, Any] = {"s": sketch.area, "edgecolors": _OUTLINE, "linewidths": 0.6 * sketch.outlined}
    x, y = sketch.points.T
    dots = axes.scatter(x, y, c=byzantine, cmap="viridis_r", vmin=0, vmax=sketch.most, zorder=2, **style)
    scale = picture.add_axes((0.88, 0.25, 0.02, 0.45))
    picture.colorbar(dots, scale, label=_LEGEND, ticks=MaxNLocator(5, integer=True))
    picture.suptitle(sketch.title, y=0.96)
    axes.set_axis_off()
    return picture


def pixels(network: Network) -> np.ndarray:
    """`[height, width, 3]`, read-only. It is `figure` without matplotlib, which is too slow for every run to load."""
    return _pixels(network.edges.numpy().tobytes(), network.byzantine.numpy().tobytes())


@lru_cache(maxsize=8)  # the runs of a sweep share a few networks
def _pixels(edges: bytes, counts: bytes) -> np.ndarray:
    byzantine = np.frombuffer(counts, np.int64)
    sketch = _Sketch(np.frombuffer(edges, np.int64).reshape(-1, 2), byzantine)
    image = Image.new("RGB", (1200, 1000), "white")  # at twice the size, which smooths the lines
    pen, font = ImageDraw.Draw(image, "RGBA"), ImageFont.load_default(28)
    low, high = sketch.points.min(0), sketch.points.max(0)

    def placed(points: np.ndarray) -> np.ndarray:
        return (points - (low + high) / 2) / np.maximum(high - low, 1e-9) * (1080, -780) + (600, 490)

    for line in placed(sketch.lines).reshape(-1, 4).tolist():
        pen.line(line, f"{_EDGE}{round(255 * sketch.opacity):02x}", 2)
    radius, shades = 1.4 * sketch.area**0.5, {count: _shade(count / sketch.most) for count in set(byzantine.tolist())}
    for (x, y), count in zip(placed(sketch.points).tolist(), byzantine.tolist(), strict=True):
        pen.ellipse((x - radius, y - radius, x + radius, y + radius), shades[count], _OUTLINE, 2 * sketch.outlined)
    pen.text((600, 40), sketch.title, "black", ImageFont.load_default(34), "mm")
    pen.text((560, 950), f"{_LEGEND}    0", "black", font, "rm")
    for step in range(0, 300, 4):
        pen.rectangle((572 + step, 940, 575 + step, 960), _shade(step / 296))
    pen.text((884, 950), f"{sketch.most:,}", "black", font, "lm")
    return np.asarray(image.reduce(2))


def _shade(share: float) -> tuple[int, ...]:
    stops = np.linspace(0, 1, len(_SHADES))
    return tuple(round(np.interp(share, stops, channel)) for channel in zip(*_SHADES, strict=True))


def _layout(nodes: int, edges: np.ndarray) -> np.ndarray:
    """Scaling of the hop counts to a few pivots, which needs nothing n × n. Springs refine a small graph."""
    if nodes < 3:
        return np.eye(2)[:nodes]
    graph = nx.Graph(edges.tolist())
    pivots = np.linspace(0, nodes - 1, min(nodes, _PIVOTS)).astype(int)
    hops = [nx.single_source_shortest_path_length(graph, pivot) for pivot in pivots.tolist()]
    squared = np.array([[own[node] for node in range(nodes)] for own in hops], dtype=float).T ** 2
    centred = squared - squared.mean(0) - squared.mean(1, keepdims=True) + squared.mean()
    points = np.linalg.svd(centred, full_matrices=False)[0][:, :2]
    points /= np.abs(points).max()
    if nodes > _SPRING_NODES:
        return points
    points += np.random.RandomState(0).normal(0, 0.02, points.shape)  # parts nodes that coincide
    for i, j in graph.edges:  # stiffer springs within communities, so that these show
        around_i, around_j = {i, *graph[i]}, {j, *graph[j]}
        graph.edges[i, j]["weight"] = 0.02 + (len(around_i & around_j) / len(around_i | around_j)) ** 6
    placed = nx.spring_layout(graph, pos=dict(enumerate(points)), iterations=100, seed=0)
    return np.array([placed[node] for node in range(nodes)])
