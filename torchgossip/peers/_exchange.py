"""One node's traffic: it drives the pacing with real links and a real clock."""

import errno
import math
import socket
import time
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import torch

from torchgossip.gossip.compression import Codec
from torchgossip.peers._conversation import Allowance, Commons, Contact
from torchgossip.peers._link import Call, Link
from torchgossip.peers._messages import Inbox, Offer
from torchgossip.peers._pacing import Hearing, Pacing, Waits
from torchgossip.peers._parameters import Signature
from torchgossip.peers._stats import CutOff, NeighbourStats
from torchgossip.peers._wire import Stage
from torchgossip.peers.identity.keys import Key
from torchgossip.peers.identity.roster import Roster, Site
from torchgossip.peers.terms import CARRIED, Terms
from torchgossip.peers.transport import listener, tls
from torchgossip.peers.transport.faults import Fault
from torchgossip.peers.transport.meeting import Rendezvous
from torchgossip.peers.transport.secure import SecureSocket
from torchgossip.support import memory

Waiting = Callable[[dict[str, str]], None]  # is told why each neighbour that is waited for is missing

_TICK = 0.25  # seconds between two calls of it


@dataclass(frozen=True)
class Setup:
    """`listen` is the address to bind, if it is not the roster's, and `last` the run's last round."""

    roster: Roster
    name: str
    key: Key
    signature: Signature
    waits: Waits
    codec: Codec | None = None
    listen: str | None = None
    last: float = math.inf
    excluded: frozenset[str] = frozenset()
    proxy: str | None = None


