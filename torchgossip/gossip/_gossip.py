"""The round, from X to X."""

import copy
import math
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

from torchgossip.attacks import Attack, View
from torchgossip.distributed.ranks import Ranks
from torchgossip.gossip._aim import Aim
from torchgossip.gossip._by_gains import GainMixer
from torchgossip.gossip._by_gram import GramMixer, neighbourhood_pairs
from torchgossip.gossip._by_vectors import VectorMixer
from torchgossip.gossip._kernels import make_kernel
from torchgossip.gossip._payloads import FARTHEST, Aimed, Explicit, Payload
from torchgossip.gossip._scene import Columns, RoundStats, Scene
from torchgossip.network import Network
from torchgossip.rules import Edges, Rule, VectorRule
from torchgossip.rules._geometric import GramRule
from torchgossip.support import checks, memory, seeds


class Gossip:
    """Robust gossip on a network: `x_i ← x_i − η Σ_j w_ij·g_ij·(x_i − x_j)`, with the rule's gains `g`.

    Args:
        network: who talks to whom.
        rule: how nodes weigh what they receive.
        attack: what Byzantine neighbours send. With None, each sends the receiver's own vector.
        step_size: η: a number, `"auto"` for `network.step_size()`, or `"theorem"` for the largest step that
            Theorem 1 covers. Vector rules have no step.
        seed: behind lost links and random attacks.
        link_loss: the probability that an honest edge is down, in both directions, in a round.
        kernel: `"dense"`, `"sparse"` or `"auto"`. They differ in speed and memory only.

    Attributes:
        round: how many rounds have run.
    """

    def __init__(
        self,
        network: Network,
        rule: Rule | VectorRule,
        attack: Attack | None = None,
        step_size: float | str = "auto",
        seed: int = 0,
        *,
        link_loss: float = 0.0,
        kernel: str = "auto",
    ) -> None:
        if not isinstance(network, Network):
            raise TypeError(f"network must be a tg.Network, not {type(network).__name__}. Use tg.Network(graph).")
        if not isinstance(rule, Rule | VectorRule):
            raise TypeError(f"rule must be an instance of tg.rules.Rule or VectorRule, like GCR(), not {rule!r}.")
        if not isinstance(attack, Attack | None):
            raise TypeError(f"attack must be None or an instance of tg.attacks.Attack, like ALIE(), not {attack!r}.")
        self.network, self.rule, self.attack = network, rule, attack
        self.seed = checks.count("seed", seed)
        self.link_loss = checks.number("link_loss", link_loss, 0, 1)
        checks.choice("kernel", kernel, ("auto", "dense", "sparse"))
        self._assumed = rule._assumed(network)
        rule.check(network, self.link_loss)
        if attack is not None:
            attack.check(network)
        self.step_size = self._resolve(step_size)

        pairs = network.edges
        self._mixer: GainMixer | VectorMixer
        if isinstance(rule, GramRule) and type(rule).aggregate is GramRule.aggregate:
            pairs = neighbourhood_pairs(network)
            self._mixer = GramMixer(rule, pairs, network.num_nodes)
        else:
            self._mixer = GainMixer(rule) if isinstance(rule, Rule) else VectorMixer(rule)
        self._kernel = make_kernel(kernel, network, pairs)
        byzantine_weights = network.byzantine_weights.repeat_interleave(network.byzantine)
        self._weights = torch.cat([network.edge_weights.repeat(2), byzantine_weights])

        memory.warm_allocator()
        self._outputs = memory.Recycler()
        self.round = 0
        self._attack_state: dict[str, Any] = {}
        self.reset()

    def reset(self) -> None:
        """Start a new averaging problem: the GCR's budget is whole again, and `Greedy` takes a new mean."""
        self._rule_state: dict[str, Any] = {}
        self._target: Tensor | None = None

    def step(self, x: Tensor, messages: Tensor | None = None) -> tuple[Tensor, RoundStats]:
        """Run one round, and leave `x` as it was.

        Args:
            x: `[n, d]`, a row per node.
            messages: `[|E_b|, d]`, ordered by receiving node. They replace the attack for this round.
        """
        self._check_inputs(x, messages)
        work = x.detach().to(torch.promote_types(x.dtype, torch.float32)).contiguous()
        out = self._outputs.empty_like(work)
        explicit = None if messages is None else Explicit(messages.detach().to(x.device))
        stats = self._step(work, out, Columns(Ranks(), x.shape[1]), explicit)
        return out.to(x.dtype), stats

    def state_dict(self) -> dict[str, Any]:
        state = {"rule": self._rule_state, "attack": self._attack_state, "target": self._target}
        return {"round": self.round, **copy.deepcopy(state)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        state = copy.deepcopy(state)
        self.round, self._target = state["round"], state["target"]
        self._rule_state, self._attack_state = state["rule"], state["attack"]

    @torch.no_grad()
    def _step(self, x: Tensor, out: Tensor, columns: Columns, explicit: Explicit | None = None) -> RoundStats:
        """One round on this process's columns. Without explicit messages, `out` may be `x`."""
        if len(x) == 1:
            out.copy_(x)
            stats = RoundStats(clipped_fraction=0.0, byzantine_push=0.0)
        else:
            with self._plug_in_randomness(x.device):
                arguments = x, out, columns, explicit
                stats = self._finite_round(*arguments) or self._guarded_round(*arguments)
        self.round += 1
        return stats

    def _plug_in_randomness(self, device: torch.device) -> AbstractContextManager[None]:
        """A user's rule or attack may draw from the global generators, and the run must still repeat."""
        if all(type(part).__module__.startswith("torchgossip.") for part in (self.rule, self.attack or self.rule)):
            return nullcontext()
        return seeds.seeded(seeds.derive(self.seed, "plug-ins", self.round), device)

    def _finite_round(
        self, x: Tensor, out: Tensor, columns: Columns, payload: Payload, lost: Tensor | None = None
    ) -> RoundStats | None:
        """The round, or None if the first pass met a non-finite row or overflowed."""
        attack = self.attack if payload is None and self.network.num_byzantine_edges else None
        aim = None if attack is None else Aim(attack, x, columns, self._view)
        geometry = self._kernel.measure(x, columns.ranks, aim.visit if aim and aim.in_first_pass else None)
        if lost is None and not float(geometry.squared.sum()) < FARTHEST**2:
            return None
        edges = self._live_edges(geometry.squared[: self.network.num_edges].sqrt(), lost)
        honest = len(edges.norms) - self.network.num_byzantine_edges
        scene = Scene(x, columns, self._kernel, geometry, edges, honest)
        if attack is not None and aim is not None:
            payload = self._aimed(attack, aim, scene)
        return self._mixer.apply(scene, payload, out)

    def _guarded_round(self, x: Tensor, out: Tensor, columns: Columns, payload: Payload) -> RoundStats:
        """The round in float64, with stand-ins for the non-finite rows, whose edges count as infinitely long."""
        clean = x.to(torch.float64, copy=True)
        lost = columns.ranks.sum((~(clean.abs() < FARTHEST / columns.total)).sum(1)) > 0
        clean[lost] = clean[~lost].mean(0).nan_to_num()
        result = torch.empty_like(clean)
        stats = self._finite_round(clean, result, columns, payload, lost.cpu())
        assert stats is not None
        out.copy_(torch.where(lost[:, None], x, result))
        return stats

    def _live_edges(self, norms: Tensor, lost: Tensor | None) -> Edges:
        network = self.network
        if lost is not None:
            norms = norms.where(~lost[network.edges].any(1), math.inf)
        norms = torch.cat([norms, norms, norms.new_zeros(network.num_byzantine_edges)])
        receiver, weights, index = network.receivers, self._weights, torch.arange(len(norms))
        if self.link_loss > 0:
            draws = torch.rand(network.num_edges, generator=seeds.generator(self.seed, "links", self.round))
            live = torch.ones(len(norms), dtype=torch.bool)
            live[: 2 * network.num_edges] = (draws >= self.link_loss).repeat(2)
            norms, receiver, weights, index = norms[live], receiver[live], weights[live], index[live]
        return Edges(
            norms=norms,
            receiver=receiver,
            weights=weights,
            honest=index < 2 * network.num_edges,
            index=index,
            assumed=self._assumed,
            network=network,
            step_size=self.step_size,
            round=self.round,
            state=self._rule_state,
        )

    def _aimed(self, attack: Attack, aim: Aim, scene: Scene) -> Aimed:
        if attack._looks_ahead:
            self._target = scene.x.mean(0) if self._target is None else self._target
            landing = memory.empty_like(scene.x)
            self._mixer.land(scene, landing)
            aim.look_ahead(landing.sub_(self._target.to(landing)))
        direction = aim.direction(scene, self._mixer.folds_edge_sums)
        if (epsilon := attack._epsilon()) is not None:
            norms = epsilon * direction.lengths
        elif (known := self.rule.strongest_norms(scene.edges, scene.huge_norm())) is not None:
            norms = known
        else:
            norms = self._mixer.search(scene, direction)
        norms = norms.where(direction.lengths > 0, 0)
        return Aimed(direction, norms.where((norms < FARTHEST) & direction.lengths.isfinite(), math.inf))

    def _view(self, x: Tensor, first_column: int, shifted: Tensor, miss: Tensor | None) -> View:
        return View(x, first_column, self.network, self.round, self.seed, self._attack_state, shifted, miss)

    def _resolve(self, step_size: float | str) -> float:
        if not isinstance(step_size, str):
            return checks.positive("step_size", step_size)
        if checks.choice("step_size, unless a number,", step_size, ("auto", "theorem")) == "theorem":
            return self.network.theorem_step_size(self._assumed)
        return self.network.step_size()

    def _check_inputs(self, x: Tensor, messages: Tensor | None) -> None:
        if not isinstance(x, Tensor) or not x.is_floating_point():
            found = x.dtype if isinstance(x, Tensor) else type(x).__name__
            raise TypeError(f"x must be a floating-point tensor, not {found}. Use torch.as_tensor(x).float().")
        if x.ndim != 2 or len(x) != self.network.num_nodes or x.shape[1] == 0:
            raise ValueError(f"x must be [{self.network.num_nodes}, d], a row per node, but is {list(x.shape)}.")
        if not isinstance(messages, Tensor | None):
            raise TypeError(f"messages must be a tensor, not {type(messages).__name__}.")
        wanted = [self.network.num_byzantine_edges, x.shape[1]]
        if messages is not None and list(messages.shape) != wanted:
            raise ValueError(f"messages must be {wanted}, a row per Byzantine edge, but is {list(messages.shape)}.")
