"""What is said over one connection."""

import threading
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from torchgossip.peers import _wire
from torchgossip.peers._messages import NO_COPY, Inbox, Offer, bytes_of
from torchgossip.peers._pacing import Pacing
from torchgossip.peers._wire import Hello, Kind, Stage
from torchgossip.peers.terms import EXCLUDED, INITIAL, Terms, difference
from torchgossip.peers.transport.channel import LARGEST, Channel, Frame
from torchgossip.peers.transport.faults import Fault, LinkError

_MOST_WHOLE = 3  # vectors that a neighbour may draw in a burst


@dataclass
class Commons:
    """What a node's threads share. `changed` guards it and each `Contact`, and is notified when they change.

    Attributes:
        round: the one that is announced. It follows the pacing's once the round's messages are mixed.
        is_strict: other initial weights make a neighbour incompatible.
    """

    pacing: Pacing
    terms: Terms
    round: int
    is_strict: bool
    is_checking: bool
    stage: Stage = Stage.RUNNING
    offers: dict[int, Mapping[str, Offer]] = field(default_factory=dict)
    changed: threading.Condition = field(default_factory=threading.Condition)


class Allowance:
    """The bytes that a neighbour may draw: twice its usual message in each round, and a whole vector each `period`."""

    def __init__(self, whole: int, period: float) -> None:
        self._most = self._left = float(_MOST_WHOLE * whole)
        self._rate, self._updated = whole / period, time.monotonic()

    def add(self, count: float) -> None:
        now = time.monotonic()
        self._left = min(self._most, self._left + self._rate * (now - self._updated)) + count
        self._updated = now

    @property
    def is_spent(self) -> bool:
        self.add(0)
        return self._left < self._most / _MOST_WHOLE / 2


@dataclass
class Contact:
    """What outlasts a connection to one neighbour.

    Attributes:
        hello: its latest.
        fault: why it takes no part, if it does not.
        remark: a difference that does not exclude it.
        is_excluded: this node leaves it out, and only keeps the link to tell it so.
    """

    name: str
    inbox: Inbox
    allowance: Allowance
    fault: Fault | None
    hello: Hello | None = None
    remark: str = ""
    arrived_at: float = 0.0
    is_excluded: bool = False

    def note(self, fault: Fault) -> None:
        """That it has since gone says less than what was wrong with it."""
        if not self.is_excluded and (fault.is_lasting or not (self.fault and self.fault.is_lasting)):
            self.fault = fault


class HangUp(Exception):
    """The conversation is over, and nothing went wrong."""


