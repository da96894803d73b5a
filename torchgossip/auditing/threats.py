"""The attacks of an audit, and the rules that it takes by default."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from torchgossip import attacks, rules
from torchgossip.attacks import Attack
from torchgossip.network import Network
from torchgossip.rules import Rule, VectorRule

# By their names on the command line.
SHORTLIST: dict[str, Callable[[], Rule | VectorRule]] = {
    "advised": rules.BoxedMean,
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
    "label_flip": (attacks.LabelFlip, {}),
    "backdoor": (attacks.Backdoor, {}),
    "sharp_backdoor": (attacks.SharpBackdoor, {}),
}
_NEED_CLASSES = ("label_flip", "backdoor", "sharp_backdoor")
_ONE_STEP = ("label_flip", "backdoor")  # they keep the shape of that step
_QUICK = ("rewind", "ascent", "alie", "sharp_backdoor")  # in our audits, no other attack did notably more harm
# In distances to honest neighbours: among them, where no memory of outliers helps, and just beyond.
_HELD_SCALES = (0.6, 1.2)


@dataclass(frozen=True)
class Threat:
    """An attack by its name on the command line, from whichever centre and in whichever shape it is strongest.

    Attributes:
        scale: held for the whole run, relative to the honest distances. None for the strongest of each round.
    """

    name: str
    scale: float | None = None

    @property
    def settings(self) -> dict[str, Any]:
        held = {} if self.scale is None else {"scale": self.scale, "relative": True}
        shape = {} if self.name in _ONE_STEP else {"shape": "any"}
        return {"around": "any", **shape, **held} if self.name in _ATTACKS else {}

    def make(self) -> Attack | None:
        if self == NONE:
            return None
        kind, own = _ATTACKS[self.name]
        return kind(**own, **self.settings)

    @property
    def can_be_held(self) -> bool:
        """Whether a fixed scale makes another attack of it."""
        return self.name in _ATTACKS and self.name not in _NEED_CLASSES and self.scale is None

    def held(self) -> list["Threat"]:
        return [replace(self, scale=scale) for scale in _HELD_SCALES]

    def __str__(self) -> str:
        return self.name if self.scale is None else f"{self.name} at {self.scale:g}"


NONE, OWN, BACKDOOR = Threat("none"), Threat("own"), Threat("backdoor")
BACKDOORS = (BACKDOOR, Threat("sharp_backdoor"))  # with one trigger and one target


def threats(has_classes: bool, has_own: bool, quick: bool = False) -> list[Threat]:
    """What every rule faces. `OWN` stands for an attack that the user brings."""
    built_in = [Threat(name) for name in (_QUICK if quick else _ATTACKS) if has_classes or name not in _NEED_CLASSES]
    return built_in + [OWN] * has_own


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
