"""Distances from batches of Gram matrices `[batch, m, m]`. On matrices this small, NumPy is the quicker.

Equal matrices must give equal bits wherever they are in the batch, or rounding would decide the ties of an attack's
search. One BLAS product over the whole batch does not promise that.
"""

import numpy as np

Array = np.ndarray


def lengths(gram: Array) -> Array:
    """`[batch, m]`, each vector's squared distance from the node."""
    return np.ascontiguousarray(gram.diagonal(axis1=1, axis2=2))


def pairwise(gram: Array) -> Array:
    """`[batch, m, m]`, squared, and exactly symmetric so that ties stay ties."""
    half = lengths(gram)[:, None] - gram
    squared = half + half.swapaxes(1, 2)
    return np.abs(squared, out=squared)  # rounding can leave a 0 slightly negative


def to_mean(gram: Array, squared_lengths: Array, shares: Array) -> Array:
    """`[batch, m]`, each vector's squared distance from the mean with these shares."""
    inner = (shares[:, None] @ gram)[:, 0]
    return squared_lengths - 2 * inner + np.einsum("bm,bm->b", shares, inner)[:, None]


def smallest(values: Array, count: int) -> Array:
    """A mask of the `count` smallest non-negative values along the last axis. Ties go to the earlier one."""
    size = values.shape[-1]
    # Each value's place replaces its last bits, so that a quick, unstable sort will do.
    keys = values.view(np.int64) & (-1 << size.bit_length())
    keys |= np.arange(values[0].size).reshape(values.shape[1:]) % size  # a short last axis broadcasts slowly
    return keys <= np.sort(keys)[..., count - 1, None]


def normalised(weights: Array) -> Array:
    return weights / np.einsum("...m->...", weights, dtype=np.float64)[..., None]