class Exchange:
    """A round is `open`ed, `offer`ed, `gather`ed and `end`ed. The links are kept up until it is closed.

    Attributes:
        vectors: `[1 + neighbours, d]`: a row for the node, and between `gather` and `end` the messages that count.
    """

    def __init__(
        self, setup: Setup, terms: Terms, round: int, is_strict: bool = False, is_checking: bool = False
    ) -> None:
        self._setup, roster, signature = setup, setup.roster, setup.signature
        own, neighbours = roster.sites[setup.name], roster.neighbours(setup.name)
        copies = len(neighbours) + 4 if setup.codec is None else 3 * len(neighbours) + 6
        what = f"A peer with {len(neighbours):,} neighbours"
        memory.require(copies * signature.size, what, "Use a smaller model, or a sparser graph.")
        with torch.inference_mode(False):
            rows = torch.empty((), dtype=signature.dtype).expand(1 + len(neighbours), signature.parameters)
            self.vectors = memory.empty_like(rows)
            inboxes = [Inbox(row, setup.codec) for row in self.vectors[1:]]
        names, self._opened = [site.name for site in neighbours], time.monotonic()
        self._wanted = [name for name in names if name not in setup.excluded]
        self._pacing = Pacing(names, setup.waits, round, self._opened, setup.last, roster.farthest(own.name))
        self.commons = Commons(self._pacing, terms, round, is_strict, is_checking)
        self._callers = {site.certificate.der: site.name for site in neighbours}
        callings = [_callings(setup, own, site) for site in neighbours]
        answering = tls.context(setup.key, own.certificate, [site.certificate for site in neighbours], True)
        bound, self.hidden = _bind(own, setup.listen)
        self.links: dict[str, Link] = {}
        for site, inbox, calls in zip(neighbours, inboxes, callings, strict=True):
            fault = Fault("has not answered yet" if calls else "has no address, and has not called us")
            contact = Contact(site.name, inbox, Allowance(signature.size, setup.waits.deadline), fault)
            if site.name in setup.excluded:
                contact.is_excluded, contact.fault = True, Fault("is excluded at this site", "excluded")
                self._pacing.leave_out(site.name)
            chooses = own.certificate.fingerprint < site.certificate.fingerprint
            self.links[site.name] = Link(self.commons, contact, calls, chooses)
        self._listener = listener.Listener(bound, answering, self._admit)

    @property
    def round(self) -> int:
        return self.commons.round

    @property
    def sent(self) -> int:
        """Bytes, to all neighbours."""
        with self.commons.changed:
            return sum(link.sent for link in self.links.values())

    def open(self) -> None:
        with self.commons.changed:
            self._opened = time.monotonic()
            self._pacing.open(self._opened)
            self._announce()

    def offer(self, offers: Mapping[str, Offer]) -> None:
        with (commons := self.commons).changed:
            self._pacing.offer(commons.round)
            commons.offers[commons.round] = offers
            for name, link in self.links.items():
                link.contact.allowance.add(2 * offers[name].usual_size)
            self._tidy()

    def gather(self, again: Mapping[str, Offer] | None, waiting: Waiting | None = None) -> dict[str, NeighbourStats]:
        """Wait until the round is over. Whenever the node moves up, it offers `again`."""
        told = time.monotonic()
        with self.commons.changed:
            while True:
                self._require_agreement()
                action, until = self._pacing.poll(now := time.monotonic())
                if action == "end":
                    return {name: self._answer(name, outcome) for name, outcome in self._pacing.close(now).items()}
                if action == "give up":
                    raise self._cut_off()
                if action == "move":
                    self._announce()
                    if again is not None:
                        self.offer(again)
                elif waiting and now >= told + _TICK:
                    told, standings = now, self._pacing.standings
                    waiting({name: self.problem(name) for name in self._wanted if standings[name].heard < self.round})
                else:
                    self.commons.changed.wait(min(until - now, _TICK))

    def end(self) -> None:
        with self.commons.changed:
            for link in self.links.values():
                link.contact.inbox.reclaim()
            self._announce()

    def close(self, stage: Stage | None) -> None:
        """With a stage, first wait up to the deadline for the neighbours that need this node to hang up."""
        commons, links = self.commons, self.links.values()

        def is_needed(link: Link) -> bool:
            if commons.is_checking:
                return bool(link.current and link.contact.hello and link.contact.hello.checking)
            return bool(link.current and link.current.takes_part)

        try:
            if stage is not None:
                with commons.changed:
                    commons.stage = stage
                    self._tidy()
                    commons.changed.wait_for(lambda: not any(map(is_needed, links)), self._setup.waits.deadline)
        finally:
            self._listener.stop()
            with commons.changed:
                for link in links:
                    link.stop()
                commons.changed.wait_for(lambda: not any(link.is_open for link in links), tls.HANDSHAKE)
                commons.offers.clear()

    def problem(self, name: str) -> str:
        """Why this neighbour's message of the round is missing."""
        standing, contact = self._pacing.standings[name], self.links[name].contact
        if contact.is_excluded and contact.fault:
            return contact.fault.problem
        if standing.has_finished:
            return "has finished"
        if contact.fault:
            only_calls = not self.links[name].calls
            if only_calls and self._listener.failure:
                return self._listener.failure.problem
            stranger = self._listener.refused if only_calls else ""
            hint = f". A caller from {stranger} showed a certificate that is not in our roster"
            return contact.fault.problem + hint * bool(stranger and contact.hello is None)
        if standing.is_sending:
            return "is still sending its message"
        if standing.round != self.round:
            return f"is {'still' if standing.round < self.round else 'already'} in round {standing.round + 1:,}"
        return "is in this round, but has sent no message yet"

    def complaints(self) -> list[tuple[str, str, str]]:
        """What somebody should mend: the neighbour, the kind of thing, and the words."""
        contacts = [link.contact for link in self.links.values()]
        with self.commons.changed:
            faults = [(one.name, one.fault) for one in contacts if one.fault and one.fault.is_lasting]
            found = [(name, fault.status, fault.problem) for name, fault in faults]
            return found + [(one.name, "remark", one.remark) for one in contacts if one.remark]

    def carrying_on(self) -> list[str]:
        """The neighbours that started from an earlier run's model."""
        with self.commons.changed:
            hellos = {name: link.contact.hello for name, link in self.links.items()}
            return [name for name, hello in hellos.items() if hello and CARRIED in hello.terms]

    def connected(self) -> list[str]:
        """The neighbours that take part, and have not finished."""
        with self.commons.changed:
            return [name for name, one in self._pacing.standings.items() if one.is_connected and not one.has_finished]

    def echo(self, name: str, size: int) -> float:
        """The seconds until a neighbour says that it has had that many bytes."""
        link, began = self.links[name], time.monotonic()
        with self.commons.changed:
            if conversation := link.current:
                conversation.ping(number := conversation.echoed + 1, size)
                is_over = lambda: conversation.echoed == number or link.current is not conversation  # noqa: E731
                if self.commons.changed.wait_for(is_over, self._setup.waits.deadline) and conversation.echoed == number:
                    return time.monotonic() - began
        raise TimeoutError

    def _admit(self, secure: SecureSocket) -> None:
        """A caller is who its very certificate says."""
        name = self._callers.get(secure.tls.getpeercert(binary_form=True) or b"")
        secure.close() if name is None else self.links[name].admit(secure)

    def _announce(self) -> None:
        self.commons.round = self._pacing.round
        self._tidy()

    def _tidy(self) -> None:
        self.commons.offers = {round: self.commons.offers[round] for round in self._pacing.offered}
        for link in self.links.values():
            link.wake()

    def _answer(self, name: str, outcome: Hearing) -> NeighbourStats:
        contact = self.links[name].contact
        contact.inbox.lend(outcome.status == "answered")
        if outcome.status == "answered":
            return NeighbourStats("answered", max(0.0, contact.arrived_at - self._opened), age=outcome.age)
        return NeighbourStats((contact.fault and contact.fault.status) or outcome.status, problem=self.problem(name))

    def _require_agreement(self) -> None:
        faults = {name: self.links[name].contact.fault for name in self._wanted}
        differing = {name: f.problem for name, f in faults.items() if f and f.status in ("incompatible", "excluded")}
        if 2 * len(differing) > len(faults) and self._setup.waits.quorum != 0:
            raise CutOff(f"{self._setup.name} cannot work with most of its neighbours.", differing)

    def _cut_off(self) -> CutOff:
        pacing, setup = self._pacing, self._setup
        missing = {name: self.problem(name) for name, one in pacing.standings.items() if not pacing.is_near(one)}
        opening = (
            f"{setup.name} is cut off in round {self.round + 1:,}. It needs {pacing.quorum} of its neighbours, and has "
            f"had {len(self.links) - len(missing)} for {setup.waits.patience:g} s."
        )
        return CutOff(opening, missing)


