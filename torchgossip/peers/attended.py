"""A `Peer` as the commands run it, with an operator who wants to know what it is doing."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

from torch import Tensor

from torchgossip.gossip.compression import Codec, message_size
from torchgossip.peers._exchange import Exchange, Waiting
from torchgossip.peers._peer import Peer
from torchgossip.peers._wire import Stage
from torchgossip.peers.pulls import Pulls
from torchgossip.support import ambient

_PROBES = [2**16 * 4**k for k in range(6)]  # bytes
_ENOUGH = 1.0  # seconds that a probe takes, beyond a few round trips, for it to tell the rate


class Meeting(NamedTuple):
    """Of one neighbour: what is wrong, or else its link's round trip in seconds, and the bytes a second to it."""

    problem: str = ""
    is_running: bool = False
    round_trip: float = math.nan
    rate: float = math.nan
    way: str = ""


class AttendedPeer(Peer):
    """Other initial weights make a neighbour incompatible, since the settings fix them.

    Attributes:
        on_wait: is told, during a long wait, why each neighbour is missing. It may raise, to end the wait.
        pulls: they get the messages of training.
    """

    on_wait: Waiting | None = None
    pulls: Pulls | None = None

    @property
    def wanted(self) -> list[str]:
        """The neighbours that it does not exclude."""
        return [name for name in self.neighbours if name not in self._setup.excluded]

    @property
    def ways(self) -> dict[str, str]:
        """How each link goes, while it is connected."""
        return {name: link.way for name, link in self._exchange.links.items()} if self._exchange else {}

    def message_size(self, bits: int | None) -> int:
        """In bytes, with that many bits a number, or exact."""
        signature = self._setup.signature
        return message_size(None if bits is None else Codec(bits), signature.parameters, signature.dtype.itemsize)

    def go_back(self, round: int) -> None:
        """To repeat the rounds from there on. A newcomer that has not joined yet stays one."""
        self._go_to(round, self._is_new or round == 0)

    @ambient.on_host()
    def check(self) -> tuple[dict[str, Meeting], str]:
        """Meet the neighbours that are checking or running, for at most the deadline, and measure all links at once.

        Returns the meetings by name, and a warning if other machines cannot call this one.
        """
        exchange, stage = self._connect(is_checking=True), None
        try:
            contacts = [link.contact for link in exchange.links.values()]
            with (changed := exchange.commons.changed):
                changed.wait_for(
                    lambda: all(one.fault is None or one.fault.status for one in contacts), self._setup.waits.deadline
                )
            with ThreadPoolExecutor(len(contacts) or 1) as pool:
                found = list(pool.map(partial(self._find, exchange), self.wanted))
            stage = Stage.LEFT
            return dict(zip(self.wanted, found, strict=True)), exchange.hidden
        finally:
            exchange.close(stage)

    def _connect(self, **manner: bool) -> Exchange:
        return super()._connect(is_strict=True, **manner)

    def _waiting(self, problems: dict[str, str]) -> None:
        if self.on_wait:
            self.on_wait(problems)

    def _hearing(self, vectors: Tensor, arrived: list[int]) -> None:
        if self.pulls is not None and not self._mixer.is_settling:
            self.pulls.add(vectors, arrived)

    def _find(self, exchange: Exchange, name: str) -> Meeting:
        contact = exchange.links[name].contact
        if contact.fault or contact.hello is None:
            return Meeting(exchange.problem(name))
        echo = partial(exchange.echo, name)
        try:
            round_trip = min(echo(0) for _ in range(3))
            rate = self._rate(echo, round_trip)
            return Meeting("", not contact.hello.checking, round_trip, rate, exchange.links[name].way)
        except TimeoutError:
            return Meeting("was there, but did not answer while its link was measured")

    def _rate(self, echo: Callable[[int], float], round_trip: float) -> float:
        for size in _PROBES:
            seconds = echo(size)
            if seconds > _ENOUGH + 4 * round_trip or size >= max(2**20, self._setup.signature.size):
                break
        return size / max(seconds - round_trip, seconds / 10)
