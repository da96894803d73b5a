"""Finding, node by node, the offset that pushes most.

Rules tend to reject a message from some distance on, so the best is at the edge of a cliff.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchgossip.rules import JUST_BELOW, Edges

Push = Callable[[Tensor], Tensor]  # from offsets [candidates, nodes] to the pushes that they achieve

_ZOOMS = 6
_OF_LAST = (0.8, 0.94, 1.02, 1.12, 2.0)
_OF_HONEST = (0.03, 0.3, 0.7, 3.0)  # where all around the last answer is rejected, nothing there shows the way


def honest_range(edges: Edges) -> tuple[Tensor, Tensor]:
    """Each node's smallest and largest positive honest norm, or 1 where it has none."""
    usable = (edges.norms > 0) & (edges.norms < math.inf)
    far = edges.max(edges.norms.where(usable, 0))
    near = -edges.max(-edges.norms.where(usable, math.inf))
    return near.where(far > 0, 1), far.where(far > 0, 1)


def search(push: Push, near: Tensor, far: Tensor, huge: float) -> tuple[Tensor, Tensor]:
    """Each node's best offset, and its push. A grid that is dense around the honest norms finds the slope."""
    top = torch.full_like(far, huge)
    grid = [
        _between(near * 1e-6, near / 8, 3),
        _between(near / 8, far * 4, 14),
        _between(far * 4, top, 5),
        JUST_BELOW * torch.stack([near, (near * far).sqrt(), far]),
        top[None],
    ]
    offsets = torch.cat(grid)
    return zoom(push, offsets, push(offsets), _ZOOMS, points=6)


def ladder(last: Tensor, honest: Tensor) -> Tensor:
    """`[candidates, nodes]`, a short grid from the last best offset and a typical honest norm."""
    return torch.cat([last.new_tensor(_OF_LAST).outer(last), last.new_tensor(_OF_HONEST).outer(honest)])


def zoom(push: Push, offsets: Tensor, pushes: Tensor, times: int, points: int) -> tuple[Tensor, Tensor]:
    """The best offset and its push, after trying more `points` around the best so far, at most that many `times`."""
    for _ in range(times):
        offsets, order = offsets.sort(0)
        pushes = pushes.gather(0, order)
        most, best = pushes.max(0, keepdim=True)
        # The probes on either side of the best, past any that repeat it.
        here = offsets.gather(0, best)
        sides = torch.stack([(offsets < here * 0.999).sum(0) - 1, (offsets <= here * 1.001).sum(0)])
        sides = sides.clamp(0, len(offsets) - 1)
        low, high = offsets.gather(0, sides)
        flat = (most - pushes.gather(0, sides)).amax(0) <= 0.005 * (most[0] - pushes.amin(0))
        if (flat | (high < 1.04 * low)).all():
            break
        closer = _between(low, high, points)
        offsets, pushes = torch.cat([offsets, closer]), torch.cat([pushes, push(closer)])
    best = pushes.argmax(0, keepdim=True)
    return offsets.gather(0, best)[0], pushes.gather(0, best)[0]


def search_together(push: Callable[[Tensor], Tensor], edges: Edges, huge: float) -> Tensor:
    """`[n]`, for a rule that may couple the nodes, so that each one's best need not be the best for all.

    `push` takes one candidate for all nodes at a time.
    """
    tried: list[tuple[float, Tensor]] = []

    def noted(offsets: Tensor) -> Tensor:
        pushes = push(offsets)
        tried.append((float(pushes.sum()), offsets))
        return pushes

    noted(search(lambda grid: torch.stack([*map(noted, grid)]), *honest_range(edges), huge)[0])
    return max(reversed(tried), key=lambda trial: trial[0])[1]


def _between(low: Tensor, high: Tensor, count: int) -> Tensor:
    """`count` geometrically spaced values strictly inside each interval."""
    steps = torch.arange(1, count + 1, dtype=torch.float64)[:, None] / (count + 1)
    return low * (high / low) ** steps
