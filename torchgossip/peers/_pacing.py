"""When a node's round ends, when it moves up, and which message each neighbour is due.

It is a plain state machine. Events and the time go in, and decisions come out. It has no thread, socket or clock.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, NamedTuple

from torchgossip.support import checks

NEAR = 5  # the most rounds by which a neighbour may be behind, and still be part of the quorum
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
        has_advanced: it has announced a later round than the one in which it connected.
        met_in: our own round when it connected.
        misses: how often it was waited for in vain since it last showed progress.
        was_late: our last round ended without its message of that round.
        heard, sent: the rounds that the latest messages were for: those that it sent us, and that we sent it.
        shown: the round in which we made the latest message that we sent it.
        arriving, held: the rounds in which it made the message on its way, and one that has not counted yet.
        arrived_at: when its latest message came.
    """

    is_connected: bool = False
    has_finished: bool = False
    has_advanced: bool = False
    is_sending: bool = False
    was_late: bool = False
    misses: int = 0
    round: int = 0
    met_in: int = 0
    heard: int = -1
    sent: int = -1
    shown: int = -1
    arriving: int = -1
    held: int | None = None
    arrived_at: float = 0.0


class Decision(NamedTuple):
    """What to do about the open round. A wait or a hold lasts `until` then, or until the next event."""

    action: Literal["wait", "hold", "move", "end", "give up"]
    until: float = math.inf


