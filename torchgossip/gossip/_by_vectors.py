"""The round of a rule that is handed the vectors, a bounded batch at a time."""

from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from torchgossip.gossip import _payloads, _search
from torchgossip.gossip._kernels import block_elements, column_blocks
from torchgossip.gossip._neighbourhoods import Batch, batches
from torchgossip.gossip._payloads import Aimed, Direction, Explicit, Payload
from torchgossip.gossip._scene import RoundStats, Scene
from torchgossip.rules import VectorRule


class VectorMixer:
    folds_edge_sums = False

    def __init__(self, rule: VectorRule) -> None:
        self.rule = rule

    def apply(self, scene: Scene, payload: Payload, out: Tensor) -> RoundStats:
        x, budget = scene.x, 4 * block_elements(scene.x)
        result = x.clone()
        edges = scene.with_norms(_payloads.byzantine_norms(payload, scene))
        for group in batches(scene, edges, self.rule):
            width = scene.columns.total
            if self.rule.coordinatewise:
                width = min(width, max(256, budget // (group.size * len(group.rows))))
            for batch in group.split(budget // (group.size * width)):
                if self.rule.coordinatewise:
                    for columns in column_blocks(x.shape[1], width):
                        vectors = _vectors(scene, batch, payload, columns)
                        result[batch.nodes, columns] = self._aggregate(vectors, batch)
                else:
                    vectors = scene.columns.join(_vectors(scene, batch, payload, slice(None)))
                    result[batch.nodes] = self._aggregate(vectors, batch)[:, scene.columns.own]
        out.copy_(result)
        return RoundStats()

    def land(self, scene: Scene, out: Tensor) -> None:
        """The round in which the Byzantine neighbours do not push."""
        self.apply(scene, None, out)

    def search(self, scene: Scene, direction: Direction) -> Tensor:
        """The norms that move each node farthest along its direction."""
        near, far = _search.honest_range(scene)
        norms = torch.zeros_like(far)
        for batch, push in self._push_functions(scene, direction):
            norms[batch.nodes] = _search.search(push, near[batch.nodes], far[batch.nodes], scene.huge_norm())
        return norms

    def _push_functions(self, scene: Scene, direction: Direction) -> Iterator[tuple[Batch, _search.Push]]:
        for group in batches(scene, scene.edges, self.rule):
            most = 4 * block_elements(scene.x) // (group.size * scene.columns.total)
            for batch in group.split(most) if group.byzantine else ():
                vectors = scene.columns.join(_vectors(scene, batch, None, slice(None)))
                units = _offsets(scene, batch, direction, (direction.lengths > 0).double(), slice(None))
                yield batch, partial(self._push, batch, vectors, scene.columns.join(units))

    def _push(self, batch: Batch, vectors: Tensor, units: Tensor, grid: Tensor) -> Tensor:
        pushes, own = [], vectors[:, 0]
        for norms in grid:
            vectors[:, -batch.byzantine :] = (own + norms[:, None].to(own) * units)[:, None]
            pushes.append(((self._aggregate(vectors, batch) - own) * units).sum(1))
        return torch.stack(pushes).double().cpu()

    def _aggregate(self, vectors: Tensor, batch: Batch) -> Tensor:
        result = self.rule.aggregate(vectors, batch.weights.to(vectors), batch.assumed)
        if not isinstance(result, Tensor) or result.shape != vectors[:, 0].shape:
            found = f"shape {tuple(result.shape)}" if isinstance(result, Tensor) else type(result).__name__
            raise ValueError(
                f"{type(self.rule).__name__}.aggregate must return one vector per neighbourhood, of shape "
                f"{tuple(vectors[:, 0].shape)}, not {found}."
            )
        return result.to(vectors.dtype)


def _vectors(scene: Scene, batch: Batch, payload: Payload, columns: slice) -> Tensor:
    """`[batch, m, columns]`, laid out so that each of the m slabs is contiguous."""
    x, honest = scene.x[:, columns], batch.rows.shape[1]
    vectors = x.new_empty(batch.size, len(batch.rows), x.shape[1])
    torch.index_select(x, 0, batch.rows.T.flatten().to(x.device), out=vectors[:honest].flatten(0, 1))
    if isinstance(payload, Explicit):
        messages = payload.messages[:, columns][batch.edges[:, honest - 1 :].T - scene.honest]
        vectors[honest:] = messages.to(x.dtype).nan_to_num()  # float64 may not fit
    elif isinstance(payload, Aimed) and batch.byzantine:
        offsets = _offsets(scene, batch, payload.direction, payload.node_norms, columns)
        vectors[honest:] = (vectors[0] + offsets).nan_to_num_()
    else:
        vectors[honest:] = vectors[0]
    return vectors.transpose(0, 1)


def _offsets(scene: Scene, batch: Batch, direction: Direction, norms: Tensor, columns: slice) -> Tensor:
    """`[batch, columns]`, each node's direction at the given length."""
    assert direction.values is not None
    values = direction.values[:, columns].expand(len(scene.x), -1)[batch.nodes]
    return values * direction.per_unit(norms)[batch.nodes, None].to(values)
