"""When a node's round ends, when it moves up, and which message each neighbour is due.

It is a plain state machine. Events and the time go in, and decisions come out. It has no thread, socket or clock.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, NamedTuple

from torchgossip.support import checks

NEAR = 5  # the most rounds by which a message may be late, or a neighbour behind, and still count
_FOREVER = 1e6  # seconds. Clocks overflow on much more


@dataclass(frozen=True)
class Waits:
    """The settings of `Peer` that say how long it waits, and for how many."""

    deadline: float
    grace: float
    patience: float
    byzantine: int
    quorum: int | None

    @classmethod
    def of(
        cls, deadline: float, grace: float | None, patience: float | None, byzantine: int, quorum: int | None
    ) -> "Waits":
        deadline = min(checks.positive("deadline", deadline), _FOREVER)
        usual = min(deadline / 2, max(2.0, deadline / 10))
        grace = usual if grace is None else min(deadline, checks.positive("grace", grace))
        patience = 20 * deadline if patience is None else checks.positive("patience", patience)
        quorum = None if quorum is None else checks.count("quorum", quorum)
        return cls(deadline, grace if byzantine else deadline, patience, byzantine, quorum)


@dataclass(slots=True)
class Standing:
    """What a node knows of one neighbour.

    Attributes:
        round: the one that it says it is in.
        has_lapsed: it was waited for in vain, and has shown no progress since.
        heard, sent: the rounds of the latest messages that it sent us, and that we sent it.
        held: the round of a message of its that has not counted yet.
    """

    is_connected: bool = False
    has_finished: bool = False
    has_lapsed: bool = False
    is_sending: bool = False
    round: int = 0
    heard: int = -1
    sent: int = -1
    held: int | None = None


class Decision(NamedTuple):
    """What to do about the open round. A wait or a hold lasts `until` then, or until the next event."""

    action: Literal["wait", "hold", "move", "end", "give up"]
    until: float = math.inf


class Outcome(NamedTuple):
    """A neighbour's part in a round. `age` is by how many rounds its message was late."""

    status: Literal["answered", "late", "absent", "ahead"]
    age: int = 0