class Hearing(NamedTuple):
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
        self._began, self._quickest, self._is_sparse = now, math.inf, opening > 1
        self._start_clocks(now)

    def _start_clocks(self, now: float) -> None:
        self._opened = self._polled = now
        self._waited, self._held, self._allowed = 0.0, 0.0, self._waits.deadline
        self._is_holding, self._lasted = False, math.inf

    def connect(self, name: str, round: int, heard: int) -> None:
        """`heard` is the latest round of ours that it has."""
        one = self.standings[name]
        one.is_connected, one.has_finished, one.has_advanced, one.is_sending = True, False, False, False
        one.round, one.met_in, one.sent, one.shown, one.misses = round, self.round, heard, heard, 0

    def disconnect(self, name: str, is_expected_back: bool = True) -> None:
        one = self.standings[name]
        one.is_connected = one.is_sending = False
        if not is_expected_back:
            one.misses += 1

    def leave_out(self, name: str) -> None:
        """It is never waited for, and the quorum is one of the others."""
        self.standings[name].has_finished = True

    def announce(self, name: str, round: int, has_finished: bool = False) -> None:
        """One that is too far behind to send is waited for whenever it makes progress, which lets it catch up."""
        one = self.standings[name]
        if one.round < min(round, self.round - NEAR):
            one.misses = 0
        one.has_advanced |= round > one.round
        one.round, one.has_finished = max(round, one.round), has_finished

    def begin(self, name: str, round: int) -> bool:
        """A message starts to arrive. Returns whether an honest neighbour could have sent it."""
        one = self.standings[name]
        one.is_sending = one.heard < round <= self.round
        one.arriving = max(round, one.round - 1)  # it keeps no older one
        return one.is_sending

    def arrive(self, name: str, round: int, now: float) -> None:
        one = self.standings[name]
        one.is_sending, one.misses, one.heard, one.held, one.arrived_at = False, 0, round, one.arriving, now

    def due(self, name: str) -> int | None:
        """The round for which to send this neighbour a message next.

        One that lags, as behind a long link, asks for rounds that are gone, and gets each later message in their place.
        A node that has only just connected may yet move up, so nothing goes to or from it across a wide gap.
        """
        one = self.standings[name]
        if not (one.is_connected and self.offered) or one.has_finished:
            return None
        if one.round < self.offered[0]:
            is_due = one.has_advanced and one.sent < one.round and one.shown < self.offered[0]
            return one.round if is_due else None
        for round in reversed(self.offered):
            if one.sent < round <= one.round and (round >= one.round - NEAR or round > one.met_in):
                return round
        return None

    def dispatch(self, name: str, round: int) -> int:
        """Returns the offered round whose message goes."""
        one = self.standings[name]
        one.sent, one.shown = round, max(round, self.offered[0])
        return one.shown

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
        if self._move_up([one for one in self._all if not (one.is_sending or self._is_on_time(one))], now):
            return Decision("move")
        quorum = self.quorum
        self._is_holding = sum(map(self.is_near, self._all)) < quorum
        if self._is_holding:
            left = self._waits.patience - self._held
            return Decision("hold", now + left) if now + left > now else Decision("give up")
        expected = [one for one in self._all if self._is_expected(one)]
        if self._has_heard_enough(quorum, expected):
            # The messages of a slow link come late, and would never count if this node ran on at the first miss.
            awaited = [one for one in expected if one.misses < (NEAR if one.is_connected else 1)]
            self._shorten(awaited, now)
            if not awaited:
                return Decision("end")
        left = self._allowed - self._waited
        return Decision("wait", now + left) if now + left > now else Decision("end")

    def close(self, now: float) -> dict[str, Hearing]:
        outcomes = {name: self._outcome(one) for name, one in self.standings.items()}
        for one in self._all:
            one.was_late = self._is_expected(one)
            one.misses += one.was_late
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
        if self._is_recent(one):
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
        """Until then, even those that were missed before get the whole deadline."""
        if not any(one.is_connected and not self._counts(one) for one in expected):
            return True
        arrived = sum(map(self._counts, self._all))
        ahead = sum(self._is_ahead(one) and not (self._counts(one) or one.is_sending) for one in self._all)
        return arrived > 0 and arrived + ahead >= quorum

    def _shorten(self, awaited: list[Standing], now: float) -> None:
        """Whoever is waited for may be a liar, and must not make this node late for those that it does not hold up."""
        b, deadline = self._waits.byzantine, self._waits.deadline
        self._lasted = min(self._lasted, now - self._began - self._held)
        past = [one for one in self._all if one.round > self.round and (one.is_connected or one.has_finished)]
        if sum(not one.misses for one in awaited) <= b:
            # Where rounds are long, so is the grace. Waiting does not lengthen it, or it would grow from node to node.
            grace = max(self._waits.grace, self._opened - self._began, min(self._quickest, self._lasted))
            if past:
                grace = min(grace, deadline / 2)
            opening = self._opening_left if self._opening > 0 else 0
            self._allowed = min(self._allowed, max(self._waited + grace, opening))
        if len(past) > b:  # so an honest one will soon wait for us
            self._allowed = min(self._allowed, self._waited + self._slack() / 2)
        # On a sparse graph, one neighbour may be all the evidence. Nobody is hurried more, so the gap cannot grow.
        is_left_behind = self._is_sparse and any(map(self._is_ahead, past))
        if is_left_behind and len(awaited) <= b and all(one.was_late for one in awaited):
            self._allowed = min(self._allowed, self._waited + self._waits.grace / 2)

    def _slack(self) -> float:
        """By how much we can be later in the next round than in this one, and still be in time for the others."""
        waits = self._waits
        their_grace = min(waits.deadline / 2, self._quickest if self._quickest < math.inf else 0)
        arrivals = sorted(one.arrived_at for one in self._all if self._is_on_time(one))
        behind = self._opened - arrivals[waits.byzantine] if len(arrivals) > waits.byzantine else 0.0
        return max(waits.grace, their_grace - max(behind, 0.0))

    def _is_on_time(self, one: Standing) -> bool:
        return one.held is not None and one.held >= self.round

    def _counts(self, one: Standing) -> bool:
        """A neighbour that lags but runs is mixing our latest messages, so its own are not stale."""
        return self._is_recent(one) or (one.held is not None and one.has_advanced)

    def _is_recent(self, one: Standing) -> bool:
        return one.held is not None and one.held >= self.round - NEAR

    def _is_ahead(self, one: Standing) -> bool:
        """A node drops a message when it ends the next round."""
        return one.round > self.round + 1 and (one.is_connected or one.has_finished)

    def _is_expected(self, one: Standing) -> bool:
        """Whether its message of this round can still come."""
        if one.heard >= self.round or self._is_on_time(one):
            return False
        if one.has_finished:
            return one.is_connected and one.round == self.round + 1
        return one.is_sending or not self._is_ahead(one)

    def _outcome(self, one: Standing) -> Hearing:
        if one.held is not None and self._counts(one):
            return Hearing("answered", max(0, self.round - one.held))
        if self._is_expected(one) and not one.misses:
            return Hearing("late")
        return Hearing("ahead" if self._is_ahead(one) else "absent")