class Conversation:
    """Nothing is said before `start`. A neighbour `takes_part` unless it differs, or either end is only checking."""

    def __init__(self, commons: Commons, contact: Contact, channel: Channel) -> None:
        self._commons, self._contact, self.channel = commons, contact, channel
        self._pacing, self._name = commons.pacing, contact.name
        self._urgent: list[Frame] = []
        self._pong: Frame | None = None
        self._bulk: Iterator[list[Frame]] = iter(())
        self._told: tuple[int, Stage] | None = None
        self._their_stage, self._their_copy, self._arriving = Stage.RUNNING, NO_COPY, 0
        self._ours: Hello | None = None
        self.is_met = self.takes_part = False
        self.echoed = 0

    def start(self) -> None:
        commons, heard = self._commons, self._pacing.standings[self._name].heard
        terms = {name: term for name, term in commons.terms.items() if name != INITIAL or commons.round == 0}
        copy, terms = self._contact.inbox.checksum, terms | ({EXCLUDED: ""} if self._contact.is_excluded else {})
        self._ours = Hello(commons.round, commons.stage, heard, copy, commons.is_checking, terms)
        self._told, self._urgent = (commons.round, commons.stage), [self._ours.frame()]

    def end(self, fault: Fault | None) -> None:
        if self.takes_part:
            self._contact.inbox.abandon()
            self._pacing.disconnect(self._name, is_expected_back=not (fault and fault.status))
        if fault and (self.takes_part or fault.status):
            self._contact.note(Fault("has stopped") if self._their_stage and not fault.status else fault)
        elif self.takes_part:
            self._contact.note(Fault("has stopped" if self._their_stage else "is connecting again"))
        self.takes_part, self._ours = False, None

    def ping(self, number: int, filler: int) -> None:
        """`echoed` becomes `number` when the neighbour has had that many bytes."""
        zeros = memoryview(bytes(LARGEST))
        frames: list[Frame] = [(Kind.FILLER, zeros[: filler - start]) for start in range(0, filler, LARGEST)]
        self._bulk = iter([[frame] for frame in (*frames, _wire.frame(Kind.PING, number))])
        self.channel.wake()

    def frames(self) -> list[Frame]:
        with (commons := self._commons).changed:
            if self._ours is None:
                return []
            found, self._urgent = self._urgent, []
            if not found and self._their_stage and not self._has_use():
                raise HangUp
            if self._told != (status := (commons.round, commons.stage)):
                self._told = status
                found.append(_wire.frame(Kind.STATUS, *status))
            if self._pong:
                found.append(self._pong)
                self._pong = None
            return found + (next(self._bulk, []) or self._next_message())

    def receive(self, kind: int, body: memoryview) -> None:
        commons, inbox = self._commons, self._contact.inbox
        with commons.changed:
            if self._ours is None:
                raise HangUp
            self._take(kind, body)
            if not (self.takes_part and inbox.is_complete):
                return
        copy = inbox.decode()
        with commons.changed:
            inbox.end(copy)
            self._contact.arrived_at = time.monotonic()
            self._pacing.arrive(self._name, self._arriving, self._contact.arrived_at)
            commons.changed.notify_all()

    def _take(self, kind: int, body: memoryview) -> None:
        if (kind == Kind.HELLO) == self.is_met:
            raise LinkError("sent a frame that has no place here")
        if kind == Kind.FILLER or (kind in (Kind.MESSAGE, Kind.DATA) and not self.takes_part):
            return
        if kind == Kind.DATA:
            self._contact.inbox.add(body)
            return
        if kind == Kind.HELLO:
            self._meet(Hello.read(body))
        elif kind == Kind.MESSAGE:
            self._begin(*_wire.fields(kind, body))
        elif kind == Kind.STATUS:
            self._announce(*_wire.fields(kind, body))
        elif kind == Kind.PING:
            self._pong = _wire.frame(Kind.PONG, *_wire.fields(kind, body))
        else:
            self.echoed = _wire.fields(kind, body)[0] % 2**63
        self._commons.changed.notify_all()

    def _meet(self, hello: Hello) -> None:
        commons, contact, ours = self._commons, self._contact, self._ours
        assert ours is not None
        self.is_met, self._their_stage, self._their_copy = True, Stage(hello.stage), hello.copy
        if contact.is_excluded or (hello.stage and hello.round <= commons.round and not hello.checking):
            return  # it has nothing for us, and may open again
        contact.hello = hello
        binding = {name: term for name, term in ours.terms.items() if commons.is_strict or name != INITIAL}
        if hello.checking and not commons.is_checking:
            contact.fault = Fault("has only run a check")
        elif EXCLUDED in hello.terms:
            contact.fault = Fault("has excluded this site. Ask it why", "excluded", is_lasting=True)
            self._pacing.disconnect(self._name, is_expected_back=False)
        elif problem := difference(binding, hello.terms):
            contact.fault = Fault(problem, "incompatible", is_lasting=True)
            self._pacing.disconnect(self._name, is_expected_back=False)
        else:
            contact.fault, contact.remark = None, difference(ours.terms, hello.terms)
            self.takes_part = not commons.is_checking
            if self.takes_part:
                self._pacing.connect(self._name, hello.round, hello.heard)
                self._announce(hello.round, hello.stage)

    def _announce(self, round: int, stage: int) -> None:
        self._their_stage = Stage(stage)
        if self.takes_part:
            self._pacing.announce(self._name, round, stage == Stage.FINISHED)

    def _begin(self, round: int, changes: int, checksum: int) -> None:
        self._contact.inbox.begin(changes, checksum)
        if not self._pacing.begin(self._name, round):
            raise LinkError(f"sent a message for round {round + 1:,}, which was not due")
        self._arriving = round

    def _has_use(self) -> bool:
        """For a neighbour that is leaving, and waits for us to hang up."""
        commons = self._commons
        return not commons.stage and (commons.is_checking or (self.takes_part and self._pacing.has_use_for(self._name)))

    def _next_message(self) -> list[Frame]:
        round = self._pacing.due(self._name) if self.takes_part else None
        if round is None or self._contact.allowance.is_spent:
            return []
        offered = self._pacing.dispatch(self._name, round)
        self._bulk = self._message(round, self._commons.offers[offered][self._name])
        return next(self._bulk)

    def _message(self, round: int, offer: Offer) -> Iterator[list[Frame]]:
        """A piece at a time, so that announcements can pass in between."""
        changes, parts = offer.parts(self._their_copy)
        self._their_copy, found = offer.checksum, [_wire.frame(Kind.MESSAGE, round, changes, offer.checksum)]
        for part in (bytes_of(part).data for part in parts):
            for start in range(0, len(part), LARGEST):
                self._contact.allowance.add(-len(piece := part[start : start + LARGEST]))
                yield [*found, (Kind.DATA, piece)]
                found = []
        if found:
            yield found