class Pacing:
    """A round is `open`ed after the local steps, its message is `offer`ed, and it is `poll`ed until it may be `close`d.

    Args:
        last: the last round of the run.
        opening: how many rounds share the first deadline. A node that starts late holds up its neighbours in the first
            round, theirs in the second, and so on.

    Attributes:
        round: the one that this node is in. Neighbours send it no later message.
        offered: the rounds whose messages it still sends.
    """

    def __init__(
        self, neighbours: Iterable[str], waits: Waits, round: int, now: float, last: float = math.inf, opening: int = 1
    ) -> None:
        self.standings = {name: Standing() for name in neighbours}
        self.round = self._first = round
        self.offered: list[int] = []
        self._all, self._waits, self._last = list(self.standings.values()), waits, last
        # It ends a little early, to be in time for neighbours that already wait in the next round.
        self._opening, self._opening_left = opening, waits.deadline - waits.grace / 2
        self._began, self._quickest = now, math.inf
        self._start_clocks(now)

    def _start_clocks(self, now: float) -> None:
        self._polled, self._waited, self._held, self._allowed = now, 0.0, 0.0, self._waits.deadline
        self._is_holding, self._lasted = False, math.inf

    def connect(self, name: str, round: int, heard: int) -> None:
        """`heard` is the latest round of ours that it has."""
        one = self.standings[name]
        one.is_connected, one.has_finished, one.has_lapsed, one.is_sending = True, False, False, False
        one.round, one.sent = round, heard

    def disconnect(self, name: str, is_expected_back: bool = True) -> None:
        one = self.standings[name]
        one.is_connected = one.is_sending = False
        one.has_lapsed |= not is_expected_back

    def announce(self, name: str, round: int, has_finished: bool = False) -> None:
        """One that is too far behind to send is waited for whenever it makes progress, which lets it catch up."""
        one = self.standings[name]
        if one.round < min(round, self.round - NEAR):
            one.has_lapsed = False
        one.round, one.has_finished = max(round, one.round), has_finished

    def begin(self, name: str, round: int) -> bool:
        """A message starts to arrive. Returns whether an honest neighbour could have sent it."""
        one = self.standings[name]
        one.is_sending = one.heard < round <= self.round
        return one.is_sending

    def arrive(self, name: str, round: int) -> None:
        one = self.standings[name]
        one.is_sending, one.has_lapsed, one.heard, one.held = False, False, round, round

    def due(self, name: str) -> int | None:
        """The round of the message to send to this neighbour next."""
        one = self.standings[name]
        if one.is_connected and not one.has_finished:
            for round in reversed(self.offered):
                if one.sent < round and one.round - NEAR <= round <= one.round:
                    return round
        return None

    def dispatch(self, name: str, round: int) -> None:
        self.standings[name].sent = round

    def has_use_for(self, name: str) -> bool:
        """Whether the last message of a neighbour that is leaving is still to come."""
        one = self.standings[name]
        return max(one.heard + 1, self.round) < one.round

    def open(self, now: float) -> None:
        """A node that has fallen behind moves up at once."""
        self._start_clocks(now)
        self._move_up(self._all, now)

    def offer(self, round: int) -> None:
        self.offered = [*(kept for kept in self.offered if kept == round - 1), round]

    def poll(self, now: float) -> Decision:
        """The deadline runs while there is a quorum, and the patience while there is none."""
        if self._is_holding:
            self._held += now - self._polled
        else:
            self._waited += now - self._polled
        self._polled = now
        if self._move_up([one for one in self._all if not (one.is_sending or one.held == self.round)], now):
            return Decision("move")
        quorum = self.quorum
        self._is_holding = sum(map(self.is_near, self._all)) < quorum
        if self._is_holding:
            left = self._waits.patience - self._held
            return Decision("hold", now + left) if now + left > now else Decision("give up")
        expected = [one for one in self._all if self._is_expected(one)]
        if self._has_heard_enough(quorum, expected):
            self._shorten(awaited := sum(not one.has_lapsed for one in expected), now)
            if not awaited:
                return Decision("end")
        left = self._allowed - self._waited
        return Decision("wait", now + left) if now + left > now else Decision("end")

    def close(self, now: float) -> dict[str, Outcome]:
        outcomes = {name: self._outcome(one) for name, one in self.standings.items()}
        for one in self._all:
            one.has_lapsed |= self._is_expected(one)
            one.held = None
        self.offered = [round for round in self.offered if round == self.round]
        self.round, self._began, self._quickest = self.round + 1, now, min(self._quickest, self._lasted)
        self._opening, self._opening_left = self._opening - 1, self._opening_left - self._waited
        return outcomes

    @property
    def quorum(self) -> int:
        """One that has finished is left out only when its messages are too, or a liar could lower it and fill it."""
        running = sum(self._counts(one) or not one.has_finished for one in self._all)
        return (running + 1) // 2 if self._waits.quorum is None else min(self._waits.quorum, running)

    def is_near(self, one: Standing) -> bool:
        """Whether it counts towards the quorum. One that is ahead does, so the hindmost node can always go on."""
        if self._counts(one):
            return True
        is_heard = min(one.round, max(one.heard, self._first)) >= self.round - NEAR
        return one.is_connected and not one.has_finished and (one.round > self.round or is_heard)

    def _move_up(self, witnesses: list[Standing], now: float) -> bool:
        """To the latest round that more than `b` have reached, so an honest one, if they no longer have ours."""
        claims = sorted((one.round - one.has_finished for one in witnesses if self._is_ahead(one)), reverse=True)
        if len(claims) <= self._waits.byzantine or self.round >= self._last:
            return False
        self.round, self.offered = int(min(claims[self._waits.byzantine], self._last)), []
        self._first, self._opening, self._began = self.round, 0, now
        self._start_clocks(now)
        return True

    def _has_heard_enough(self, quorum: int, expected: list[Standing]) -> bool:
        """Until then, even those that have lapsed get the whole deadline."""
        if not any(one.is_connected and not self._counts(one) for one in expected):
            return True
        arrived = sum(map(self._counts, self._all))
        ahead = sum(self._is_ahead(one) and not (self._counts(one) or one.is_sending) for one in self._all)
        return arrived > 0 and arrived + ahead >= quorum

    def _shorten(self, awaited: int, now: float) -> None:
        """Where rounds are long, the grace is as long as this one has been so far, our own work included."""
        b, grace, lasted = self._waits.byzantine, self._waits.grace, now - self._began - self._held
        self._lasted = min(self._lasted, lasted)
        if awaited <= b:
            opening = self._opening_left if self._opening > 0 else 0
            self._allowed = min(self._allowed, max(self._waited + max(grace, lasted), opening))
        # Those that are past this round will soon wait for us. With half their least grace, we are in time for them.
        if sum(one.round > self.round and (one.is_connected or one.has_finished) for one in self._all) > b:
            least = max(grace, self._quickest if self._quickest < math.inf else 0)
            self._allowed = min(self._allowed, self._waited + least / 2)

    def _counts(self, one: Standing) -> bool:
        return one.held is not None and one.held >= self.round - NEAR

    def _is_ahead(self, one: Standing) -> bool:
        """A node drops a message when it ends the next round."""
        return one.round > self.round + 1 and (one.is_connected or one.has_finished)

    def _is_expected(self, one: Standing) -> bool:
        """Whether its message of this round can still come."""
        if one.heard >= self.round:
            return False
        if one.has_finished:
            return one.is_connected and one.round == self.round + 1
        return one.is_sending or not self._is_ahead(one)

    def _outcome(self, one: Standing) -> Outcome:
        if self._counts(one):
            return Outcome("answered", self.round - one.heard)
        if self._is_expected(one) and not one.has_lapsed:
            return Outcome("late")
        return Outcome("ahead" if self._is_ahead(one) else "absent")
