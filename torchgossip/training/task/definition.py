"""What is being learnt, and so how outputs meet targets and what counts as right."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import torch
import torch.nn.functional as F
from torch import Tensor

from torchgossip.training.own_loss import PendingLoss
from torchgossip.training.task.loss_facts import Criterion, LossFacts
from torchgossip.training.task.targets import Encoding

Kind = Literal["binary", "multi_class", "one_hot", "multi_label", "per_token", "regression", "other"]


@dataclass(frozen=True)
class Task:
    """What a `Trainer` has made of the labels, the model's outputs and the loss.

    Attributes:
        kind: `binary` and `multi_label` have one output per label, and targets of 0 or 1. `multi_class` and
            `per_token` have class numbers as targets, and `one_hot` a distribution over the classes.
            `regression` and `other` have no accuracy.
        classes: the label of each class, as the dataset has it. Empty if there are no classes.
    """

    kind: Kind
    classes: Sequence[Any] = ()
    facts: LossFacts = field(default=LossFacts(), repr=False)
    encoding: Encoding | None = field(default=None, repr=False)  # None leaves the targets to the user's loss
    axis: int | None = field(default=1, repr=False)  # of the classes in the output; None if only its shape tells
    threshold: float = field(default=0.0, repr=False)  # above which one output means yes
    reshapes: bool = field(default=False, repr=False)  # whether the loss gets targets in the output's shape
    flattens: bool = field(default=False, repr=False)  # whether it gets a row for each position
    is_padded: bool = field(default=False, repr=False)
    form: tuple[int, bool] | None = field(default=None, repr=False)  # of the labels that it was decided on
    criterion: Criterion = field(default=F.cross_entropy, repr=False, compare=False)

    @property
    def has_class_numbers(self) -> bool:
        return self.kind in ("multi_class", "per_token")

    @property
    def has_classes(self) -> bool:
        """Whether each sample's label is one class, as the poisoning attacks need."""
        return self.kind in ("binary", "multi_class", "one_hot") and len(self.classes) > 1

    def loss(self, output: Any, target: Any, frequencies: Tensor | None = None) -> Tensor:
        """The one place that calls the user's loss in earnest. It is adjusted only if it gets a node's frequencies."""
        if isinstance(output, PendingLoss):
            return output.of(target)
        if self.reshapes:
            target = target.reshape(output.shape)
            target = 2 * target - 1 if self.facts.family == "signs" else target
        if self.flattens:
            output, target = output.flatten(0, -2), target.flatten(0, output.ndim - 2)
        value = self.criterion(output, target, **({} if frequencies is None else {"frequencies": frequencies}))
        if self.is_padded and self.facts.standard:  # the mean over no label at all would be NaN
            return value.where((target != self.facts.ignored).any(), 0)
        return value

    def counted(self, target: Any, samples: int) -> int:
        """How many predictions a batch is scored on."""
        if isinstance(target, list | tuple) and all(isinstance(each, dict) for each in target):  # as detectors take
            return len(target)
        if not isinstance(target, Tensor) or (self.kind == "other" and target.is_floating_point()):
            return samples
        if self.has_class_numbers or self.kind == "other":
            return int(self.is_counted(target).sum())
        return target.numel() // (len(self.classes) if self.kind == "one_hot" else 1)

    def weight(self, target: Any, counted: int) -> float:
        """What a batch's mean loss was divided by, up to a factor that all batches share."""
        if self.facts.weight is None or not self.has_class_numbers:
            return counted
        return float(self.facts.weight.to(target.device)[target[self.is_counted(target)].long()].double().sum())

    def is_counted(self, target: Tensor) -> Tensor:
        ignored = self.facts.ignored
        return torch.ones_like(target, dtype=torch.bool) if ignored is None else target.long() != ignored


def class_axes(scores: Sequence[int], target: Sequence[int]) -> list[int]:
    """Where, going by the two shapes, the classes may be: second as for `cross_entropy`, or last as in sequences."""
    axes = sorted({1, len(scores) - 1}) if len(scores) > 1 else []
    return [axis for axis in axes if (*scores[:axis], *scores[axis + 1 :]) == tuple(target)]
