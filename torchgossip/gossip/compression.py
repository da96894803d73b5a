"""Sending less: each node keeps a public copy of its vector, and sends a few bits a number of what it lacks."""

from collections.abc import Iterator
from itertools import pairwise

import torch
from torch import Tensor

from torchgossip.support import checks

BLOCK = 256  # numbers that share a scale

# Levels lie this many root mean squares apart: wider than is best for normal values, since a number
# that is cut off takes many rounds to arrive.
_SPACING = {2: 1.4, 4: 0.4, 8: 1 / 16}
_SCALE = torch.bfloat16  # its product with a level is exact, so every machine adds the same, with or without FMA
_PART = 2**11 * BLOCK  # numbers that stay in cache
_LOST = 1000  # times its vector's length, at which a copy is started afresh


class Codec:
    """A message holds a scale for each block, and then each number's level: ±1/2, ±3/2 and so on.

    The scale is the least-squares fit of the levels, so a message never takes a block of the copy farther from the
    vector. A last block that is short is filled up by repeating it. The codec has no state.
    """

    def __init__(self, bits: int) -> None:
        if checks.count("bits", bits) not in _SPACING:
            raise ValueError(f"bits must be 8, 4 or 2, but is {bits}. Leave it out for exact messages.")
        self.bits, self._half, self._per_byte = int(bits), 2 ** (bits - 1), 8 // bits

    def size(self, width: int) -> int:
        """The bytes of a message for a vector of this many numbers."""
        return -(-width // BLOCK) * (_SCALE.itemsize + BLOCK // self._per_byte)

    def encode(self, x: Tensor, copy: Tensor) -> Tensor:
        """The message that takes `copy` towards `x`, as `uint8`. Both are `[d]`, and stay as they are."""
        message = x.new_empty(self.size(len(x)), dtype=torch.uint8)
        working = torch.promote_types(x.dtype, torch.float32)
        from_lowest = sum(self._half << place for place in range(0, 8, self.bits))
        with torch.inference_mode():
            for part, scales, packed in self._parts(message, len(x)):
                floors = self._floors(blocks := _in_blocks(x[part].to(working) - copy[part]))
                # Byte j of a block holds its numbers j, j + 64 and so on, so that whole rows are packed at once.
                first, *others = floors.to(torch.int8).view(torch.uint8).unflatten(1, (self._per_byte, -1)).unbind(1)
                torch.add(first, from_lowest, out=packed)  # the bytes wrap around, which undoes the signs
                for place, other in enumerate(others, 1):
                    packed.add_(other, alpha=1 << place * self.bits)
                scales.copy_(_fit(blocks, floors.add_(0.5)))
        return message

    @torch.inference_mode()
    def add(self, copy: Tensor, message: Tensor) -> None:
        """Add a message of the right size to `copy`. Whatever its bytes, the worst is a copy that is not finite."""
        shifts = torch.arange(0, 8, self.bits, dtype=torch.uint8, device=copy.device)[:, None]
        for part, scales, packed in self._parts(message.clone() if message.data_ptr() % 2 else message, len(copy)):
            codes = packed if self.bits == 8 else (packed[:, None] >> shifts).bitwise_and_(2**self.bits - 1)
            levels, numbers = codes.view(-1, BLOCK).float().sub_(self._half - 0.5), copy[part]
            numbers.view(-1, min(len(numbers), BLOCK)).addcmul_(levels[:, : len(numbers)], scales.float())

    def rounded(self, differences: Tensor) -> Tensor:
        """What `add` would add for each row of `[n, d]`, without the bytes in between. It overwrites its argument."""
        levels = self._floors(blocks := _in_blocks(differences)).add_(0.5)
        return levels.mul_(_fit(blocks, levels).to(_SCALE).to(levels.dtype)).flatten(-2)[..., : differences.shape[-1]]

    def _floors(self, blocks: Tensor) -> Tensor:
        """Each number's level, less 1/2."""
        spacing = torch.linalg.vector_norm(blocks, dim=-1, keepdim=True).mul_(_SPACING[self.bits] / BLOCK**0.5)
        return (blocks * spacing.reciprocal_().nan_to_num_(0, 0)).floor_().clamp_(-self._half, self._half - 1)

    def _parts(self, message: Tensor, width: int) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """Runs of whole blocks, and then a short one: their numbers' places, and views of their scales and levels."""
        count = -(-width // BLOCK)
        scales, packed = message[: 2 * count].view(_SCALE)[:, None], message[2 * count :].view(count, -1)
        for start, stop in pairwise(sorted({*range(0, width, _PART), width - width % BLOCK, width})):
            blocks = slice(start // BLOCK, -(-stop // BLOCK))
            yield slice(start, stop), scales[blocks], packed[blocks]


def _fit(blocks: Tensor, levels: Tensor) -> Tensor:
    """Each block's scale. `blocks` is used up."""
    squares = torch.linalg.vector_norm(levels, dim=-1, keepdim=True).square_()
    return blocks.mul_(levels).sum(-1, keepdim=True).div_(squares)


def _in_blocks(values: Tensor) -> Tensor:
    """From `[…, d]` to `[…, blocks, BLOCK]`."""
    if rest := values.shape[-1] % BLOCK:
        values = torch.cat([values, values[..., -rest:].tile(BLOCK // rest)[..., : BLOCK - rest]], -1)
    return values.unflatten(-1, (-1, BLOCK))


def are_lost(copy_norms: Tensor, norms: Tensor) -> Tensor:
    """Which vectors must go whole: those that are sound again after a faulty step, which their copies still hold.

    No change undoes a NaN, and a huge value would take many rounds, in which the node counts among the faulty.
    """
    return norms.isfinite() & ~(copy_norms <= _LOST * norms)


def message_size(codec: Codec | None, width: int, itemsize: int) -> int:
    """In bytes. Without a codec, that of the whole vector."""
    return width * itemsize if codec is None else codec.size(width)
