"""One node of a real network."""

import copy
import math
import os
import warnings
from collections.abc import Callable, Hashable, Iterable, Mapping
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchgossip.gossip.compression import Codec
from torchgossip.gossip.mixers import Verdict
from torchgossip.gossip.node import NodeGossip
from torchgossip.peers import _joining, terms
from torchgossip.peers._alerts import Alerts
from torchgossip.peers._exchange import Exchange, Setup
from torchgossip.peers._messages import Offer, Outbox, checksum
from torchgossip.peers._pacing import Waits
from torchgossip.peers._parameters import Parameters
from torchgossip.peers._stats import NeighbourStats, PeerStats
from torchgossip.peers._wire import Stage
from torchgossip.peers.identity import extra
from torchgossip.peers.identity.roster import Roster, key_path, listening_address, name_of
from torchgossip.peers.transport import proxies
from torchgossip.rules import Isolated, Rule, VectorRule
from torchgossip.support import ambient, checks, memory

Closure = Callable[[], Tensor | float]


class Peer:
    """Gossips a model's trainable parameters with its neighbours in a roster. It is connected inside a `with` block.

    Args:
        model: yours. Every site needs the same one, and should start from the same values.
        roster: the roster's path.
        name: this node's name in it.
        rule: any local rule. Its `assumed_byzantine` is also how many neighbours may try to stall or rush this node.
        deadline: the most seconds that a round waits while there is a quorum.
        key: the path of this node's key. By default `NAME.key`, beside the roster.
        grace: the seconds that the last `assumed_byzantine` neighbours get, once the others have answered.
            By default a tenth of the deadline; or where that is under 2 s, the lesser of 2 s and half the deadline.
        step_size, weights, seed: as for `Gossip` and `Network`, on the roster's graph.
        rounds: where the run ends, if that is known. The peer never moves up beyond it.
        quorum: how many neighbours must be connected and near this node's round for it to end one. By default half
            of those that have not finished, rounded up. With 0 it goes on alone.
        patience: the seconds without a quorum after which `gossip` raises `CutOff`. By default 20 deadlines.
        listen: `host:port` to bind in place of the roster's address, or a port to bind on every address.
        shared: further things that must be the same at all sites, by name, such as `{"classes": [...]}`. Each is a
            tensor or anything that JSON can hold. None turns a comparison off, as in `{"frozen weights": None}`.
        bits: 8, 4 or 2 a number, as for `Gossip`. By default, messages are exact.
        by_size: as for `Gossip`, with the sizes in the roster.
        local_steps: how many you take between two calls of `gossip`. `LedgerMean` spaces its updates by it.
        exclude: neighbours to leave out. They get no message, count in no quorum, and are told so.
        proxy: `host:port` of an HTTP proxy, through which it dials out. Any user and password are those in the
            environment's `TORCHGOSSIP_PROXY_USER` and `TORCHGOSSIP_PROXY_PASSWORD`.

    Attributes:
        neighbours: their names.
        step_size: η.
    """

    @ambient.on_host()
    def __init__(
        self,
        model: nn.Module,
        roster: str | os.PathLike[str],
        name: Hashable,
        rule: Rule | VectorRule,
        deadline: float = 30.0,
        *,
        key: str | os.PathLike[str] | None = None,
        grace: float | None = None,
        step_size: float | str = "auto",
        weights: str = "unit",
        seed: int = 0,
        rounds: int | None = None,
        quorum: int | None = None,
        patience: float | None = None,
        listen: str | int | None = None,
        shared: Mapping[str, Any] | None = None,
        bits: int | None = None,
        by_size: bool = False,
        local_steps: int = 1,
        exclude: Iterable[Hashable] = (),
        proxy: str | None = None,
    ) -> None:
        extra.require()
        codec = None if bits is None else Codec(bits)
        self._parameters, sites = Parameters(model, codec is not None), Roster.read(roster)
        self.name, self._round = name_of(name), 0
        sizes = sites.sizes() if checks.flag("by_size", by_size) else None
        network, row = sites.network(weights), sites.row(self.name)
        self._mixer = NodeGossip(network, row, rule, step_size, seed, sizes, list(sites.sites))
        if self._mixer.ledgers is not None:
            self._mixer.ledgers.local_steps = checks.count("local_steps", local_steps, 1)
            self._mixer.ledgers.require_memory(self._parameters.signature.parameters, self._parameters.signature.dtype)
        self.neighbours = [site.name for site in sites.neighbours(self.name)]
        self.step_size = self._mixer.step_size
        self._setup = Setup(
            sites,
            self.name,
            sites.key(self.name, key_path(roster, self.name, key)),
            self._parameters.signature,
            Waits.of(deadline, grace, patience, self._mixer.assumed, quorum),
            codec,
            None if listen is None else listening_address(listen, sites.sites[self.name].address),
            math.inf if rounds is None else checks.count("rounds", rounds, 1) - 1,
            _excluded(exclude, self.name, self.neighbours),
            proxies.checked(proxy),
        )
        if quorum is not None and quorum > len(self.neighbours):
            raise ValueError(f"quorum is {quorum}, but {self.name} has {len(self.neighbours)} neighbours. Lower it.")
        self._outline = terms.digest_of_text(repr(sites.outline()))
        step = step_size if isinstance(step_size, str) else float(step_size)
        self._shared = {"roster": self._outline, "weights": weights, "step size": step}
        self._shared |= {"bits": bits or "exact", "by_size": by_size, **(shared or {})}
        terms.terms_of(self._shared)
        self._outbox, self._is_new, self._sent = Outbox(self._setup.codec), True, 0.0
        self._recycler = memory.Recycler()
        self._exchange: Exchange | None = None
        self._needed = min(len(self.neighbours), self._mixer.robust_size - 1)
        left = len(self.neighbours) - len(self._setup.excluded)
        is_alone = isinstance(rule, Isolated) or not left
        if self._setup.excluded and left < max(1, self._needed):
            warnings.warn(
                f"With {checks.some(sorted(self._setup.excluded))} excluded, {self.name} has {left} left of the "
                f"{max(1, self._needed)} neighbours that its rule needs, so it will train alone. Exclude fewer, or "
                "start afresh and assume fewer to be Byzantine.",
                stacklevel=3,
            )
        self._alerts = Alerts(self.name, None if is_alone else max(1, self._needed))

    @ambient.on_host()
    def __enter__(self) -> Self:
        if self._exchange is not None:
            raise ValueError("This Peer is already open. Use one `with` block at a time.")
        self._exchange = self._connect()
        return self

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        """Unless there was an error, wait up to the deadline for the neighbours that still need the last round."""
        has_finished = self._setup.last == math.inf or self.round > self._setup.last
        self._close(None if error else Stage.FINISHED if has_finished else Stage.LEFT)

    @property
    def round(self) -> int:
        """How many rounds are done, or were skipped."""
        return self._round

    @round.setter
    def round(self, round: int) -> None:
        self._go_to(checks.count("round", round), is_new=round == 0)

    @property
    def bytes_per_link(self) -> float:
        """The mean bytes sent to a neighbour so far, with those of the protocol and of TLS."""
        return self._sent + (self._exchange.sent / max(1, len(self.neighbours)) if self._exchange else 0)

    def gossip(self, closure: Closure | None = None, *, reset: bool = True) -> PeerStats:
        """Exchange parameters with the neighbours, and update the model's in place.

        Args:
            closure: returns the model's loss on the latest batch, for a rule that compares losses. It is called
                without gradients, while the model holds a candidate's parameters.
            reset: start a new averaging problem, as each round of training does. It clears `edges.state`.

        Raises:
            CutOff: it had no quorum for `patience` seconds, or most neighbours differ from it. Nothing has changed,
                so you can save and stop, or call it again.
        """
        if (exchange := self._exchange) is None:
            raise ValueError("This Peer is not open. Call gossip() inside `with tg.Peer(...) as peer:`.")
        self._parameters.check()
        first, default, x = self.round, ambient.default_device(), exchange.vectors[0]
        self._parameters.read(x)
        with ambient.exact(x.device):
            offer = self._outbox.whole(x) if self._mixer.is_settling else self._outbox.prepare(x)
        offers = dict.fromkeys(self.neighbours, offer)
        exchange.open()
        if not (self._is_new and exchange.round):  # a newcomer's weights are of no use to anybody
            exchange.offer(offers)
        answers = exchange.gather(None if self._is_new else offers, self._waiting)
        answers, joins = self._among_those_that_carry_on(exchange, answers)
        arrived = [place for place, answer in enumerate(answers.values()) if answer.status == "answered"]
        self._round = exchange.round + 1
        if reset:
            self._mixer.state = {}
        try:
            # A rule works on the CPU here, wherever the model is.
            with torch.no_grad(), nullcontext() if default.type == "cpu" else x.device, ambient.exact(x.device):
                if joins or (self._is_new and exchange.round):
                    verdict = self._join(exchange, arrived)
                else:
                    verdict = self._mix(exchange, arrived, offer, partial(self._loss, closure, default))
            if verdict.result is not None:
                self._parameters.write(verdict.result)
        finally:
            exchange.end()
        mixed = verdict.result is not None and bool(((verdict.gains != 0) | (verdict.distances == 0)).any())
        stats = PeerStats(self.round, _with_figures(answers, verdict), self.round - 1 - first, verdict.threshold, mixed)
        self._alerts.note(stats, exchange.complaints(), exchange.connected())
        return stats

    def settle(self) -> None:
        """Say that training is over, so that further calls of `gossip` bring the sites to one model.

        From here on, messages are exact whatever `bits` is, and a rule with a memory sets it aside. That is no part of
        `state_dict()`, so call it again when you resume.
        """
        self._mixer.is_settling = True

    def state_dict(self) -> dict[str, Any]:
        """The round and the rule's notes, to save beside your model's state. It holds no key."""
        state = {"round": self.round, "rule": self._mixer.state, "memory": self._mixer.memory}
        state |= {"roster": self._outline, "bytes_per_link": self.bytes_per_link, "is_new": self._is_new}
        if self._mixer.ledgers is not None:
            state["ledgers"] = self._mixer.ledgers.state_dict()
        return copy.deepcopy(state | ({"copy": self._outbox.last.vector} if self._outbox.last else {}))

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Under a roster with other sites or links, a rule's notes, which are by edge, are lost. Ledgers go by name."""
        state = copy.deepcopy(state)
        round = checks.count("The state's round", state["round"])
        self._go_to(round, is_new=state.get("is_new", False) or round == 0)
        is_same = state.get("roster", self._outline) == self._outline
        self._mixer.state, self._mixer.memory = (state["rule"], state["memory"]) if is_same else ({}, {})
        if self._mixer.ledgers is not None:
            self._mixer.ledgers.load_state_dict(state.get("ledgers"))
        self._outbox = Outbox(self._setup.codec)
        self._sent = state.get("bytes_per_link", self.round * self._setup.signature.size)  # a release did not count
        if (own := state.get("copy")) is not None and own.shape == (self._setup.signature.parameters,):
            self._outbox.commit(Offer(own := own.to("cpu", self._setup.signature.dtype), checksum(own)))

    def _go_to(self, round: int, is_new: bool) -> None:
        was_open, self._round, self._is_new = self._exchange is not None, round, is_new
        self._close(None)  # on one connection, rounds only go up
        if was_open:
            self.__enter__()

    def _connect(self, **manner: bool) -> Exchange:
        things = self._parameters.described(self.round == 0, self._shared) | self._shared
        return Exchange(self._setup, terms.terms_of(things), self.round, **manner)

    def _close(self, stage: Stage | None) -> None:
        if self._exchange is not None:
            try:
                self._exchange.close(stage)
            finally:
                self._sent, self._exchange = self.bytes_per_link, None

    def _waiting(self, problems: dict[str, str]) -> None:
        """It is called a few times a second during a long wait."""

    def _hearing(self, vectors: Tensor, arrived: list[int]) -> None:
        """It is shown the messages before the rule uses them up."""

    def _among_those_that_carry_on(
        self, exchange: Exchange, answers: dict[str, NeighbourStats]
    ) -> tuple[dict[str, NeighbourStats], bool]:
        """Untrained weights are of no use beside trained ones. Returns the answers that count, and whether to join."""
        firsts = [name for name, one in answers.items() if one.status == "answered" and one.age == exchange.round]
        trained = [name for name in exchange.carrying_on() if name in firsts] if firsts else []
        joins = terms.CARRIED not in self._shared and not exchange.round and len(trained) > self._mixer.assumed
        if not (joins or terms.CARRIED in self._shared):
            if trained:
                warnings.warn(
                    f"Only {checks.some(trained)} started from an earlier run, which is too few for {self.name} to "
                    "take that model. Give init at every site, or at none.",
                    stacklevel=3,
                )
            return answers, False
        new = NeighbourStats("absent", problem="has no init, and so starts as a newcomer")
        return answers | {name: new for name in firsts if name not in trained}, joins

    def _mix(self, exchange: Exchange, arrived: list[int], offer: Offer, loss: Callable[..., float]) -> Verdict:
        vectors, self._is_new = exchange.vectors, False
        self._outbox.commit(offer)
        self._hearing(vectors, arrived)
        if len(arrived) < self._needed:
            return _joining.unmoved(vectors, arrived)
        x = vectors[0]
        if self._setup.codec is not None:  # the rule sees the copies, and its move is added to the parameters
            x = self._recycler.empty_like(x).copy_(x)
            vectors[0] = offer.vector
        verdict = self._mixer.mix(vectors, arrived, exchange.round, partial(loss, x))
        if verdict.result is not None and (self._setup.codec is not None or self._mixer.pace != 1):
            verdict.result.sub_(vectors[0]).mul_(self._mixer.pace).add_(x)
        return verdict

    def _join(self, exchange: Exchange, arrived: list[int]) -> Verdict:
        verdict = _joining.median(exchange.vectors, arrived, self._mixer.assumed)
        self._is_new = verdict.result is None
        if verdict.result is not None:
            self._outbox.commit(offer := self._outbox.whole(verdict.result))
            exchange.offer(dict.fromkeys(self.neighbours, offer))
        return verdict

    def _loss(self, closure: Closure | None, default: torch.device, own: Tensor, vector: Tensor) -> float:
        if closure is None:
            raise ValueError(
                "This rule compares losses, so gossip needs a closure: peer.gossip(lambda: loss(model(x), y))."
            )
        with self._parameters.trying(vector, own), default:
            loss = float(closure())
        return math.inf if math.isnan(loss) else loss


def _excluded(given: Any, name: str, neighbours: list[str]) -> frozenset[str]:
    is_one = isinstance(given, str) or not isinstance(given, Iterable)
    names = frozenset(map(name_of, () if given is None else [given] if is_one else given))
    for unknown in sorted(names - {*neighbours}):
        hint = checks.suggestion(unknown, neighbours) or f" Its neighbours are {checks.some(neighbours) or 'none'}."
        raise ValueError(f"exclude names {unknown!r}, which is no neighbour of {name}.{hint}")
    return names


def _with_figures(answers: dict[str, NeighbourStats], verdict: Verdict) -> dict[str, NeighbourStats]:
    heard = [name for name, answer in answers.items() if answer.status == "answered"]
    figures = zip(heard, verdict.distances.tolist(), verdict.gains.tolist(), strict=True)
    return answers | {name: replace(answers[name], distance=distance, gain=gain) for name, distance, gain in figures}
