"""The bytes that peers exchange. docs/reference/protocol.md describes them."""

import hashlib
import struct
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

VERSION = 1
SERVICE, METHOD = "torchgossip.Peer", "Fetch"
CHUNK = 2**19
FAREWELL = "done"  # in place of a round
DTYPES = (torch.float16, torch.bfloat16, torch.float32, torch.float64)

_MAGIC = b"TGSP"
_OPENING = struct.Struct("<4sH")  # the same in every version
_HEADER = struct.Struct("<4sHBBQQ16s")
_LAST_ROUND = 10**15 - 1
_VERSION_KEY, _ROUND_KEY = "torchgossip-version", "torchgossip-round"


class MessageError(ValueError):
    """What is wrong with an answer, as the end of a sentence that starts with its sender's name."""

    status = "malformed"


class MismatchError(MessageError):
    status = "incompatible"


class Signature(NamedTuple):
    """What two models must share for their parameters to be mixed."""

    dtype: torch.dtype
    parameters: int
    shapes: bytes

    @classmethod
    def of(cls, dtype: torch.dtype, parameters: Sequence[Tensor]) -> "Signature":
        shapes = ";".join(",".join(map(str, parameter.shape)) for parameter in parameters)
        return cls(dtype, sum(p.numel() for p in parameters), hashlib.sha256(shapes.encode()).digest()[:16])

    @property
    def size(self) -> int:
        """In bytes."""
        return self.parameters * self.dtype.itemsize

    def require(self, theirs: "Signature") -> None:
        if theirs.parameters != self.parameters:
            difference = f"{theirs.parameters:,} parameters, and ours has {self.parameters:,}"
        elif theirs.dtype != self.dtype:
            difference = f"{theirs.dtype} parameters, and ours has {self.dtype}"
        elif theirs.shapes != self.shapes:
            difference = "as many parameters as ours, but in tensors of other shapes"
        else:
            return
        raise MismatchError(f"has another model, with {difference}. All sites need the same model")


def request(round: int | str) -> tuple[tuple[str, str], ...]:
    """The call's metadata."""
    return (_VERSION_KEY, str(VERSION)), (_ROUND_KEY, str(round))


def is_farewell(metadata: Iterable[tuple[str, Any]]) -> bool:
    return dict(metadata).get(_ROUND_KEY) == FAREWELL


def requested_round(metadata: Iterable[tuple[str, Any]]) -> int | None:
    """None for a request that this version cannot read."""
    fields = dict(metadata)
    round = fields.get(_ROUND_KEY, "")
    is_number = isinstance(round, str) and round.isascii() and round.isdigit() and len(round) <= len(str(_LAST_ROUND))
    return int(round) if is_number and fields.get(_VERSION_KEY) == str(VERSION) else None


def header(signature: Signature, round: int, has_parameters: bool) -> bytes:
    dtype = DTYPES.index(signature.dtype)
    return _HEADER.pack(_MAGIC, VERSION, has_parameters, dtype, round, signature.parameters, signature.shapes)


def bytes_of(vector: Tensor) -> np.ndarray:
    """A view of the vector's memory."""
    return vector.view(torch.uint8).numpy()


def read_header(data: bytes, signature: Signature, asked: int) -> int:
    """`asked` if parameters follow, or else the later round that the sender says it has reached."""
    if len(data) < _OPENING.size or not data.startswith(_MAGIC):
        raise MessageError("sent something that is not a torchgossip message")
    if (version := _OPENING.unpack_from(data)[1]) != VERSION:
        raise MismatchError(
            f"speaks protocol version {version}, and we speak version {VERSION}. Install the same release at all sites"
        )
    if len(data) != _HEADER.size:
        raise MessageError(f"sent a header of {len(data):,} bytes, not {_HEADER.size}")
    _, _, has_parameters, dtype, round, parameters, shapes = _HEADER.unpack(data)
    if has_parameters > 1 or dtype >= len(DTYPES):
        raise MessageError("sent a header with an unknown code")
    signature.require(Signature(DTYPES[dtype], parameters, shapes))
    if not (round == asked if has_parameters else asked < round <= _LAST_ROUND):
        raise MessageError(f"answered with round {round:,} when asked for round {asked:,}")
    return round


def read_chunks(stream: Iterator[bytes], size: int) -> Iterator[tuple[int, bytes]]:
    """Each chunk with its offset. The size is our own model's, never one that was received."""
    for start in range(0, size, CHUNK):
        chunk, wanted = next(stream, b""), min(CHUNK, size - start)
        if len(chunk) != wanted:
            raise MessageError(f"sent too {'few' if len(chunk) < wanted else 'many'} bytes")
        yield start, chunk
    if next(stream, None) is not None:
        raise MessageError("sent too many bytes")
