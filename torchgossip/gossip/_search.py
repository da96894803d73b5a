"""Finding, node by node, the message norm that pushes most."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchgossip.gossip._scene import Scene
from torchgossip.rules._edges import JUST_BELOW

Push = Callable[[Tensor], Tensor]  # from [candidates, nodes] norms to the pushes that they achieve

_ZOOMS = 6


def honest_range(scene: Scene) -> tuple[Tensor, Tensor]:
    """Each node's smallest and largest positive honest norm, or 1 where it has none."""
    edges = scene.edges
    usable = (edges.norms > 0) & (edges.norms < math.inf)
    far = edges.max(edges.norms.where(usable, 0))
    near = -edges.max(-edges.norms.where(usable, math.inf))
    return near.where(far > 0, 1), far.where(far > 0, 1)


def search(push: Push, near: Tensor, far: Tensor, huge: float) -> Tensor:
    """Each node's best norm, given the range of its honest ones.

    Rules tend to reject a message from some norm on, so the best is at the edge of a cliff. A grid that is
    dense around the honest norms finds the slope, and zooming in finds the edge.
    """
    top = torch.full_like(far, huge)
    norms = torch.cat(
        [
            _between(near * 1e-6, near / 8, 3),
            _between(near / 8, far * 4, 14),
            _between(far * 4, top, 5),
            JUST_BELOW * torch.stack([near, (near * far).sqrt(), far]),
            top[None],
        ]
    )
    pushes = push(norms)
    for _ in range(_ZOOMS):
        norms, order = norms.sort(0)
        pushes = pushes.gather(0, order)
        most, best = pushes.max(0, keepdim=True)
        # The probes on either side of the best, past any that repeat it.
        here = norms.gather(0, best)
        sides = torch.stack([(norms < here * 0.999).sum(0) - 1, (norms <= here * 1.001).sum(0)])
        sides = sides.clamp(0, len(norms) - 1)
        low, high = norms.gather(0, sides)
        flat = (most - pushes.gather(0, sides)).amax(0) <= 0.005 * (most[0] - pushes.amin(0))
        if (flat | (high < 1.04 * low)).all():
            break
        closer = _between(low, high, 6)
        norms, pushes = torch.cat([norms, closer]), torch.cat([pushes, push(closer)])
    return norms.gather(0, pushes.argmax(0, keepdim=True))[0]


def _between(low: Tensor, high: Tensor, count: int) -> Tensor:
    """`count` geometrically spaced values strictly inside each interval."""
    steps = torch.arange(1, count + 1, dtype=torch.float64)[:, None] / (count + 1)
    return low * (high / low) ** steps
