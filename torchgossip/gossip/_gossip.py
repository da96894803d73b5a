"""The round, from X to X."""

import copy
import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchgossip.attacks import Attack
from torchgossip.distributed.ranks import Ranks
from torchgossip.gossip import _placement, sizes
from torchgossip.gossip._arguments import check_change, check_vectors, resolve_step_size
from torchgossip.gossip._copies import Copies
from torchgossip.gossip._links import Links
from torchgossip.gossip.adversary import Adversary, Notes
from torchgossip.gossip.compression import Codec
from torchgossip.gossip.host import Host
from torchgossip.gossip.kernels import make_kernel
from torchgossip.gossip.ledgers import SimulatedLedgers
from torchgossip.gossip.measuring import Measurement, measure
from torchgossip.gossip.messages import Explicit, Messages
from torchgossip.gossip.mixers import Boxed, Mixer, RoundStats, make_mixer
from torchgossip.network import Network
from torchgossip.rules import Edges, Rule, VectorRule, keeps_ledgers, runs_on_inner_products
from torchgossip.support import ambient, checks, memory, seeds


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
        bits: 8, 4 or 2 for each number of a message. The rule then sees public copies of the vectors, which those
            messages keep up to date, and a node adds to its vector the move that the rule gives its copy.
        by_size: in training, a node with more samples than its neighbours makes only a part of that move.

    Attributes:
        round: how many rounds have run.
        bytes_per_link: what they have sent one way on an honest link, on average.
        network: between rounds, it may be replaced by any network on the same nodes.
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
        bits: int | None = None,
        by_size: bool = False,
    ) -> None:
        if not isinstance(attack, Attack | None):
            raise TypeError(f"attack must be None or an instance of tg.attacks.Attack, like ALIE(), not {attack!r}.")
        self.attack, self.round = attack, 0
        self.seed = checks.count("seed", seed)
        self.link_loss = checks.number("link_loss", link_loss, 0, 1)
        self._kernel_name = checks.choice("kernel", kernel, ("auto", "dense", "sparse"))
        self._copies = None if bits is None else Copies(Codec(bits))
        self.bytes_per_link, self._by_size = 0.0, checks.flag("by_size", by_size)
        self._paces: tuple[object, Tensor] | None = None  # with the sizes that they are of
        self._ledgers: SimulatedLedgers | None = None
        self._silent_mixer: Mixer | None = None  # made when it is first needed
        self._connect(network, rule, step_size)

        memory.warm_allocator()
        self._outputs = memory.Recycler()
        self._host: Host | None = None  # while a Trainer runs its gossip phase
        self._device: torch.device | None = None  # of the last round's X
        self._rule_memory: dict[str, Any] = {}
        self._attackers = Notes()
        self._on_cpu: list[bool] = []
        self.reset()

    def step(self, x: Tensor, messages: Tensor | None = None) -> tuple[Tensor, RoundStats]:
        """Run one round, and leave `x` as it was. A `Trainer` calls it too: when sharded, on a block of columns.

        Args:
            x: `[n, d]`, a row per node.
            messages: `[|E_b|, d]`, ordered by receiving node. They replace the attack for this round.
        """
        if self._host is None or self._host.ranks.size == 1:
            check_vectors(self.network, x, messages)
        elif messages is not None:
            raise ValueError("A sharded run cannot take explicit messages. Write them as an Attack.")
        work = x.detach().to(torch.promote_types(x.dtype, torch.float32)).contiguous()
        out = self._outputs.empty_like(work)
        explicit = None if messages is None else Explicit(messages.detach().to(x.device))
        with seeds.borrowed_globals(x.device):
            stats = self._run(work, out, self._host or Host(Ranks(), x.shape[1], itemsize=x.itemsize), explicit)
        return out.to(x.dtype), stats

    def _round(self, x: Tensor, out: Tensor, host: Host, messages: Messages | None) -> RoundStats:
        """Measure, attack, weigh, mix. Without explicit messages, `out` may be `x`."""
        is_silent = messages is None and self.attack is not None and self.attack.is_silent_in(self.round)
        adversary = self._adversary(host) if messages is None and not is_silent else None
        seen = measure(x, host, self._kernel, self._edges, self.seed, adversary.visit if adversary else None)
        if is_silent:
            seen = replace(seen, edges=self._links.silenced(seen.edges))
            self._silent_mixer = self._silent_mixer or make_mixer(self.rule, seen.edges.network)
        messages = messages or self._attack(seen, adversary)
        weighing = (self._silent_mixer if is_silent and self._silent_mixer else self._mixer).weigh(seen, messages)
        if self._ledgers is not None and isinstance(weighing, Boxed):
            self._ledgers.prepare(x, host, self.network, self._assumed)
            self._ledgers.follow(weighing, messages)
        weighing.mix(x, out)
        return weighing.stats

    def _run(self, x: Tensor, out: Tensor, host: Host, messages: Messages | None = None) -> RoundStats:
        """`_round` in full precision. It seeds the global generators, for plug-ins that draw from them."""
        if self._by_size and host.sizes is None:
            raise ValueError("by_size counts the nodes' samples, which averaging lacks. Use it in training.")
        if x.device != self._device:
            self._follow(x.device)
        if len(x) == 1:
            out.copy_(x)
            stats = RoundStats(clipped_fraction=0.0, byzantine_push=0.0)
        else:
            with torch.no_grad(), ambient.exact(x.device):
                seeds.seed_globals(seeds.derive(self.seed, "plug-ins", self.round), x.device)
                self._count_bytes(x, host)
                is_direct = self._copies is None and not self._by_size
                stats = (self._round if is_direct else self._round_aside)(x, out, host, messages)
        self.round += 1
        return stats

    def _round_aside(self, x: Tensor, out: Tensor, host: Host, messages: Messages | None) -> RoundStats:
        """`_round` on what the neighbours see. Each node then makes that move, at its own pace."""
        seen = x if self._copies is None else self._copies.follow(x, host)
        stats = self._round(seen, moves := memory.empty_like(x), host, messages)
        moves.sub_(seen)
        if self._by_size and host.sizes is not None:
            if self._paces is None or self._paces[0] is not host.sizes:
                self._paces = host.sizes, sizes.paces(self.network, host.sizes, self._assumed)
            moves.mul_(self._paces[1][:, None].to(x))
        torch.add(x, moves, out=out)
        return stats

    def _count_bytes(self, x: Tensor, host: Host) -> None:
        whole = coded = host.width * (host.itemsize or x.itemsize)
        if self._copies is not None and self._copies.are_of(x, host):
            coded = self._copies.codec.size(host.width)
        if math.isnan(self.bytes_per_link):  # the state is of a release that did not count
            self.bytes_per_link = self.round * whole * (1 - self.link_loss)
        self.bytes_per_link += self._links.mean_bytes(coded, whole, self.link_loss, self.seed, self.round)

    def _attack(self, seen: Measurement, adversary: Adversary | None) -> Messages:
        return adversary.attack(seen) if adversary else Messages()

    def _adversary(self, host: Host) -> Adversary | None:
        if self.attack is None or not self.network.num_byzantine_edges:
            return None
        return Adversary(self.attack, self._mixer, self._attackers, host, self.network, self.round, self.seed)

    def _edges(self, norms: Tensor) -> Edges:
        return Edges(
            **self._links.live(norms, self.link_loss, self.seed, self.round),
            assumed=self._assumed,
            network=self.network,
            step_size=self.step_size,
            round=self.round,
            state=self._rule_state,
            memory=self._rule_memory,
        )

    def reset(self) -> None:
        """Start a new averaging problem: the GCR's budget is whole again, and `Greedy` takes a new mean.

        Outside training, the public copies of `bits` start anew too. Ledgers last.
        """
        self._rule_state: dict[str, Any] = {}
        self._attackers.target = None
        if self._copies is not None and self._host is None:  # in training, they last from phase to phase
            self._copies = Copies(self._copies.codec)

    @property
    def network(self) -> Network:
        return self._network

    @network.setter
    def network(self, network: Network) -> None:
        if isinstance(network, Network) and network is not self._network:
            check_change(self._network, network, self.rule)
        self._connect(network, self.rule, self._current_step())

    @property
    def rule(self) -> Rule | VectorRule:
        return self._rule

    @rule.setter
    def rule(self, rule: Rule | VectorRule) -> None:
        self._connect(self.network, rule, self._current_step())

    def _current_step(self) -> float | str:
        """A named step size follows the network, unless a number has been assigned since."""
        return self._given_step if self.step_size == self._resolved_step else self.step_size

    def _connect(self, network: Network, rule: Rule | VectorRule, step_size: float | str) -> None:
        """Make all that follows from the network and the rule. After a refusal, nothing has changed."""
        if not isinstance(network, Network):
            raise TypeError(f"network must be a tg.Network, not {type(network).__name__}. Use tg.Network(graph).")
        if not isinstance(rule, Rule | VectorRule):
            raise TypeError(f"rule must be an instance of tg.rules.Rule or VectorRule, like GCR(), not {rule!r}.")
        with ambient.on_host():
            assumed = rule.assumed_counts(network)
            rule.check(network, self.link_loss)
            if self.attack is not None:
                self.attack.check(network)
            resolved = resolve_step_size(step_size, network, assumed)
            mixer = make_mixer(rule, network)
            ledgers = None
            if keeps_ledgers(rule):
                ledgers = self._ledgers or SimulatedLedgers(rule)
                ledgers.rule = rule
            self._kernel, self._links = make_kernel(self._kernel_name, network, mixer.pairs), Links(network)
        self._network, self._rule, self._assumed, self._mixer = network, rule, assumed, mixer
        self._paces, self._ledgers = None, ledgers
        self._silent_mixer = None
        self._given_step, self._resolved_step, self.step_size = step_size, resolved, resolved

    def state_dict(self) -> dict[str, Any]:
        attackers = self._attackers
        state: dict[str, Any] = {"rule": self._rule_state, "memory": self._rule_memory}
        state |= {"attack": attackers.state, "search": attackers.search, "bytes": self.bytes_per_link}
        state |= {} if self._copies is None else {"copies": self._copies.whole()}
        state |= {} if self._ledgers is None else {"ledgers": self._ledgers.state_dict()}
        on_cpu = self._on_cpu if self._device is None else _placement.kept_on_cpu(self._with_x(), self._device)
        return copy.deepcopy({"round": self.round, "target": attackers.target, "on_cpu": on_cpu, **state})

    def load_state_dict(self, state: dict[str, Any]) -> None:
        state = copy.deepcopy(state)
        self.round, self._rule_state, self._rule_memory = state["round"], state["rule"], state.get("memory", {})
        self._attackers = Notes(state["attack"], state.get("search", {}), state["target"])
        self._device, self._on_cpu = None, state.get("on_cpu", [])
        self.bytes_per_link = state.get("bytes", math.nan)
        self._copies = self._copies and Copies(self._copies.codec, state.get("copies"))
        if self._ledgers is not None:
            self._ledgers = SimulatedLedgers(self._ledgers.rule)
            self._ledgers.load_state_dict(state.get("ledgers"))

    def _with_x(self) -> list[dict[str, Any]]:
        """The notes of the plug-ins that see the parameters. The other rules work on the CPU."""
        sees_x = isinstance(self.rule, VectorRule) and not runs_on_inner_products(self.rule)
        return [self._attackers.state, *[self._rule_memory] * sees_x]

    def _follow(self, device: torch.device) -> None:
        notes = self._with_x()
        on_cpu = self._on_cpu if self._device is None else _placement.kept_on_cpu(notes, self._device)
        for own, moved in zip(notes, _placement.placed(notes, device, on_cpu), strict=True):
            own.update(moved)
        self._device = device


def attack_state(gossip: Gossip) -> dict[str, Any]:
    return gossip._attackers.state
