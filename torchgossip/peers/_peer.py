"""One node of a real network."""

import copy
import math
import os
import warnings
from collections.abc import Callable, Hashable
from contextlib import nullcontext
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchgossip.gossip.mixers import Verdict
from torchgossip.gossip.node import NodeGossip
from torchgossip.peers._exchange import Exchange, Patience
from torchgossip.peers._link import Answer
from torchgossip.peers._parameters import Parameters
from torchgossip.peers._stats import NeighbourStats, PeerStats
from torchgossip.peers.identity import extra
from torchgossip.peers.identity.roster import Roster, key_path, name_of
from torchgossip.rules import Rule, VectorRule
from torchgossip.support import ambient, checks

Closure = Callable[[], Tensor | float]


class Peer:
    """Gossips a model's trainable parameters with its neighbours in a roster. It listens inside a `with` block.

    Args:
        model: yours. Every site needs the same one, and should start from the same values.
        roster: the roster's path.
        name: this node's name in it.
        rule: any local rule. Its `assumed_byzantine` is also how many neighbours may try to stall or rush this node.
        deadline: the most seconds that a round waits.
        key: the path of this node's key. By default `NAME.key`, beside the roster.
        grace: the seconds that the last `assumed_byzantine` neighbours get, once the others have answered.
            By default a tenth of the deadline; or where that is under 2 s, the lesser of 2 s and half the deadline.
        step_size, weights, seed: as for `Gossip` and `Network`, on the roster's graph.
        rounds: where the run ends, if that is known. The peer never moves up beyond it.

    Attributes:
        round: how many rounds are done, or were skipped.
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
    ) -> None:
        extra.require()
        self._parameters, self._roster = Parameters(model), Roster.read(roster)
        self.name, self.round = name_of(name), 0
        self._mixer = NodeGossip(self._roster.network(weights), self._roster.row(self.name), rule, step_size, seed)
        self._key = self._roster.key(self.name, key_path(roster, self.name, key))
        self._patience = Patience.of(deadline, grace, self._mixer.assumed)
        self._last = math.inf if rounds is None else checks.count("rounds", rounds, 1) - 1
        self.neighbours = [site.name for site in self._roster.neighbours(self.name)]
        self.step_size = self._mixer.step_size
        self._exchange: Exchange | None = None
        self._told: set[tuple[str, str]] = set()

    @ambient.on_host()
    def __enter__(self) -> Self:
        if self._exchange is not None:
            raise ValueError("This Peer is already open. Use one `with` block at a time.")
        self._exchange = Exchange(self._roster, self.name, self._key, self._parameters.signature, self._patience)
        return self

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        """Unless there was an error, wait up to the deadline for the neighbours that still need the last round."""
        exchange, self._exchange = self._exchange, None
        if exchange is not None:
            exchange.close(linger=error is None)

    def gossip(self, closure: Closure | None = None, *, reset: bool = True) -> PeerStats:
        """Exchange parameters with the neighbours, and update the model's in place.

        Args:
            closure: returns the model's loss on the latest batch, for a rule that compares losses. It is called
                without gradients, while the model holds a candidate's parameters.
            reset: start a new averaging problem, as each round of training does. It clears `edges.state`.
        """
        if self._exchange is None:
            raise ValueError("This Peer is not open. Call gossip() inside `with tg.Peer(...) as peer:`.")
        self._parameters.check()
        first = self.round
        round, answers = self._exchange.trade(first, self._parameters.read, self._last)
        self.round = round + 1
        if reset:
            self._mixer.state = {}
        arrived = [place for place, answer in enumerate(answers.values()) if answer.status == "answered"]
        vectors, default = self._exchange.vectors, torch.get_default_device()
        loss = partial(self._loss, closure, default, vectors[0])
        # A rule works on the CPU here, wherever the model is.
        with torch.no_grad(), nullcontext() if default.type == "cpu" else vectors.device, ambient.exact(vectors.device):
            verdict = self._mixer.mix(vectors, arrived, round, loss)
        if verdict.result is not None:
            self._parameters.write(verdict.result)
        self._tell(answers)
        return PeerStats(self.round, _neighbour_stats(answers, verdict), round - first, verdict.threshold)

    def state_dict(self) -> dict[str, Any]:
        """The round and the rule's notes, to save beside your model's state. It holds no key."""
        return copy.deepcopy({"round": self.round, "rule": self._mixer.state, "memory": self._mixer.memory})

    def load_state_dict(self, state: dict[str, Any]) -> None:
        state = copy.deepcopy(state)
        self.round = checks.count("The state's round", state["round"])
        self._mixer.state, self._mixer.memory = state["rule"], state["memory"]

    def _loss(self, closure: Closure | None, default: torch.device, own: Tensor, vector: Tensor) -> float:
        if closure is None:
            raise ValueError(
                "This rule compares losses, so gossip needs a closure: peer.gossip(lambda: loss(model(x), y))."
            )
        with self._parameters.trying(vector, own), default:
            loss = float(closure())
        return math.inf if math.isnan(loss) else loss

    def _tell(self, answers: dict[str, Answer]) -> None:
        """Once for each neighbour and kind of fault, so that nobody can fill the log."""
        for name, answer in answers.items():
            if answer.problem and (name, answer.status) not in self._told:
                self._told.add((name, answer.status))
                warnings.warn(f"Neighbour {name} {answer.problem}. {self.name} goes on without it.", stacklevel=3)


def _neighbour_stats(answers: dict[str, Answer], verdict: Verdict) -> dict[str, NeighbourStats]:
    figures, found = zip(verdict.distances.tolist(), verdict.gains.tolist(), strict=True), {}
    for name, answer in answers.items():
        distance, gain = next(figures) if answer.status == "answered" else (math.nan, math.nan)
        found[name] = NeighbourStats(answer.status, answer.seconds, distance, gain, answer.problem)
    return found
