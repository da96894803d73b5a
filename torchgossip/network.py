"""The graph of honest nodes, and the Byzantine edges that hang from it."""

import math
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property

import networkx as nx
import torch
from torch import Tensor

from torchgossip.support import ambient, checks, memory, spectrum

Counts = int | Sequence[int] | Tensor

_ALMOST_ONE = 1 - 1e-9  # a Δ∞ of exactly 1 can round to just below it


class Network:
    """A connected graph of honest nodes, each with some Byzantine neighbours.

    Args:
        graph: the honest nodes and their links. Self-loops, repeated edges and edge attributes play no part.
        byzantine: Byzantine neighbours per node: one count, one per row, or `{label: count}`.
        weights: `"unit"`, or `"metropolis"` for `w_ij = 1 / (1 + max(deg_i, deg_j))`.

    Attributes:
        nodes: the label of each row: sorted where labels sort, and in insertion order otherwise.
        edges: `[|E_h|, 2]`, the rows `i < j` of each honest edge, sorted.
        degrees: `[n]`, honest neighbours.
        byzantine: `[n]`, Byzantine neighbours.
        edge_weights: `[|E_h|]`.
        byzantine_weights: `[n]`, the weight of one Byzantine edge at each node.
    """

    @ambient.on_host()
    def __init__(self, graph: nx.Graph, byzantine: Counts | Mapping[Hashable, int] = 0, weights: str = "unit") -> None:
        _check_graph(graph)
        self.weights = checks.choice("weights", weights, ("unit", "metropolis"))
        try:
            self.nodes: list[Hashable] = sorted(graph)
        except TypeError:
            self.nodes = list(graph)
        row = {label: i for i, label in enumerate(self.nodes)}
        pairs = {(min(row[u], row[v]), max(row[u], row[v])) for u, v in graph.edges() if u != v}
        self.edges = torch.tensor(sorted(pairs), dtype=torch.long).reshape(-1, 2)
        self.degrees = torch.bincount(self.edges.flatten(), minlength=self.num_nodes)

        if isinstance(byzantine, Mapping):
            if unknown := [label for label in byzantine if label not in row]:
                raise ValueError(f"byzantine names nodes that the graph lacks: {checks.some(unknown)}.")
            byzantine = [byzantine.get(label, 0) for label in self.nodes]
        self.byzantine = checks.counts("byzantine", byzantine, self.num_nodes)
        attackers = sum(self.byzantine.tolist())
        memory.require(150 * attackers, f"A network with {attackers:,} Byzantine edges", "Lower byzantine.")

        total = (self.degrees + self.byzantine).double()
        self.byzantine_weights = 1 / (1 + total) if weights == "metropolis" else torch.ones_like(total)
        self.edge_weights = self.byzantine_weights[self.edges].amin(1)
        self._deltas: dict[bytes, float] = {}

    @property
    def num_nodes(self) -> int:
        return len(self.nodes)

    @property
    def num_edges(self) -> int:
        """|E_h|."""
        return len(self.edges)

    @cached_property
    def num_byzantine_edges(self) -> int:
        """|E_b|."""
        return int(self.byzantine.sum())

    @cached_property
    def receivers(self) -> Tensor:
        """`[2|E_h| + |E_b|]`, the receiving row of each directed edge.

        First come `edges` as `i` receives them, then as `j` does, then the Byzantine edges by receiving row.
        """
        return torch.cat([self.edges[:, 0], self.edges[:, 1], torch.repeat_interleave(self.byzantine)])

    @cached_property
    def senders(self) -> Tensor:
        """`[2|E_h|]`, the sending row of each honest directed edge, in the order of `receivers`."""
        return torch.cat([self.edges[:, 1], self.edges[:, 0]])

    @cached_property
    def _spectrum(self) -> spectrum.Spectrum:
        return spectrum.Spectrum(spectrum.laplacian(self.num_nodes, self.edges, self.edge_weights))

    @property
    def algebraic_connectivity(self) -> float:
        """μ₂, the second-smallest eigenvalue of the honest (weighted) Laplacian."""
        return self._spectrum.fiedler[0]

    @property
    def largest_eigenvalue(self) -> float:
        """μ_max."""
        return self._spectrum.largest

    @property
    def spectral_gap(self) -> float:
        """The gap `η·μ₂` of the gossip matrix `I − ηL` at the default step."""
        return self.step_size() * self.algebraic_connectivity

    @property
    def fiedler_vector(self) -> Tensor:
        """`[n]`, a unit eigenvector of μ₂."""
        return torch.from_numpy(self._spectrum.fiedler[1])

    @property
    def delta_inf(self) -> float:
        """Δ∞: the most that unit pushes on the Byzantine edges weigh on one honest edge."""
        return self.delta_inf_for(self.byzantine)

    @ambient.on_host()
    def delta_inf_for(self, byzantine: Counts) -> float:
        """Δ∞ of this graph with other Byzantine counts. Values within 1e-9 below 1 are returned as 1."""
        counts = checks.counts("byzantine", byzantine, self.num_nodes)
        factor = math.gcd(*counts.tolist()) or 1  # Δ∞ is linear in the counts, so multiples share the work
        key = (counts.numpy() // factor).tobytes()
        if key not in self._deltas:
            self._deltas[key] = spectrum.delta_inf(self.edges, counts // factor)
        delta = factor * self._deltas[key]
        return 1.0 if _ALMOST_ONE <= delta < 1 else delta

    @property
    def tolerated_byzantine(self) -> int:
        """The most Byzantine neighbours at every node that keep Δ∞ below 1, so that the GCR communicates."""
        return math.ceil(_ALMOST_ONE / self.delta_inf_for(1)) - 1 if self.num_edges else 0

    def step_size(self) -> float:
        """The default η: `1/μ_max` for unit weights, and 1 for Metropolis weights."""
        return 1 / self.largest_eigenvalue if self.weights == "unit" and self.num_edges else 1.0

    def theorem_step_size(self, byzantine: Counts | None = None) -> float:
        """The largest η that Theorem 1 covers: `1 / ((1 + |E_h|(1 − Δ∞))·μ_max)`."""
        if self.weights != "unit":
            raise ValueError("Theorem 1 holds for unit weights only. Use step_size='auto' or weights='unit'.")
        delta = self.delta_inf_for(self.byzantine if byzantine is None else byzantine)
        if delta >= 1:
            raise ValueError(
                f"Theorem 1 needs Δ∞ < 1, and here Δ∞ = {delta:.4g}. Use step_size='auto', or at most "
                f"{self.tolerated_byzantine} Byzantine neighbours per node."
            )
        return self.step_size() / (1 + self.num_edges * (1 - delta))

    def __repr__(self) -> str:
        return (
            f"Network({self.num_nodes} nodes, {self.num_edges} edges, "
            f"{self.num_byzantine_edges} Byzantine edges, {self.weights} weights)"
        )


def _check_graph(graph: nx.Graph) -> None:
    if not isinstance(graph, nx.Graph):
        raise TypeError(f"Network needs a networkx graph, not a {type(graph).__name__}. See tg.topologies.")
    if graph.is_directed():
        raise ValueError(
            "The graph is directed, and gossip needs links that work both ways. Pass graph.to_undirected(), "
            "or set topology.symmetrize=true for a file."
        )
    if len(graph) == 0:
        raise ValueError("The graph has no nodes. Add at least one.")
    if not nx.is_connected(graph):
        parts = sorted(nx.connected_components(graph), key=len, reverse=True)
        cut_off = [str(node)[:30] for node in graph if node not in parts[0]]
        named = f"node {cut_off[0]} is" if len(cut_off) == 1 else f"nodes {checks.some(cut_off)} are"
        raise ValueError(
            f"The graph is disconnected: its {len(parts)} components have sizes {checks.some(map(len, parts))}, "
            f"and {named} cut off from the largest. Add edges between them, or keep only one component."
        )
