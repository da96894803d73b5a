"""A real peer's kernel: the passes over a node's own vector and its neighbours', a block of columns at a time."""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchgossip.gossip.kernels._base import FARTHEST

_BLOCK = 2**19  # elements, so that a block stays in cache
_SAFE = 1e15  # lengths between its inverse and it have squares that float32 holds


def blocks(vectors: Tensor) -> Iterator[Tensor]:
    """Views of `[m, d]`."""
    width = max(1024, _BLOCK // len(vectors))
    return (vectors[:, start : start + width] for start in range(0, vectors.shape[1], width))


def working(dtype: torch.dtype) -> torch.dtype:
    return torch.promote_types(dtype, torch.float32)


def keep(vectors: Tensor, neighbours: Sequence[int]) -> Tensor:
    """The node and these neighbours, which are moved up over the others."""
    for row, neighbour in enumerate(neighbours, 1):
        if row != 1 + neighbour:
            vectors[row] = vectors[1 + neighbour]
    return vectors[: 1 + len(neighbours)]


def distances(vectors: Tensor) -> Tensor:
    """`[m − 1]`, from the node, in float64. It is infinite for a vector with a NaN or an infinity."""
    found = _distances(vectors, working(vectors.dtype))
    if _enough(vectors, found) != working(vectors.dtype):
        found = _distances(vectors, torch.float64)
    return found.where(found < FARTHEST, math.inf)


def length(vector: Tensor) -> Tensor:
    norms = [float(block.double().norm()) for block in blocks(vector[None])]
    return torch.tensor(math.hypot(*norms), dtype=torch.float64)


def gram(vectors: Tensor, norms: Tensor) -> Tensor:
    """`[m, m]`, `⟨v_j − v_0, v_k − v_0⟩` in float64."""
    return _gram(vectors, _enough(vectors, norms))


def ordinary_gram(vectors: Tensor) -> Tensor | None:
    """`gram` without a pass for the norms. None if some vector turns out to need float64, or is not finite."""
    found = _gram(vectors, working(vectors.dtype))
    return found if _are_safe(found.diagonal().sqrt()) else None


def _gram(vectors: Tensor, dtype: torch.dtype) -> Tensor:
    found = torch.zeros(len(vectors), len(vectors), dtype=torch.float64)
    among = found[1:, 1:]
    for _, differences in _differences(vectors, dtype):
        among += differences @ differences.T
    return found


def move(vectors: Tensor, coefficients: Tensor, norms: Tensor) -> Tensor | None:
    """`v_0 + Σ_j c_j·(v_j − v_0)`, written over `v_1`, or None where it is `v_0`."""
    if not coefficients.any():
        return None
    dtype = _enough(vectors, norms)
    used = coefficients != 0 if norms.isinf().any() else slice(None)  # 0 × inf is NaN
    shares = coefficients[used].to(dtype)
    for block, differences in _differences(vectors, dtype):
        torch.add(block[0], shares @ differences[used], out=block[1])
    return vectors[1]


def _enough(vectors: Tensor, norms: Tensor) -> torch.dtype:
    """The precision that differences of these lengths need."""
    return working(vectors.dtype) if _are_safe(norms) else torch.float64


def _are_safe(norms: Tensor) -> bool:
    return all(norm == 0 or 1 / _SAFE < norm < _SAFE for norm in norms.tolist())


def _distances(vectors: Tensor, dtype: torch.dtype) -> Tensor:
    squares = torch.zeros(len(vectors) - 1, dtype=torch.float64)
    for _, differences in _differences(vectors, dtype):
        lengths = torch.linalg.vector_norm(differences, dim=1).double()
        squares.addcmul_(lengths, lengths)
    return squares.sqrt()


def _differences(vectors: Tensor, dtype: torch.dtype) -> Iterator[tuple[Tensor, Tensor]]:
    """Each block, and its `v_j − v_0`, which the next block's overwrite."""
    scratch = torch.empty_like(next(blocks(vectors))[1:], dtype=dtype, memory_format=torch.contiguous_format)
    for block in blocks(vectors):
        yield block, torch.sub(block[1:], block[0].to(dtype), out=scratch[:, : block.shape[1]])
