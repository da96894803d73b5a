"""Which of its three models a node keeps."""

import math
from typing import NamedTuple

import numpy as np
from torch import nn

from torchgossip.training.personal._validation import Validation

SHARED, TUNED, ALONE = "shared", "tuned", "alone"

_FEWEST_OF_A_CLASS = 3  # validation samples, below which the class cannot be judged
_DOUBT = 0.5  # standard errors of a gap in loss, within which validation cannot tell
_ABSURD = 2.0  # times the loss of guessing
_PLAINLY = 0.25  # of what the model alone has learnt


class Pick(NamedTuple):
    """`unchecked` numbers the classes, or labels, of which validation had too few."""

    kept: str
    samples: int
    unchecked: list[int]


def choose(validation: Validation, models: dict[str, nn.Module], untrained: nn.Module) -> Pick:
    """Among the `models`, which are finite. It is the shared one wherever validation cannot tell."""
    losses = {name: validation.losses(model) for name, model in models.items()}
    if not losses:
        return Pick(SHARED, validation.size, [])
    best = min(losses, key=lambda name: losses[name].mean)
    counts = losses[best].class_counts
    if validation.task.kind == "multi_label":
        counts = counts.reshape(-1, 2).min(1)
    unchecked = np.flatnonzero(counts < _FEWEST_OF_A_CLASS).tolist()
    if SHARED not in models:
        is_beaten = True
    elif unchecked and ALONE in models:
        guessing = math.log(2 if validation.task.kind == "multi_label" else len(counts))
        is_absurd = losses[SHARED].mean > max(_ABSURD * guessing, losses[ALONE].mean)
        is_beaten = is_absurd or _is_plainly_worse(validation, models, untrained, losses[best].class_counts)
    else:
        is_beaten = losses[SHARED].exceeds(losses[best], errors=_DOUBT)
    return Pick(best if is_beaten else SHARED, validation.size, unchecked)


def _is_plainly_worse(
    validation: Validation, models: dict[str, nn.Module], untrained: nn.Module, counts: np.ndarray
) -> bool:
    """Among the node's own classes alone. A model that knows no others would otherwise always win."""
    is_multi_label = validation.task.kind == "multi_label"
    if not is_multi_label and np.count_nonzero(counts) < 2:
        return False
    absent = (counts[1::2] if is_multi_label else counts) == 0
    shared, alone, start = (validation.losses(model, absent) for model in (models[SHARED], models[ALONE], untrained))
    return shared.exceeds(alone, errors=2) and shared.mean - alone.mean > _PLAINLY * (start.mean - alone.mean)
