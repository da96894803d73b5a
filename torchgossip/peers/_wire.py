"""The frames that peers exchange. docs/reference/protocol.md describes them."""

import json
import struct
from enum import IntEnum
from typing import Any, NamedTuple

from torchgossip.peers.transport.channel import Frame
from torchgossip.peers.transport.faults import LinkError

WHOLE = 0xFFFF  # in place of a number of changes

_LAST_ROUND = 10**15


class Kind(IntEnum):
    HELLO = 1
    STATUS = 2
    MESSAGE = 3
    DATA = 4
    PING = 5
    PONG = 6
    FILLER = 7


class Stage(IntEnum):
    """A node that has `LEFT` stopped before the end of its run."""

    RUNNING = 0
    FINISHED = 1
    LEFT = 2


_LAYOUTS = {
    Kind.STATUS: struct.Struct("<QB"),  # the round, and the stage
    Kind.MESSAGE: struct.Struct("<QHI"),  # the round, the number of changes, and the copy's checksum
    Kind.PING: struct.Struct("<Q"),
    Kind.PONG: struct.Struct("<Q"),
}


class Hello(NamedTuple):
    """`heard` is the latest round of the receiver's that the sender has, and `copy` the checksum of its copy."""

    round: int
    stage: int
    heard: int
    copy: int
    checking: bool
    terms: dict[str, str]

    def frame(self) -> Frame:
        return Kind.HELLO, json.dumps(self._asdict(), separators=(",", ":")).encode()

    @classmethod
    def read(cls, body: memoryview) -> "Hello":
        try:
            hello = cls(**json.loads(bytes(body)))
        except (ValueError, TypeError, RecursionError):
            raise LinkError("sent a greeting that cannot be read") from None
        is_typed = [type(field) for field in hello] == [int, int, int, int, bool, dict]
        if not (is_typed and all(isinstance(value, str) for value in hello.terms.values())):
            raise LinkError("sent a greeting that cannot be read")
        _check_status(hello.round, hello.stage)
        return hello


def frame(kind: Kind, *fields: int) -> Frame:
    return kind, _LAYOUTS[kind].pack(*fields)


def fields(kind: int, body: memoryview) -> tuple[Any, ...]:
    if kind not in _LAYOUTS:
        raise LinkError("sent a frame that has no place here")
    if len(body) != (layout := _LAYOUTS[Kind(kind)]).size:
        raise LinkError(f"sent a frame of {len(body):,} bytes, not {layout.size}")
    found = layout.unpack(body)
    if kind == Kind.STATUS:
        _check_status(*found)
    return found


def _check_status(round: int, stage: int) -> None:
    if not (0 <= round < _LAST_ROUND and 0 <= stage < len(Stage)):
        raise LinkError("announced an impossible round")
