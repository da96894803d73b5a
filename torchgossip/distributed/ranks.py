"""Every exchange between the processes of a sharded run.

Each rank trains a block of rows and gossips on a block of columns. Without a
process group there is one rank, and every method returns its input.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import torch
import torch.distributed as dist
from torch import Tensor

from torchgossip.distributed import _gloo, failures

T = TypeVar("T")

_CPU_GROUPS: "WeakKeyDictionary[dist.ProcessGroup, Any]" = WeakKeyDictionary()


class RankLostError(RuntimeError):
    """Another process of a sharded run died, or did not answer in time."""


class Ranks:
    def __init__(self, group: "dist.ProcessGroup | None" = None, device: torch.device | None = None) -> None:
        self.group = group
        self.device = device or torch.device("cpu")
        self.rank = 0 if group is None else dist.get_rank(group)
        self.size = 1 if group is None else dist.get_world_size(group)
        self._objects = group
        if group is not None and self.size > 1:
            with self._exchange():
                self._objects = _through_the_cpu(group)
        if self.size > 1 and self.device.type == "cpu":
            _gloo.stop_preemption()

    def blocks(self, total: int) -> list[range]:
        """Each rank's share of `total` rows or columns."""
        return [range(total * r // self.size, total * (r + 1) // self.size) for r in range(self.size)]

    def own(self, total: int) -> range:
        return self.blocks(total)[self.rank]

    def owner(self, row: int, total: int) -> int:
        return next(rank for rank, block in enumerate(self.blocks(total)) if row in block)

    def sum(self, values: Tensor) -> Tensor:
        if self.size == 1:
            return values
        total = values.to(self.device, copy=True).contiguous()
        with self._exchange():
            self._wait(dist.all_reduce(total, group=self.group, async_op=True))
        return total.to(values.device)

    def any(self, value: bool) -> bool:
        return value if self.size == 1 else bool(self.sum(torch.tensor(float(value))))

    def to_columns(self, rows: Tensor, nodes: int) -> Tensor:
        """From `[own rows, d]` to `[n, own columns]`."""
        if self.size == 1:
            return rows
        width = len(self.own(rows.shape[1]))
        parts = rows.split([len(block) for block in self.blocks(rows.shape[1])], 1)
        packed, sent = rows.new_empty(rows.numel()), [part.numel() for part in parts]
        for part, place in zip(parts, packed.split(sent), strict=True):
            place.view(part.shape).copy_(part)
        return self._all_to_all(packed, sent, [len(block) * width for block in self.blocks(nodes)]).view(nodes, width)

    def to_rows(self, columns: Tensor, out: Tensor) -> None:
        """Undo `to_columns`. `out` is the tensor that was given to it."""
        if self.size == 1:
            return
        blocks = self.blocks(out.shape[1])
        sizes = [len(out) * len(block) for block in blocks]
        sent = [len(block) * columns.shape[1] for block in self.blocks(len(columns))]
        parts = self._all_to_all(columns.flatten(), sent, sizes).split(sizes)
        for block, part in zip(blocks, parts, strict=True):
            out[:, block.start : block.stop] = part.view(len(out), len(block))

    def join(self, part: Tensor, total: int, dim: int) -> Tensor:
        """Concatenate every rank's block along `dim`."""
        if self.size == 1:
            return part
        blocks, moved = self.blocks(total), part.movedim(dim, 0)
        padded = moved.new_zeros(max(map(len, blocks)), *moved.shape[1:], device=self.device)
        padded[: len(moved)] = moved
        parts = [torch.empty_like(padded) for _ in blocks]
        with self._exchange():
            self._wait(dist.all_gather(parts, padded, group=self.group, async_op=True))
        whole = torch.cat([piece[: len(block)] for piece, block in zip(parts, blocks, strict=True)])
        return whole.movedim(0, dim).to(part.device)

    def share(self, value: T, source: int = 0) -> T:
        """The value that rank `source` passes, on every rank."""
        box = [value]
        if self.size > 1:
            with self._exchange():
                dist.broadcast_object_list(box, group=self._objects, group_src=source)
        return box[0]

    def everyone(self, value: T) -> list[T]:
        """Every rank's value, on every rank."""
        values = [value] * self.size
        if self.size > 1:
            with self._exchange():
                dist.all_gather_object(values, value, group=self._objects)
        return values

    def collect(self, value: T) -> list[T]:
        """Every rank's value on rank 0, and nothing elsewhere."""
        values = [value] * self.size if self.rank == 0 else None
        if self.size > 1:
            with self._exchange():
                dist.gather_object(value, values, group=self._objects, group_dst=0)
        return values or []

    def scatter(self, values: list[Any] | None) -> Any:
        """Hand each rank its entry of rank 0's list."""
        box = [values[0] if values else None]
        if self.size > 1:
            with self._exchange():
                dist.scatter_object_list(box, values, group=self._objects, group_src=0)
        return box[0]

    def on_first(self, action: Callable[[], T]) -> T | None:
        """Run `action` on rank 0 alone. If it refuses, every rank raises its error."""
        result, failure = None, None
        if self.rank == 0:
            try:
                result = action()
            except (ValueError, OSError) as error:
                failure = error
        shared = self.share(failure)
        if shared is not None:
            raise failure or shared
        return result

    def _all_to_all(self, values: Tensor, sent: list[int], received: list[int]) -> Tensor:
        out = values.new_empty(sum(received))
        with self._exchange():
            self._wait(dist.all_to_all_single(out, values, received, sent, group=self.group, async_op=True))
        return out

    def _wait(self, work: "dist.Work | None") -> None:
        assert work is not None  # only a process outside the group gets none
        if self.device.type == "cpu":
            _gloo.poll(work)
        work.wait()

    def _exchange(self) -> AbstractContextManager[None]:
        return failures.explained(self.rank, RankLostError)


def _through_the_cpu(group: "dist.ProcessGroup") -> "dist.ProcessGroup":
    """A group of the same ranks for pickled objects. NCCL would stage them on the GPU, a whole checkpoint on one."""
    if "cpu" in dist.get_backend_config(group) or "nccl" not in dist.get_backend_config(group):
        return group
    if group not in _CPU_GROUPS:
        members = dist.get_process_group_ranks(group)
        _CPU_GROUPS[group] = dist.new_group(members, backend="gloo", use_local_synchronization=True)
    return _CPU_GROUPS[group]
