"""Eigenvalues and Δ∞ of a graph Laplacian."""

from functools import cached_property

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

DENSE_NODES = 512  # up to here the whole spectrum is computed; beyond, nothing of size n × n exists
DELTA_MAX_NODES = 6_000
DELTA_MAX_WORK = 2e10  # nodes × edges


def laplacian(nodes: int, edges: Tensor, weights: Tensor) -> sparse.csr_array:
    upper = sparse.coo_array((weights.numpy(), edges.T.numpy()), shape=(nodes, nodes))
    adjacency = upper + upper.T
    return sparse.csr_array(sparse.diags_array(adjacency.sum(0)) - adjacency)


class Spectrum:
    """The two ends of a connected graph's spectrum."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        self._matrix = matrix
        self._nodes = matrix.shape[0]
        self._probe = np.random.RandomState(0).standard_normal(self._nodes)

    @cached_property
    def _dense(self) -> tuple[np.ndarray, np.ndarray]:
        values, vectors = torch.linalg.eigh(torch.from_numpy(self._matrix.toarray()))
        return values.numpy(), vectors.numpy()

    @cached_property
    def largest(self) -> float:
        if self._nodes <= DENSE_NODES:
            return float(self._dense[0][-1])
        from scipy.sparse import linalg  # slow to import, and only large graphs need it

        return float(linalg.eigsh(self._matrix, 1, which="LA", v0=self._probe, ncv=40, tol=1e-5)[0][0])

    @cached_property
    def fiedler(self) -> tuple[float, np.ndarray]:
        """μ₂ and a unit eigenvector: of many, the one nearest to a fixed probe."""
        if self._nodes == 1:
            return 0.0, np.zeros(1)
        if self._nodes <= DENSE_NODES:
            values, vectors = self._dense
            value = values[1]
            space = vectors[:, 1:][:, values[1:] - value <= 1e-10 * values[-1]]
            vector = space @ (space.T @ self._probe)
        else:
            value, vector = self._sparse_fiedler()
        vector = vector - vector.mean()
        vector[np.abs(vector) < 1e-9 * np.abs(vector).max()] = 0  # a true zero must not become a direction
        return float(value), vector / np.linalg.norm(vector)

    def _sparse_fiedler(self) -> tuple[float, np.ndarray]:
        from scipy.sparse import csgraph, linalg

        # Lanczos is slow on long, thin graphs, and those are the ones that factorise without filling in.
        order = csgraph.reverse_cuthill_mckee(sparse.csr_matrix(self._matrix), symmetric_mode=True)
        banded = self._matrix[order][:, order].tocoo()
        if np.abs(banded.row - banded.col).max() <= 4 * self._nodes**0.5:
            values, vectors = linalg.eigsh(self._matrix.tocsc(), 2, sigma=-1e-9, v0=self._probe)
            return values.max(), vectors[:, values.argmax()]
        lift = 2 * self._matrix.diagonal().max()  # moves the constant eigenvector to the far end
        lifted = linalg.LinearOperator(self._matrix.shape, lambda v: self._matrix @ v + lift * v.mean())
        values, vectors = linalg.eigsh(lifted, 1, which="SA", v0=self._probe, ncv=40, tol=1e-8)
        return values[0], vectors[:, 0]


def delta_inf(edges: Tensor, byzantine: Tensor) -> float:
    """max over edges (i, j) of Σ_k N_b(k)·|L⁺[i,k] − L⁺[j,k]|, for unit weights."""
    nodes = len(byzantine)
    if len(edges) == 0 or not byzantine.any():
        return 0.0
    if nodes > DELTA_MAX_NODES or nodes * len(edges) > DELTA_MAX_WORK:
        raise ValueError(
            f"Δ∞ needs a dense inverse of the Laplacian, so it is limited to {DELTA_MAX_NODES:,} nodes and "
            f"to nodes × edges of {DELTA_MAX_WORK:.0e}. This graph has {nodes:,} nodes and {len(edges):,} "
            "edges. Use a local rule such as LocalClipping, which does not need Δ∞."
        )
    # (L + 11ᵀ/n)⁻¹ = L⁺ + 11ᵀ/n, and the constant cancels between two rows.
    matrix = torch.from_numpy(laplacian(nodes, edges, torch.ones(len(edges)).double()).toarray())
    inverse = torch.cholesky_inverse(torch.linalg.cholesky(matrix.add_(1 / nodes)))
    rows = (inverse if inverse.is_contiguous() else inverse.T).mul_(byzantine)
    return max(
        float(rows[chunk[:, 0]].sub_(rows[chunk[:, 1]]).abs_().sum(1).max())
        for chunk in edges.split(max(1, 2**19 // nodes))
    )
