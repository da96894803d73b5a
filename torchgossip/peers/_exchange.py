"""One node's traffic: what it serves, whom it asks, how long it waits, and when it moves up."""

import math
import threading
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from torchgossip.peers import _wire
from torchgossip.peers._link import Answer, Link
from torchgossip.peers._server import Messages, Server
from torchgossip.peers.identity.keys import Key
from torchgossip.peers.identity.roster import Roster
from torchgossip.support import checks, memory


@dataclass(frozen=True)
class Patience:
    """Seconds for a round's answers, and for the last `byzantine` of them once the others are in."""

    deadline: float
    grace: float
    byzantine: int

    @classmethod
    def of(cls, deadline: float, grace: float | None, byzantine: int) -> "Patience":
        deadline = min(checks.positive("deadline", deadline), 1e6)  # clocks overflow on much more
        usual = min(deadline / 2, max(2.0, deadline / 10))
        return cls(deadline, usual if grace is None else min(deadline, checks.positive("grace", grace)), byzantine)


class Exchange:
    """It listens until it is closed.

    Attributes:
        vectors: `[1 + neighbours, d]`: what this node serves, which must stay as it is, and what it has received.
    """

    def __init__(self, roster: Roster, name: str, key: Key, signature: _wire.Signature, patience: Patience) -> None:
        own, neighbours = roster.sites[name], roster.neighbours(name)
        what = f"A peer with {len(neighbours):,} neighbours"
        memory.require((len(neighbours) + 4) * signature.size, what, "Use a smaller model, or a sparser graph.")
        with torch.inference_mode(False):
            rows = torch.empty((), dtype=signature.dtype).expand(2 + len(neighbours), signature.parameters)
            rows = memory.empty_like(rows)
            self.vectors = rows[1:]
        self._previous, self._own, *inboxes = map(_wire.bytes_of, rows)
        self._served: int | None = None
        self._patience, self._changed = patience, threading.Condition()
        self._server = Server(own, key, neighbours, signature)
        self._links = {
            other.name: Link(own, key, other, signature, inbox, patience.deadline, self._changed)
            for other, inbox in zip(neighbours, inboxes, strict=True)
        }
        # A node that starts late holds up its neighbours in the first round, theirs in the second, and so on.
        self._opening_rounds = roster.farthest(name)
        self._opening_ends = math.nan
        self._last_ended = time.monotonic()

    def trade(self, round: int, fill: Callable[[Tensor], None], last: float) -> tuple[int, dict[str, Answer]]:
        """Serve what `fill` writes, and gather the answers of this round, or of a later one up to `last`."""
        own, previous = (dict.fromkeys(self._links, row) for row in (self._own, self._previous))
        if self._served is not None:
            self._server.retain({self._served: own})
            self._previous[:] = self._own
        self._server.retain({} if self._served is None else {self._served: previous})
        self._served = None
        fill(self.vectors[0])
        self._served, answers = self._gather(round, last, own)
        return self._served, answers

    def overhear(self, round: int) -> tuple[int, dict[str, Answer]]:
        """Gather without serving, as an attacker does."""
        return self._gather(round, math.inf, None)

    def serve(self, round: int, vectors: Mapping[str, Tensor]) -> None:
        """Give each neighbour a message of its own, as an attacker does."""
        self._server.publish(round, {name: _wire.bytes_of(vector) for name, vector in vectors.items()})

    def close(self, linger: bool) -> None:
        links, patience = self._links, self._patience
        try:
            if linger:
                for link in links.values():
                    link.leave(patience.grace)
                self._server.linger(lambda name: links[name].is_there, patience.deadline, patience.grace)
        finally:
            for link in links.values():
                link.stop()
            self._server.stop(patience.grace if linger else 0)

    def _gather(self, round: int, last: float, messages: Messages | None) -> tuple[int, dict[str, Answer]]:
        end = time.monotonic() + self._patience.deadline
        if math.isnan(self._opening_ends):
            self._opening_ends = end
        with self._changed:
            try:
                while True:
                    if messages is not None:
                        self._server.publish(round, messages)
                    for link in self._links.values():
                        link.open(round)
                    if (later := self._wait(round, last, end)) == round:
                        break
                    round, self._opening_rounds = later, 0
            finally:
                answers = {name: link.close() for name, link in self._links.items()}
        self._opening_rounds -= 1
        self._last_ended = time.monotonic()
        return round, answers

    def _wait(self, round: int, last: float, end: float) -> int:
        """Until the round is over. Returns it, or a later one to move up to."""
        links, in_grace = self._links.values(), False
        while (now := time.monotonic()) < end:
            if (later := int(min(self._reached(), last))) > round:
                return later
            if not (awaited := sum(link.is_awaited for link in links)):
                break
            if not in_grace and awaited <= self._patience.byzantine and any(link.answer for link in links):
                in_grace, end = True, min(end, self._grace_ends(now))
            self._changed.wait(end - now)
        return round

    def _grace_ends(self, now: float) -> float:
        """Where rounds are long, the grace is as long as this one has been so far, our own work included."""
        end = now + max(self._patience.grace, now - self._last_ended)
        return max(end, self._opening_ends) if self._opening_rounds > 0 else end

    def _reached(self) -> int:
        """The latest round that more than `b` neighbours say they are in, so at least one honest one."""
        claims = sorted((link.answer.reached for link in self._links.values() if link.answer), reverse=True)
        return claims[self._patience.byzantine] if len(claims) > self._patience.byzantine else 0
