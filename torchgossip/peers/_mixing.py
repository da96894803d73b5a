"""One node's part of the simulator's round, with the simulator's rule code."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchgossip import rules
from torchgossip.gossip import resolve_step_size
from torchgossip.network import Network
from torchgossip.peers import _neighbourhood
from torchgossip.rules import Context, Edges, Rule, VectorRule
from torchgossip.support import checks

Loss = Callable[[Tensor], float]  # the node's loss at a vector


class Verdict(NamedTuple):
    """The node's new vector, if it moves, and figures for each message. A gain is NaN where the rule does not tell."""

    result: Tensor | None
    distances: Tensor
    gains: Tensor
    threshold: float = math.nan


class Mixer:
    """`assumed` is the node's `b`, `state` lasts one averaging problem, and `memory` the whole run."""

    def __init__(self, network: Network, row: int, rule: Rule | VectorRule, step_size: float | str, seed: int) -> None:
        require_local(rule)
        _warn_of_no_count(rule)
        self._network, self._row, self._rule, self._seed = network, row, rule, checks.count("seed", seed)
        self._assumed = rule.assumed_counts(network)
        self.assumed = int(self._assumed[row])
        rule.check(network, 0.0)
        self._index = (network.receivers == row).nonzero().flatten()
        self._weights = network.edge_weights.repeat(2)[self._index]
        self.step_size = resolve_step_size(step_size, network, self._assumed)
        self.state: dict[str, Any] = {}
        self.memory: dict[str, Any] = {}

    def mix(self, vectors: Tensor, arrived: Sequence[int], round: int, loss: Loss) -> Verdict:
        """Row 0 of `vectors` is the node's. Of the neighbours', which are used up, those in `arrived` count."""
        if not arrived:
            return Verdict(None, torch.empty(0), torch.empty(0))
        vectors = _neighbourhood.keep(vectors, arrived)
        gram = _neighbourhood.ordinary_gram(vectors) if rules.runs_on_inner_products(self._rule) else None
        norms = _neighbourhood.distances(vectors) if gram is None else gram.diagonal()[1:].sqrt()
        edges = self._edges(list(arrived), norms, round)
        if isinstance(self._rule, VectorRule):
            return self._aggregate(self._rule, vectors, edges, gram, loss)
        gains, threshold = rules.checked_gains(self._rule, edges)
        result = _neighbourhood.move(vectors, self.step_size * edges.weights * gains, edges.norms)
        return Verdict(result, edges.norms, gains, threshold)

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

    def _aggregate(self, rule: VectorRule, vectors: Tensor, edges: Edges, gram: Tensor | None, loss: Loss) -> Verdict:
        """Non-finite messages are left out, and count against the assumed ones."""
        finite, gains = edges.norms < math.inf, torch.zeros_like(edges.norms)
        vectors = _neighbourhood.keep(vectors, finite.nonzero().flatten().tolist())
        byzantine = max(0, self.assumed - int((~finite).sum()))
        if len(vectors) < max(2, rule.min_vectors(byzantine)):
            return Verdict(None, edges.norms, gains)
        own_weight = 1 - edges.weights.sum() if self._network.weights == "metropolis" else edges.weights.new_ones(())
        weights = torch.cat([own_weight[None], edges.weights[finite]])[None]
        weights = weights / weights.sum()
        context = self._context(vectors, edges.sender[finite], edges.round, loss) if rule.needs_context else None
        if rules.runs_on_inner_products(rule):
            gram = _neighbourhood.gram(vectors, edges.norms[finite]) if gram is None else gram
            shares = rules.checked_coefficients(rule, gram[None], weights, byzantine, context)[0, 1:]
            result = _neighbourhood.move(vectors, shares, edges.norms[finite])
            return Verdict(result, edges.norms, gains.masked_scatter(finite, (shares != 0).double()))
        dtype = _neighbourhood.working(vectors.dtype)
        for block in _neighbourhood.blocks(vectors) if rules.is_coordinatewise(rule) else [vectors]:
            block[1] = rules.checked_aggregate(rule, block[None].to(dtype), weights.to(dtype), byzantine, context)[0]
        return Verdict(vectors[1], edges.norms, gains.where(~finite, math.nan))

    def _context(self, vectors: Tensor, senders: Tensor, round: int, loss: Loss) -> Context:
        def at(candidates: Tensor) -> Tensor:
            return torch.tensor([[loss(vector) for vector in row] for row in candidates], dtype=torch.float64)

        def of_members(wanted: Tensor) -> Tensor:
            found = [loss(vector) if wanted[0, place] else math.inf for place, vector in enumerate(vectors)]
            return torch.tensor([found], dtype=torch.float64)

        return Context(
            senders=torch.cat([torch.tensor([self._row]), senders])[None],
            memory=self.memory,
            round=round,
            seed=self._seed,
            own_norms=lambda: _neighbourhood.length(vectors[0])[None],
            loss=at,
            losses=of_members,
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
