"""From a model's outputs to probabilities, with what its loss took out of them put back."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchgossip.data.encoders import ArrayEncoder
from torchgossip.support import checks, priors

CLASSES, LABELS, VALUES, TEXTS, OTHER = "classes", "labels", "values", "texts", "other"

_TAKES_PROBABILITIES = re.compile(r"torch\..*\.(BCELoss|binary_cross_entropy)")
_GIVES_NO_ODDS = re.compile(r"torch(gossip)?\..*\.\w*(mse|l1|huber|multi_?margin)\w*", re.IGNORECASE)


class Meaning(NamedTuple):
    """What a model's outputs stand for, and their names where they have any."""

    kind: str
    names: list[Any]

    @classmethod
    def of(cls, encoder: Any) -> "Meaning":
        if getattr(encoder, "continues_texts", False):
            return cls(TEXTS, [])
        data = getattr(encoder, "data", encoder)
        labels = getattr(data, "labels", None)
        if not isinstance(data, ArrayEncoder):
            kind = CLASSES if data.classes else LABELS if labels else VALUES
            return cls(kind, data.classes or labels or data.target.names)
        kinds = dict.fromkeys(("binary", "multi_class", "one_hot"), CLASSES)
        kind = (kinds | {"multi_label": LABELS, "regression": VALUES}).get(data.answers.kind, OTHER)
        return cls(kind, (data.classes if kind == CLASSES else labels) or [])

    def named(self, count: int) -> list[Any]:
        return self.names if len(self.names) == count else [*range(count)]


def takes_probabilities(loss: Mapping[str, Any]) -> bool:
    return bool(_TAKES_PROBABILITIES.fullmatch(str(loss["_target_"])))


def is_adjusted(loss: Mapping[str, Any]) -> bool:
    return loss["_target_"] == "torchgossip.losses.logit_adjusted"


def lack(meaning: Meaning, loss: Mapping[str, Any]) -> str | None:
    """Why there are no probabilities, if there are none."""
    if meaning.kind not in (CLASSES, LABELS):
        return "This model answers with neither classes nor labels, so it has no probabilities. Use predict."
    if _GIVES_NO_ODDS.fullmatch(str(loss["_target_"])):
        return f"A model that was trained with {loss['_target_']} gives no probabilities. Train with loss=auto."
    return None


class Risks(nn.Module):
    """`[N, outputs]` to `[N, classes]`. Class weights are undone, as is the adjusted loss.

    Args:
        learnt, wanted: for the adjusted loss, the class frequencies that the model saw, and those of its new rows.
    """

    def __init__(self, meaning: Meaning, loss: Mapping[str, Any], learnt: Tensor | None, wanted: Tensor | None) -> None:
        super().__init__()
        self._meaning, self._are_given = meaning, takes_probabilities(loss)
        given = loss.get("pos_weight") if "pos_weight" in loss or self._are_given else loss.get("weight")
        weights = torch.tensor(given if isinstance(given, list | int | float) else 1, dtype=torch.float64, device="cpu")
        self._shift = -weights.where(weights > 0, 1).log().reshape(-1)
        if learnt is not None and wanted is not None:
            # The smoothing left a rare class's output too low by the ratio of the two priors.
            smoothed = priors.log_prior(learnt, loss.get("smoothing", priors.SMOOTHING))
            self._shift = self._shift + smoothed + (wanted / learnt).log()

    def forward(self, outputs: Tensor) -> Tensor:
        logits = outputs.flatten(1) if outputs.ndim > 1 else outputs[:, None]
        is_one = self._meaning.kind == CLASSES and logits.shape[1] == 1
        if not self._are_given:
            logits = logits + self._shift.to(logits)
        logits = logits[:, : len(self._meaning.names) or None]
        if self._meaning.kind == CLASSES and not is_one:
            return logits.softmax(1)
        yes = logits if self._are_given else logits.sigmoid()
        return torch.cat([1 - yes, yes], 1) if is_one else yes


def shares(counts: Tensor) -> Tensor:
    """Of each class, along the last axis. One that was not seen is rare, and not impossible."""
    counts = counts.double() + 0.5
    return counts / counts.sum(-1, keepdim=True)


def given_shares(frequencies: Any, classes: list[Any], outputs: int) -> Tensor:
    """A caller's: a share or a count for each class, by name or in order."""
    if hasattr(frequencies, "items"):
        named = {str(name): value for name, value in frequencies.items()}
        is_whole = named.keys() == {*map(str, classes)}
        frequencies = [named[str(name)] for name in classes] if is_whole else []
    listed = frequencies.tolist() if hasattr(frequencies, "tolist") else frequencies
    if not isinstance(listed, list | tuple) or len(listed) != len(classes):
        raise ValueError(f"frequencies needs a share or a count for each of the classes {checks.some(classes)}.")
    values = [checks.number("A class's frequency", value) for value in listed] + [0.0] * (outputs - len(classes))
    return torch.tensor(values, dtype=torch.float64, device="cpu") / checks.positive("Their sum", sum(values))
