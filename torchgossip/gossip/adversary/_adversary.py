"""The attackers of one round."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torchgossip.attacks import (
    Attack,
    Feedback,
    View,
    fixed_epsilon,
    is_columnwise,
    is_steady,
    sets_its_scale,
    shape_of,
)
from torchgossip.gossip.adversary._asking import DirectionCollector
from torchgossip.gossip.adversary._scaling import Scaling, is_afresh, strongest_norms
from torchgossip.gossip.adversary._shapes import SHAPES, Shaper
from torchgossip.gossip.directions import SELF, Direction
from torchgossip.gossip.host import Host
from torchgossip.gossip.kernels import Visitor
from torchgossip.gossip.measuring import FARTHEST, Measurement
from torchgossip.gossip.messages import Crafted, Messages
from torchgossip.gossip.mixers import GainMixer, GramMixer, Mixer
from torchgossip.network import Network
from torchgossip.support import ambient, memory


@dataclass
class Notes:
    """What the attackers keep between rounds."""

    state: dict[str, Any] = field(default_factory=dict)  # `View.state`
    search: dict[str, Tensor] = field(default_factory=dict)  # its last answers
    target: Tensor | None = None  # the mean that this averaging problem should find


class Adversary:
    """Asks the attack for its direction, and chooses the messages along it.

    Attributes:
        visit: lets a columnwise attack work on each block of X while the first pass has it in cache.
    """

    def __init__(
        self, attack: Attack, mixer: Mixer, notes: Notes, host: Host, network: Network, round: int, seed: int
    ) -> None:
        self._attack, self._mixer, self._notes, self._host = attack, mixer, notes, host
        self._attacked = network.byzantine.nonzero().flatten()
        training = None if is_columnwise(attack) else host.training

        def view(x: Tensor, first_column: int, shifted: Tensor, error: Tensor | None) -> View:
            return View(x, first_column, network, round, seed, notes.state, shifted, error, training)

        self._collector = DirectionCollector(attack, host, view, aligns=isinstance(mixer, GramMixer))
        self.visit: Visitor | None = self._collector.visit if self._collector.in_first_pass else None

    def attack(self, seen: Measurement) -> Messages:
        attack, mixer = self._attack, self._mixer
        error = self._unpushed_error(seen) if attack.looks_ahead else None
        shapes = self._shapes(seen)
        # Gains never need the direction itself, unless it must be compared with the way to the mean.
        fold = isinstance(mixer, GainMixer) and attack.around == "self" and shapes == ["length"]
        fold = fold and not sets_its_scale(attack)
        aim = self._collector.direction(seen, error, fold)
        shaper, epsilon = Shaper(aim), self._epsilon(seen)
        tried = [self._scaled(shaper.shaped(shape), shape, epsilon) for shape in shapes]
        best = 0
        if len(tried) > 1:
            progress = [self._moves(aim, messages)[self._attacked].sum() for messages in tried]
            best = int(torch.stack(progress).nan_to_num(-math.inf).argmax())
            self._notes.search["shape"] = torch.tensor(best)
        if sets_its_scale(attack):
            self._note_outcome(aim, tried[best])
        return tried[best]

    def _epsilon(self, seen: Measurement) -> float | Tensor | None:
        if not sets_its_scale(self._attack):
            return fixed_epsilon(self._attack)
        nodes, name = len(seen.x), type(self._attack).__name__
        sent, passed = self._notes.search.get("outcome", torch.zeros(2, nodes, dtype=torch.float64)).cpu()
        with ambient.users_default():
            given = self._attack.scale_of_round(Feedback(seen.edges.round, self._notes.state, sent, passed))
        if given is None:
            return None
        scales = torch.as_tensor(given, dtype=torch.float64).cpu()
        if scales.shape not in ((), (nodes,)) or not (scales >= 0).all():
            raise ValueError(f"{name}.scale_of_round must return None, or 1 or {nodes} numbers from 0 up, not {given}.")
        return scales

    def _note_outcome(self, aim: Direction, messages: Crafted) -> None:
        at_centres = replace(messages, offsets=torch.zeros_like(messages.offsets))
        passed = self._moves(aim, messages) - self._moves(aim, at_centres)
        self._notes.search["outcome"] = torch.stack([messages.offsets, passed])

    def _shapes(self, seen: Measurement) -> list[str]:
        """Those to try in this round. If a rule sees only lengths and angles, none beats the direction as it is."""
        if (shape := shape_of(self._attack)) != "any":
            return [shape]
        if not self._mixer.limits_coordinates:
            return ["length"]
        is_kept = self._host.training and "shape" in self._notes.search and not is_afresh(seen.edges.round)
        return [SHAPES[int(self._notes.search["shape"])]] if is_kept else list(SHAPES)

    def _scaled(self, direction: Direction, shape: str, epsilon: float | Tensor | None) -> Crafted:
        offsets, centres = Scaling(self._attack, self._mixer, direction, self._last_search(), shape).choose(epsilon)
        offsets = offsets.where(direction.lengths > 0, 0)
        offsets = offsets.where((offsets < FARTHEST) & direction.lengths.isfinite(), math.inf)
        return Crafted(direction, offsets, centres.where(direction.lengths > 0, SELF))

    def _moves(self, aim: Direction, messages: Crafted) -> Tensor:
        """`[n]`, how far the round would move each node along the attack's own direction."""
        seen, nodes = aim.seen, torch.arange(len(aim.lengths))
        self._mixer.weigh(seen.for_trial(), messages).mix(seen.x, result := memory.empty_like(seen.x))
        moves = result.sub_(seen.x).mul_(aim.steps(nodes, torch.ones(len(nodes)).double()))
        return seen.host.ranks.sum(moves.sum(1).double()).cpu()

    def _last_search(self) -> dict[str, Tensor] | None:
        """Around the node, a rule that is handed the vectors gets the full search: users' figures rest on it."""
        is_quick = isinstance(self._mixer, GramMixer) or self._attack.around != "self"
        return self._notes.search if is_quick and is_steady(self._attack) and self._host.training else None

    def _unpushed_error(self, seen: Measurement) -> Tensor:
        if self._notes.target is None:
            self._notes.target = seen.x.mean(0)
        if isinstance(self._mixer, GainMixer):
            unpushed = self._mixer.honest_part(seen, strongest_norms(seen, self._mixer))
        else:
            unpushed = self._mixer.weigh(seen.for_trial(), Messages())
        unpushed.mix(seen.x, result := memory.empty_like(seen.x))
        return result.sub_(self._notes.target.to(result))
