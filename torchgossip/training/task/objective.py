"""Whose loss is trained with: the one that was given, or the model's own."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch
import torch.nn.functional as F
from torch import nn

from torchgossip import losses
from torchgossip.support import layout
from torchgossip.training import own_loss
from torchgossip.training.batches import Batch
from torchgossip.training.forward import Forward
from torchgossip.training.task.definition import Task
from torchgossip.training.task.detector import Detector
from torchgossip.training.task.loss_facts import Criterion
from torchgossip.training.task.targets import form_of


def settle(
    detector: Detector, loss: Criterion, model: nn.Module, forward: Forward, batch: Batch, label_key: Callable[[], Any]
) -> tuple[Task, Forward]:
    """The model's own, if it has one that differs, and the user has chosen no other. `batch` has raw labels."""
    if own_loss.offered_by(model, None) is None:
        return detector.task(model, forward)
    own: Any = own_loss.offered_by(model, label_key())
    is_lightning = own.argument is None
    if not _is_default(loss):
        if is_lightning:
            warnings.warn(
                "A loss was given, so the model's training_step is not used. To use it, give none.", stacklevel=4
            )
        return detector.task(model, forward)
    if is_lightning:
        _check_lightning(model)

    found = None
    with suppress(ValueError):
        found = detector.task(model, forward)
    if not is_lightning and not _differs(own, model, forward, batch, found):
        return found or detector.task(model, forward)  # which then says what fails
    if found and found[0].kind != "other" and _keeps_the_labels(found[0]):
        return found[0], replace(found[1], own_loss=own)
    return Task("other", form=form_of(batch[-1])), replace(forward, own_loss=replace(own, has_outputs=False))


def _is_default(loss: Any) -> bool:
    chosen = [value for value in getattr(loss, "keywords", {}).values() if value is not None]
    return getattr(loss, "func", loss) in (F.cross_entropy, losses.auto) and not chosen


def _check_lightning(model: nn.Module) -> None:
    if not getattr(model, "automatic_optimization", True):
        raise ValueError("The model's training_step takes its own optimizer steps. Make it return its loss instead.")
    if hasattr(model, "configure_optimizers"):
        warnings.warn(
            "Of the model's Lightning methods, only training_step is called. Give what configure_optimizers makes as "
            "the optimizer and its schedule.",
            stacklevel=5,
        )


@torch.no_grad()
def _differs(
    own: own_loss.OwnLoss, model: nn.Module, forward: Forward, batch: Batch, found: tuple[Task, Forward] | None
) -> bool:
    """Whether `forward` gives a loss for the targets, and another than ours."""
    is_open = found is not None and found[0].kind == "other"
    if not is_open and type(model).forward.__module__.startswith(("transformers.", "peft.")):
        return False  # theirs is a standard one, which they guess from less than we do
    model, (*inputs, target) = layout.clone_sharing_frozen(model).eval(), batch
    try:
        theirs = replace(forward, own_loss=replace(own, has_outputs=False))(model, inputs).of(target)
    except Exception:
        return is_open  # the trial step will say what fails
    if found is None or is_open:
        return True
    task, forward = found
    ours = task.loss(forward(model, inputs), task.encoding(target).to(theirs.device) if task.encoding else target)
    return not torch.isclose(ours.double(), theirs.double(), rtol=1e-4).all()


def _keeps_the_labels(task: Task) -> bool:
    """The model's own loss expects them as the dataset has them."""
    if (encoding := task.encoding) is None:
        return True
    return not (encoding.classes or encoding.next_token or encoding.one_hot_axis or encoding.squeezed_axis)
