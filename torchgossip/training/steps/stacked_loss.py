"""Every node's loss, from outputs and targets that have a first dimension over the nodes."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchgossip import losses
from torchgossip.support import priors
from torchgossip.training.task.definition import Task
from torchgossip.training.task.loss_facts import PADDING

_WITHOUT_VMAP = (F.cross_entropy, losses.auto, losses.cross_entropy, losses.logit_adjusted)


def stacked_loss(task: Task, frequencies: Tensor | None) -> Callable[[Tensor, Any], Tensor]:
    """For outputs `[nodes, batch, …]`. Plain cross-entropy goes without vmap, and any other loss through it."""
    function, settings = task.criterion, {}
    if type(function) is partial and not function.args:
        settings = {key: value for key, value in function.keywords.items() if key != "weight" or value is not None}
        function = function.func
    is_plain = any(function is known for known in _WITHOUT_VMAP) and settings.keys() <= {"smoothing"}
    if not is_plain or task.kind != "multi_class" or task.is_padded:
        return partial(_mapped, task, frequencies)
    prior = None if frequencies is None else priors.log_prior(frequencies, **settings)
    return partial(_cross_entropy, prior)


def _mapped(task: Task, frequencies: Tensor | None, outputs: Tensor, targets: Any) -> Tensor:
    more = () if frequencies is None else (frequencies,)
    return torch.vmap(task.loss, randomness="different")(outputs, targets, *more).reshape(len(outputs))


def _cross_entropy(prior: Tensor | None, outputs: Tensor, targets: Tensor) -> Tensor:
    """With the classes before the samples, the softmax is vectorised however few they are."""
    logits = outputs.mT if prior is None else outputs.mT + prior[..., None]
    return F.cross_entropy(logits, targets, reduction="none").sum(1) / (targets != PADDING).sum(1)
