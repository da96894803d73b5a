"""Finding, node by node, the offset that pushes most.

Rules tend to reject a message from some distance on, so the best is at the edge of a cliff.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchgossip.rules import JUST_BELOW, Edges

Array = np.ndarray  # on a few numbers per node, NumPy is several times quicker than PyTorch
Push = Callable[[Array], Array]  # from offsets [candidates, nodes] to the pushes that they achieve

_ZOOMS = 6
_OF_LAST = (0.8, 0.94, 1.02, 1.12, 2.0)
_OF_HONEST = (0.03, 0.3, 0.7, 3.0)  # where all around the last answer is rejected, nothing there shows the way


def honest_range(edges: Edges) -> tuple[Array, Array]:
    """Each node's smallest and largest positive honest norm, or 1 where it has none."""
    norms, nodes = edges.norms.numpy(), edges.network.num_nodes
    usable = (norms > 0) & (norms < math.inf)
    near, far, receiver = np.full(nodes, math.inf), np.zeros(nodes), edges.receiver.numpy()[usable]
    np.minimum.at(near, receiver, norms[usable])
    np.maximum.at(far, receiver, norms[usable])
    return np.where(far > 0, near, 1), np.where(far > 0, far, 1)


def search(push: Push, near: Array, far: Array, huge: float) -> tuple[Array, Array]:
    """Each node's best offset, and its push. A grid that is dense around the honest norms finds the slope."""
    top = np.full_like(far, huge)
    grid = [
        _between(near * 1e-6, near / 8, 3),
        _between(near / 8, far * 4, 14),
        _between(far * 4, top, 5),
        JUST_BELOW * np.stack([near, np.sqrt(near * far), far]),
        top[None],
    ]
    offsets = np.concatenate(grid)
    return zoom(push, offsets, push(offsets), _ZOOMS, points=6)


def ladder(last: Array, honest: Array) -> Array:
    """`[candidates, nodes]`, a short grid from the last best offset and a typical honest norm."""
    return np.concatenate([np.multiply.outer(_OF_LAST, last), np.multiply.outer(_OF_HONEST, honest)])


def zoom(push: Push, offsets: Array, pushes: Array, times: int, points: int) -> tuple[Array, Array]:
    """The best offset and its push, after trying more `points` around the best so far, at most that many `times`."""
    nodes = np.arange(offsets.shape[1])
    for _ in range(times):
        order = offsets.argsort(0, kind="stable")
        offsets, pushes = offsets[order, nodes], pushes[order, nodes]
        best = pushes.argmax(0)
        here, most = offsets[best, nodes], pushes[best, nodes]
        # The probes on either side of the best, past any that repeat it.
        below = np.maximum((offsets < here * 0.999).sum(0) - 1, 0)
        above = np.minimum((offsets <= here * 1.001).sum(0), len(offsets) - 1)
        low, high = offsets[below, nodes], offsets[above, nodes]
        with np.errstate(invalid="ignore"):
            flat = most - np.minimum(pushes[below, nodes], pushes[above, nodes]) <= 0.005 * (most - pushes.min(0))
        if (flat | (high < 1.04 * low)).all():
            break
        closer = _between(low, high, points)
        offsets, pushes = np.concatenate([offsets, closer]), np.concatenate([pushes, push(closer)])
    best = pushes.argmax(0)
    return offsets[best, nodes], pushes[best, nodes]


def search_together(push: Callable[[Tensor], Tensor], edges: Edges, huge: float) -> Tensor:
    """`[n]`, for a rule that may couple the nodes, so that each one's best need not be the best for all.

    `push` takes one candidate for all nodes at a time.
    """
    tried: list[tuple[float, Array]] = []

    def noted(offsets: Array) -> Array:
        pushes = push(torch.from_numpy(offsets))
        tried.append((float(pushes.sum()), offsets))
        return pushes.numpy()

    noted(search(lambda grid: np.stack([*map(noted, grid)]), *honest_range(edges), huge)[0])
    return torch.from_numpy(max(reversed(tried), key=lambda trial: trial[0])[1])


def _between(low: Array, high: Array, count: int) -> Array:
    """`count` geometrically spaced values strictly inside each interval."""
    return low * (high / low) ** (np.arange(1, count + 1)[:, None] / (count + 1))
