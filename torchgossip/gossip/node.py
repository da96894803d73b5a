"""One node's part of a round, as a real peer runs it."""

import warnings
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchgossip import rules
from torchgossip.distributed.ranks import Ranks
from torchgossip.gossip._arguments import resolve_step_size
from torchgossip.gossip.host import Host
from torchgossip.gossip.kernels import star
from torchgossip.gossip.ledgers import NodeLedgers
from torchgossip.gossip.measuring import Star
from torchgossip.gossip.mixers import BoxMixer, GramMixer, Verdict, make_mixer
from torchgossip.gossip.sizes import pace
from torchgossip.network import Network
from torchgossip.rules import Edges, Rule, VectorRule
from torchgossip.support import checks

Loss = Callable[[Tensor], float]  # the node's loss at a vector


class NodeGossip:
    """The rule as one node of a network applies it.

    Attributes:
        assumed: the node's `b`.
        robust_size: the fewest vectors, its own included, among which the rule withstands that many.
        pace: the share of the rule's move that the node should make, given every row's size.
        state, memory: the rule's notes on one averaging problem, and on the whole run.
        ledgers: if the rule keeps some. They go by the rows' `names`, and rest while the node is settling.
        is_settling: set it once training is over, and the rounds only bring the nodes to one model.
    """

    def __init__(
        self,
        network: Network,
        row: int,
        rule: Rule | VectorRule,
        step_size: float | str,
        seed: int,
        sizes: Sequence[int] | None = None,
        names: Sequence[Hashable] | None = None,
    ) -> None:
        require_local(rule)
        _warn_of_no_count(rule)
        self._network, self._row, self._seed = network, row, checks.count("seed", seed)
        self._mixer, self._assumed = make_mixer(rule, network), rule.assumed_counts(network)
        self.assumed = int(self._assumed[row])
        self.robust_size = int(rules.robust_size(rule, self._assumed)[row])
        rule.check(network, 0.0)
        self._index = (network.receivers == row).nonzero().flatten()
        self._weights = network.edge_weights.repeat(2)[self._index]
        self.step_size = resolve_step_size(step_size, network, self._assumed)
        self.pace = 1.0
        if sizes is not None:
            self.pace = pace(sizes[row], [sizes[j] for j in network.senders[self._index].tolist()], self.assumed)
        self.state: dict[str, Any] = {}
        self.memory: dict[str, Any] = {}
        self.is_settling = False
        self.ledgers: NodeLedgers | None = None
        if rules.keeps_ledgers(rule):
            rows = [row, *network.senders[self._index].tolist()]
            self.ledgers = NodeLedgers(rule, {j: (names or network.nodes)[j] for j in rows}, self.assumed)

    def mix(self, vectors: Tensor, arrived: Sequence[int], round: int, loss: Loss) -> Verdict:
        """Row 0 of `vectors` is the node's. Of the neighbours', which are used up, those in `arrived` count."""
        if not arrived:
            return Verdict(None, torch.empty(0), torch.empty(0))
        if isinstance(self._mixer, BoxMixer):
            self._mixer.account = None if self.is_settling else self.ledgers
        vectors = star.keep(vectors, arrived)
        gram = star.ordinary_gram(vectors) if isinstance(self._mixer, GramMixer) else None
        norms = star.distances(vectors) if gram is None else gram.diagonal()[1:].sqrt()
        host = Host(Ranks(), vectors.shape[1], None, lambda _, at: torch.tensor([*map(loss, at)], dtype=torch.float64))
        return self._mixer.mix_one(Star(vectors, host, gram, self._edges(list(arrived), norms, round), self._seed))

    def _edges(self, arrived: list[int], norms: Tensor, round: int) -> Edges:
        return Edges(
            norms=norms,
            receiver=torch.full((len(arrived),), self._row),
            weights=self._weights[arrived],
            honest=torch.ones(len(arrived), dtype=torch.bool),
            index=self._index[arrived],
            assumed=self._assumed,
            network=self._network,
            step_size=self.step_size,
            round=round,
            state=self.state,
            memory=self.memory,
        )


def require_local(rule: object) -> None:
    """Refuse what a peer cannot run."""
    if not isinstance(rule, Rule | VectorRule):
        raise TypeError(
            f"rule must be an instance of tg.rules.Rule or VectorRule, like LocalClipping(1), not {rule!r}."
        )
    if not rule.local:
        raise ValueError(
            f"{type(rule).__name__} cannot run on a real peer: {rule.why_not_local}. "
            "Use a local rule, such as LocalClipping."
        )


def has_count(rule: Rule | VectorRule) -> bool:
    """Whether it, or a rule that it wraps, was told how many Byzantine neighbours to assume."""
    inner = getattr(rule, "rule", None)
    return rule.assumed_byzantine is not None or (isinstance(inner, Rule | VectorRule) and has_count(inner))


def _warn_of_no_count(rule: Rule | VectorRule) -> None:
    if not has_count(rule) and type(rule) not in (rules.Plain, rules.Isolated):
        warnings.warn(
            f"A peer cannot know how many of its neighbours are Byzantine, so this {type(rule).__name__} assumes "
            "none. Give it assumed_byzantine.",
            stacklevel=5,
        )