def _callings(setup: Setup, own: Site, site: Site) -> dict[str, Call]:
    """The ways in which this node calls a neighbour, by the words for each."""
    proxy, theirs = setup.proxy, site.certificate
    by = f", by the proxy {proxy}" if proxy else ""
    if own.address or site.address:
        context, address = tls.context(setup.key, own.certificate, [theirs], False), site.address
        return {f"direct, to {address}{by}": lambda _: tls.dial(address, proxy, context, theirs)} if address else {}
    context = tls.context(setup.key, own.certificate, [theirs], is_server=setup.key.fingerprint > theirs.fingerprint)
    rendezvous = Rendezvous(setup.key, theirs, context, proxy)
    return {f"through the relay at {relay}{by}": partial(rendezvous.at, relay) for relay in setup.roster.relays}


def _bind(own: Site, listen: str | None) -> tuple[list[socket.socket], str]:
    """The sockets, and a warning if they hide the node."""
    if (address := listen or own.address) is None:
        return [], ""
    host, _, port = address.rpartition(":")
    try:
        bound = listener.bind(address)
    except OSError as error:
        elsewhere = f"Behind NAT, give the inner address as listen=HOST:{port}, or listen={port} for all."
        causes = {
            errno.EADDRINUSE: "the port is taken, perhaps by the same node. Stop that program.",
            errno.EADDRNOTAVAIL: f"that is not an address of this machine. {elsewhere}",
        }
        cause = f"the name does not resolve. {elsewhere}" if isinstance(error, socket.gaierror) else None
        cause = cause or causes.get(error.errno or 0, f"{error.strerror}.")
        raise OSError(f"{own.name} cannot listen on {address}: {cause}") from None
    if listen or not listener.hides(address, bound):
        return bound, ""
    warning = (
        f"On this machine, {host} is the loopback address {bound[0].getsockname()[0]}, so no other machine can call "
        f"{own.name}. Set listen={port} to listen on every address."
    )
    warnings.warn(warning, stacklevel=5)
    return bound, warning
