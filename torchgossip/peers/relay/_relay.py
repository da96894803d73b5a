"""Letting callers in, and pairing them."""

import math
import secrets
import selectors
import socket
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

from torchgossip.peers.identity.roster import Roster, Site
from torchgossip.peers.relay._pipe import Pipe
from torchgossip.peers.transport import listener, meeting, proxies
from torchgossip.peers.transport.channel import Alarm
from torchgossip.support import checks

_GULP = 2**18  # bytes
_STRANGERS = 256  # callers without a proof yet, beyond one for each end of a link
_REPORT = 60.0  # seconds between two lines on the traffic

Way = tuple[str, str]  # a caller's name, and that of the site that it wants


@dataclass(eq=False)
class _Guest:
    raw: socket.socket
    origin: str
    since: float
    said: bytearray = field(default_factory=bytearray)
    sites: tuple[Site, Site] | None = None  # as it claims
    challenge: bytes = b""

    @property
    def has_spoken(self) -> bool:
        return self.sites is not None


class Relay:
    """One thread serves all. Each link has at most one pair of connections, and a site's new call replaces its last.

    Args:
        bound: where it listens.
        others: the addresses of the roster's other relays. A proof that was made for one of those does not count.
    """

    def __init__(
        self, roster: Roster, bound: list[socket.socket], others: list[str], say: Callable[[str], None]
    ) -> None:
        pairs = [pair for u, v in roster.relayed() for pair in ((u, v), (v, u))]
        self._links = {(u.certificate.fingerprint + v.certificate.fingerprint).encode(): (u, v) for u, v in pairs}
        self._bound, self._others, self._say = bound, {address.encode() for address in others}, say
        self._selector, self._room = selectors.DefaultSelector(), memoryview(bytearray(_GULP))
        self._alarm, self._is_stopped = Alarm(self._selector), False
        self._guests: list[_Guest] = []  # oldest first
        self._waiting: dict[Way, _Guest] = {}
        self._pipes: dict[Pipe, Way] = {}
        self._passed, self._refused = 0, Counter[str]()
        self._reported = time.monotonic()
        self._told: dict[tuple[str, Way], float] = {}
        for one in bound:
            one.setblocking(False)
            self._selector.register(one, selectors.EVENT_READ, one)

    def run(self) -> None:
        """Until `stop`, which any thread or a signal's handler may call."""
        beat = time.monotonic()
        try:
            while not self._is_stopped:
                for key, events in self._selector.select(meeting.BEAT / 2):
                    self._serve(key, events)
                if time.monotonic() >= beat + meeting.BEAT:
                    beat = time.monotonic()
                    self._tend(beat)
        finally:
            for pipe in [*self._pipes]:
                self._part(pipe)
            self._report()
            for one in (*self._bound, *(guest.raw for guest in (*self._guests, *self._waiting.values()))):
                one.close()
            self._selector.close()
            self._alarm.close()

    def stop(self) -> None:
        self._is_stopped = True
        self._alarm.ring()

    def _serve(self, key: selectors.SelectorKey, events: int) -> None:
        """An earlier event of the same turn may have closed it."""
        if isinstance(key.data, Pipe) and key.data in self._pipes:
            key.data.serve(key.fileobj, events, self._room)  # type: ignore[arg-type]
            if key.data.is_over:
                self._part(key.data)
        elif key.data in self._bound:
            self._accept(key.data)
        elif key.data in self._guests:
            self._hear(key.data)
        elif isinstance(key.data, _Guest):  # one that waits has nothing to say, so it has hung up
            for way in [way for way, guest in self._waiting.items() if guest is key.data]:
                self._drop(self._waiting.pop(way))

    def _accept(self, bound: socket.socket) -> None:
        try:
            raw, origin = bound.accept()
        except (BlockingIOError, ConnectionError):
            return
        except OSError as error:  # no file is left, so a stranger must give one up
            self._refused[f"for an error here ({error.strerror})"] += 1
            if self._guests:
                self._turn_away(self._guests[0])
            else:
                time.sleep(0.01)
            return
        raw.setblocking(False)
        self._guests.append(guest := _Guest(raw, listener.machine(origin), time.monotonic()))
        self._selector.register(raw, selectors.EVENT_READ, guest)
        if len(self._guests) > _STRANGERS + len(self._links):
            self._turn_away(listener.least_wanted(self._guests))

    def _hear(self, guest: _Guest) -> None:
        wanted = meeting.REQUEST.size + (meeting.PROOF.size if guest.has_spoken else 0)
        try:
            more = guest.raw.recv(wanted - len(guest.said))
        except BlockingIOError:
            return
        except OSError:
            more = b""
        guest.said += more
        if not more or not meeting.MAGIC.startswith(guest.said[: len(meeting.MAGIC)]):
            self._turn_away(guest)
        elif len(guest.said) == wanted and guest.has_spoken:
            self._judge(guest)
        elif len(guest.said) == wanted:
            self._challenge(guest)

    def _challenge(self, guest: _Guest) -> None:
        guest.sites = self._links.get(bytes(guest.said[len(meeting.MAGIC) :]))
        if guest.sites is None:
            self._turn_away(guest, meeting.NO_LINK)
            return
        guest.challenge = meeting.CHALLENGE.pack(meeting.MAGIC, secrets.token_bytes(32))
        if not _tell(guest, guest.challenge):
            self._turn_away(guest)

    def _judge(self, guest: _Guest) -> None:
        assert guest.sites is not None
        request, (site, other) = bytes(guest.said[: meeting.REQUEST.size]), guest.sites
        address, length, signature = meeting.PROOF.unpack_from(guest.said, len(request))
        address = address.rstrip(b"\0")
        claim = meeting.claim(request, guest.challenge, address)
        if address in self._others or not site.certificate.has_signed(claim, signature[:length]):
            self._turn_away(guest, meeting.NO_PROOF)
            return
        self._guests.remove(guest)
        way, back = (site.name, other.name), (other.name, site.name)
        for pipe in [pipe for pipe, joined in self._pipes.items() if joined in (way, back)]:
            self._part(pipe)
        if way in self._waiting:
            self._drop(self._waiting.pop(way))
        if back in self._waiting:
            self._join(self._waiting.pop(back), guest, back)
        else:
            self._waiting[way] = guest
            _tell(guest, meeting.WAIT)
            self._note("waits", way, f"{site.name} calls from {guest.origin}, and waits for {other.name}.")

    def _join(self, first: _Guest, second: _Guest, way: Way) -> None:
        for guest in (first, second):
            _tell(guest, meeting.JOINED)
            self._selector.unregister(guest.raw)
            with suppress(OSError):
                guest.raw.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._pipes[Pipe((first.raw, second.raw), self._selector)] = way
        self._note("joined", way, f"{way[0]} ({first.origin}) and {way[1]} ({second.origin}) are joined.")

    def _part(self, pipe: Pipe) -> None:
        first, second = self._pipes.pop(pipe)
        pipe.close()
        self._passed += sum(pipe.passed)
        text = (
            f"{first} and {second} have parted: {first} sent {pipe.passed[0]:,} bytes, and {second} {pipe.passed[1]:,}."
        )
        self._note("parted", (first, second), text)

    def _tend(self, now: float) -> None:
        while self._guests and now > self._guests[0].since + proxies.HANDSHAKE:
            self._turn_away(self._guests[0])
        for way in [way for way, guest in self._waiting.items() if not _tell(guest, meeting.WAIT)]:
            self._drop(self._waiting.pop(way))
        for pipe in [pipe for pipe in self._pipes if now > pipe.deadline]:
            self._part(pipe)
        if now >= self._reported + _REPORT and (self._pipes or self._waiting or self._refused):
            self._report()

    def _report(self) -> None:
        names = sorted({name for way in self._pipes.values() for name in way} | {way[0] for way in self._waiting})
        passed = self._passed + sum(sum(pipe.passed) for pipe in self._pipes)
        text = f"Connected: {checks.some(names, 50) or 'nobody'}. "
        text += f"{len(self._pipes):,} of {len(self._links) // 2:,} links are joined, and {passed:,} bytes have passed."
        if self._refused:
            most = checks.some((f"{count:,} {whence}" for whence, count in self._refused.most_common()), 3)
            text += f" Calls turned away: {most}."
        self._say(text)
        self._reported, self._refused = time.monotonic(), Counter()

    def _note(self, event: str, way: Way, text: str) -> None:
        """A site that calls again and again must not fill the log."""
        if time.monotonic() > self._told.get((event, way), -math.inf) + meeting.BEAT or self._is_stopped:
            self._told[event, way] = time.monotonic()
            self._say(text)

    def _turn_away(self, guest: _Guest, reply: bytes = b"") -> None:
        _tell(guest, reply)
        self._guests.remove(guest)
        self._drop(guest)
        self._refused[f"from {guest.origin}" if len(self._refused) < _STRANGERS else "from elsewhere"] += 1

    def _drop(self, guest: _Guest) -> None:
        self._selector.unregister(guest.raw)
        guest.raw.close()


def _tell(guest: _Guest, words: bytes) -> bool:
    """They are so few that a caller which has no room for them is not reading."""
    try:
        return guest.raw.send(words) == len(words)
    except OSError:
        return False
