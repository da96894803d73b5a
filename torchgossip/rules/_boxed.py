"""A rule that limits each message both by its length and in each coordinate."""

from functools import cache
from typing import TypeGuard

import numpy as np
import torch
from torch import Tensor

from torchgossip.rules import _distances, _supports
from torchgossip.rules._context import Context
from torchgossip.rules._vectors import GramRule, shares_of
from torchgossip.support import declarations
from torchgossip.support.circuits import Circuit, Step

_ITERATIONS = 3
_LEAST_FOR_A_CIRCUIT = 64  # values in a slab, below which sorting is quicker
_LEAST_TYPICAL = 1 / 4


class BoxedMean(GramRule):
    """A stride towards `Σ_j s_j·clamp(v_j, box)`, in which no vector counts for more than a typical one.

    The box runs, in each coordinate, from the `(b+1)`-th smallest value to the `(b+1)`-th largest, so it lies
    within the honest values. The share `s_j` is inverse to the distance of `v_j` from the mean that the shares give.
    As in `SupportedMedian`, a group of more than `b` vectors is not discounted. Unlike there, no distance counts as
    less than a typical one, so a message gains nothing by lying at the centre in all but a few coordinates. That
    is the median, and at least the `(b+2)`-th smallest. It is also at least a quarter of the distance `b` places
    further up, or of the `(b+1)`-th largest if that is less. So attackers cannot silence distant honest vectors by
    siding with the near ones, and cannot raise it beyond the honest distances.

    Among `m` vectors, the node goes `1/2 + 2/m` of the way there, and at most all of it. A shorter stride passes on
    less of the attackers' push, and a large neighbourhood averages enough noise away to afford that.
    """

    inner_products_suffice = False
    _boxes = True

    def coefficients(self, gram: Tensor, weights: Tensor, byzantine: int) -> Tensor:
        inner = gram.numpy()
        return torch.from_numpy(self._from_supports(inner, _supports.supports(inner, byzantine), byzantine))

    def _from_supports(self, gram: np.ndarray, supports: np.ndarray, byzantine: int) -> np.ndarray:
        # Among few vectors, the attackers and one that they copy would set the median, and take all the weight.
        middle = min(gram.shape[1] - 1, max((gram.shape[1] - 1) // 2, byzantine + 1))
        far = max(0, min(middle + byzantine, gram.shape[1] - 1 - byzantine))
        lengths, farthest = _distances.lengths(gram), _supports.raised(supports, middle)

        def pull(squared: np.ndarray) -> np.ndarray:
            squared = np.minimum(squared, farthest)
            ordered = np.sort(squared)
            least = np.maximum(_LEAST_TYPICAL**2 * ordered[:, far, None], 1e-30)
            typical = np.maximum(ordered[:, middle, None], least)
            return _distances.normalised(1 / np.sqrt(np.maximum(squared, typical)))

        shares = pull(lengths)
        for _ in range(_ITERATIONS):
            shares = pull(_distances.to_mean(gram, lengths, shares))
        return shares

    def aggregate(self, vectors: Tensor, weights: Tensor, byzantine: int, context: Context | None = None) -> Tensor:
        shares = shares_of(self, vectors.double() - vectors[:, :1], weights, byzantine, context)
        mean = mean_within(vectors, shares, *box_of(vectors, byzantine))
        return torch.lerp(vectors[:, 0], mean, stride(vectors.shape[1], byzantine))

    def min_vectors(self, byzantine: int) -> int:
        return 2 * byzantine + 1

    def _robust_size(self, byzantine: Tensor) -> Tensor:
        return 2 * byzantine + 1


def is_boxed(rule: object) -> TypeGuard[BoxedMean]:
    """Whether `mean_within` the box, with its `coefficients`, tells the rule's result."""
    return isinstance(rule, BoxedMean) and rule._boxes and declarations.holds(rule, "_boxes", "aggregate")


def stride(size: int, byzantine: int) -> float:
    """The share of the way that a node goes. With no attacker to fear, it is all."""
    return min(1.0, 1 / 2 + 2 / size) if byzantine else 1.0


def mean_within(vectors: Tensor, shares: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """`[batch, d]`, from `[batch, m, d]`, `[batch, m]` and the box. Each column depends on that column alone."""
    mean = shares.to(vectors)[:, None] @ vectors.clamp(low[:, None], high[:, None])
    return mean[:, 0].clamp_(low, high)  # which only undoes rounding, so that equal values stay equal


def box_of(vectors: Tensor, byzantine: int) -> tuple[Tensor, Tensor]:
    """Its two ends, `[batch, d]` each, from `[batch, m, d]`."""
    batch, size, columns = vectors.shape
    if batch * columns < _LEAST_FOR_A_CIRCUIT:
        ordered = vectors.sort(1).values
        return ordered[:, byzantine], ordered[:, size - 1 - byzantine]
    steps, (low, high), count = _box_circuit(size, byzantine)
    if not vectors.is_cpu or vectors.dtype.itemsize < 4 or vectors.requires_grad:
        slabs = dict(enumerate(vectors.unbind(1)))
        for function, a, b, out in steps:
            slabs[out] = getattr(torch, function.__name__)(slabs[a], slabs[b])
        return slabs[low], slabs[high]
    # NumPy is the quicker to start each of these short operations.
    registers = [*vectors.numpy().swapaxes(0, 1), *vectors.new_empty(count - size, batch, columns).numpy()]
    for function, a, b, out in steps:
        function(registers[a], registers[b], out=registers[out])
    return torch.from_numpy(registers[low]), torch.from_numpy(registers[high])


@cache
def _box_circuit(size: int, byzantine: int) -> tuple[list[Step], list[int], int]:
    circuit = Circuit(size)
    return circuit.program(circuit.box(range(size), range(size), byzantine), keeps_inputs=True)
