"""The attacks of an audit, and the rules that it takes by default."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from torchgossip import attacks, rules
from torchgossip.attacks import Attack
from torchgossip.network import Network
from torchgossip.rules import Rule, VectorRule

# By their names on the command line.
SHORTLIST: dict[str, Callable[[], Rule | VectorRule]] = {
    "advised": rules.LedgerMean,
    "supported_median": rules.SupportedMedian,
    "geometric_median": rules.GeometricMedian,
    "local_clipping": rules.LocalClipping,
    "gcr": rules.GCR,
}
_ATTACKS: dict[str, tuple[type[Attack], dict[str, Any]]] = {
    "foe_negative": (attacks.FOE, {"sign": -1}),
    "rewind": (attacks.Rewind, {}),
    "ascent": (attacks.Ascent, {}),
    "quiet_ascent": (attacks.QuietAscent, {}),
    "inner_product": (attacks.InnerProduct, {}),
    "dissensus": (attacks.Dissensus, {}),
    "spectral": (attacks.Spectral, {}),
    "alie": (attacks.ALIE, {}),
    "foe": (attacks.FOE, {}),
    "drift": (attacks.Drift, {}),
    "two_faced": (attacks.TwoFaced, {}),
    "silent": (attacks.Silent, {}),
    "label_flip": (attacks.LabelFlip, {}),
    "backdoor": (attacks.Backdoor, {}),
    "sharp_backdoor": (attacks.SharpBackdoor, {}),
    "learnt_backdoor": (attacks.LearntBackdoor, {}),
    "patient_backdoor": (attacks.PatientBackdoor, {}),
}
_ONE_STEP = ("label_flip", "backdoor")  # unless they are held, they keep the shape of that step
_AS_THEY_ARE = ("silent", "patient_backdoor")  # they have no scale, centre or shape to choose
# In distances to honest neighbours: among them, where no memory of outliers helps, and just beyond.
_HELD_SCALES = (0.6, 1.2)


@dataclass(frozen=True)
class Threat:
    """An attack by its name on the command line, from whichever centre and in whichever shape it is strongest.

    Attributes:
        scale: held for the whole run, relative to the honest distances. None for the strongest of each round.
        target: a backdoor's class.
    """

    name: str
    scale: float | None = None
    target: int = field(default=0, compare=False)

    @property
    def is_backdoor(self) -> bool:
        return self.name.endswith("backdoor")

    @property
    def needs_classes(self) -> bool:
        return self.is_backdoor or self.name == "label_flip"

    @property
    def settings(self) -> dict[str, Any]:
        target = {"target": self.target} if self.target else {}
        if self.name not in _ATTACKS or self.name in _AS_THEY_ARE:
            return target
        if self.scale is None:
            shape = {} if self.name in _ONE_STEP else {"shape": "any"}
            return {"around": "any", **shape, **target}
        # Signs at the honest mean do not go farthest in one round, but they add up best, and cost no accuracy.
        form = {"around": "mean", "shape": "coordinate"} if self.is_backdoor else {"around": "any", "shape": "any"}
        return form | {"scale": self.scale, "relative": True} | target

    @property
    def overrides(self) -> list[str]:
        return [f"attack={self.name}", *(f"attack.{key}={str(value).lower()}" for key, value in self.settings.items())]

    def make(self) -> Attack | None:
        if self == NONE:
            return None
        kind, own = _ATTACKS[self.name]
        return kind(**own, **self.settings)

    @property
    def can_be_held(self) -> bool:
        """Whether a fixed scale makes another attack on the score of it."""
        is_scaled = self.name in _ATTACKS and self.name not in _AS_THEY_ARE
        return is_scaled and not self.needs_classes and self.scale is None

    def held(self) -> list["Threat"]:
        return [replace(self, scale=scale) for scale in _HELD_SCALES]

    def __str__(self) -> str:
        return self.name if self.scale is None else f"{self.name} at {self.scale:g}"


NONE, OWN, BACKDOOR = Threat("none"), Threat("own"), Threat("backdoor")
LEARNT = Threat("learnt_backdoor", 0.5)  # the others share one fixed trigger
_HELD_BACKDOOR = Threat("backdoor", 1.0)
_FULL = [*(Threat(name) for name in _ATTACKS if name != LEARNT.name), Threat("backdoor", 0.5), _HELD_BACKDOOR, LEARNT]
# In our audits, no other attack did notably more harm. The strongest backdoor depends on the rule: the sharp one
# against limits on lengths, the held one against a box, and the patient one against ledgers.
_QUICK = [*map(Threat, ("rewind", "ascent", "alie", "sharp_backdoor", "patient_backdoor")), _HELD_BACKDOOR]


def threats(has_classes: bool, has_own: bool, quick: bool = False, target: int = 0) -> list[Threat]:
    """What every rule faces. `OWN` stands for an attack that the user brings."""
    built_in = [threat for threat in (_QUICK if quick else _FULL) if has_classes or not threat.needs_classes]
    aimed = [replace(threat, target=target) if threat.is_backdoor else threat for threat in built_in]
    return [*aimed, OWN] if has_own else aimed


def backdoor_target(class_counts: Sequence[int]) -> int:
    """The first class, unless it is the most common one, which a model would often answer without any trigger."""
    return int(len(class_counts) > 1 and class_counts[0] > max(class_counts[1:]))


def usable(
    named: dict[str, Rule | VectorRule], network: Network, link_loss: float, chosen: bool
) -> tuple[dict[str, Rule | VectorRule], dict[str, str]]:
    """The rules that can work on this network, and why the others cannot.

    Rules that the user has `chosen` are run in spite of a warning.
    """
    if not network.num_byzantine_edges:
        raise ValueError("No node has a Byzantine neighbour, so there is nothing to audit. Set byzantine to 1 or more.")
    reasons = {name: _reason_to_skip(rule, network, link_loss, chosen) for name, rule in named.items()}
    skipped = {name: reason for name, reason in reasons.items() if reason is not None}
    if len(skipped) == len(named):
        raise ValueError(
            " ".join(["There is no rule to audit.", *skipped.values(), "Name another, such as LocalClipping."])
        )
    return {name: rule for name, rule in named.items() if name not in skipped}, skipped


def _reason_to_skip(rule: Rule | VectorRule, network: Network, link_loss: float, chosen: bool) -> str | None:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            rule.check(network, link_loss)
        except ValueError as refusal:
            return _cause(refusal)
    return _cause(caught[0].message) if caught and not chosen else None


def _cause(message: object) -> str:
    """Without the remedy, which is to use another rule."""
    return str(message).partition(" Use ")[0]
