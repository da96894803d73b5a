"""Users' metrics: functions of outputs and targets, or of labels and predictions as scikit-learn's are."""

import inspect
import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset, Subset

from torchgossip.training.forward import logits_of
from torchgossip.training.scoring import stand_ins
from torchgossip.training.scoring.answers import Answers, answers_of
from torchgossip.training.task.definition import Task

Metrics = Mapping[str, Callable[..., Any]]
Units = tuple[list[float], list[float]]  # the mean and the scale by which each target was standardised

_TRUTHS = ("y_true", "labels_true", "y1")
_PREDICTIONS = ("y_pred", "labels_pred", "y2")
_CHANCES = ("y_score", "y_scores", "y_prob", "y_proba")


class Metric:
    """A function whose first argument is `y_true` gets the labels, and then what its second is named after.

    It gets quantities in their own `units`. Any other function gets outputs and targets as the loss does.
    """

    def __init__(self, name: str, function: Callable[..., Any], units: Units | None = None) -> None:
        self._units = units
        self._name, self._function, self._parameters = name, function, _parameters(function)
        first, self._second = [*self._parameters, None, None][:2]
        self._inner = inner = getattr(function, "func", function)
        self._is_sklearn = str(getattr(inner, "__module__", "")).startswith("sklearn.")
        self._truth_first = first == "y_true" or (self._is_sklearn and first in _TRUTHS)
        if self._is_sklearn and not (self._truth_first and self._second in (*_PREDICTIONS, *_CHANCES)):
            raise ValueError(
                f"The metric {name} takes ({first}, {self._second}), and not y_true with predictions or probabilities. "
                "Give a function such as sklearn.metrics.f1_score, or wrap it in one of (output, target)."
            )

    def __call__(self, task: Task, output: Any, target: Any) -> float:
        try:
            value = self._of_labels(task, output, target) if self._truth_first else self._function(output, target)
        except (ValueError, TypeError, IndexError) as error:
            if self._is_sklearn:
                remedy = f"Give it arguments by a partial, or '+metrics.{self._name}={{_target_:…,average:macro}}'."
            elif self._truth_first:
                remedy = "As its first argument is y_true, it got the labels and then the predictions."
            else:
                remedy = "It got (output, target), in that order. For labels and predictions, name them y_true, y_pred."
            message = f"The metric {self._name} failed: {str(error).rstrip('.')}. {remedy}"
            raise ValueError(message).with_traceback(error.__traceback__) from None
        if math.prod(shape := getattr(value, "shape", ())) != 1 or isinstance(value, tuple | dict | str):
            found = f"shape {list(shape)}" if shape else f"a {type(value).__name__}"
            raise ValueError(f"The metric {self._name} must give one number, but gives {found}. Average it.")
        return float(value.item() if shape else value)

    def direction(self, task: Task, output: Any, target: Any) -> float:
        """Positive if higher is better, as it declares or as right answers beat wrong ones. Else negative, or NaN."""
        if isinstance(declared := getattr(self._inner, "higher_is_better", None), bool):
            return 1 if declared else -1
        with suppress(Exception):  # it need not take outputs that no model gave
            best, worst = (answer(task, output, target) for answer in (stand_ins.perfect, stand_ins.mistaken))
            if best is not None:
                return self(task, best, target) - self(task, worst, target) or math.nan
        return math.nan

    def _of_labels(self, task: Task, output: Any, target: Any) -> Any:
        if not (scores := logits_of(output)).isfinite().all():
            return math.nan
        if (answers := answers_of(task, output, target)) is None:
            pair = target.cpu(), (scores.reshape(target.shape) if scores.numel() == target.numel() else scores).cpu()
            values = map(self._in_own_units, pair)
            return self._function(*(part.double().numpy() if self._is_sklearn else part for part in values))
        wants_chances = self._second in _CHANCES or getattr(self._inner, "__name__", "") == "log_loss"
        if task.kind == "multi_label":
            given = _chances(task, answers) if wants_chances else answers.predicted
            return self._function(*(part.flatten(1).cpu().numpy() for part in (answers.truth, given)))
        labels = np.array(task.classes)
        truth = labels[answers.truth[answers.counted].cpu().numpy()]
        if not wants_chances:
            return self._function(truth, labels[answers.predicted[answers.counted].cpu().numpy()])
        chances = _chances(task, answers)[answers.counted].cpu().numpy()
        return self._of_chances(truth, np.stack([1 - chances, chances], 1) if chances.ndim == 1 else chances, labels)

    def _in_own_units(self, values: Tensor) -> Tensor:
        if self._units is None or values.numel() != len(values) * len(self._units[0]):
            return values
        mean, scale = torch.tensor(self._units, dtype=torch.float64, device="cpu")
        return (values.reshape(len(values), -1) * scale + mean).reshape(values.shape)

    def _of_chances(self, truth: np.ndarray, chances: np.ndarray, labels: np.ndarray) -> Any:
        """scikit-learn takes the classes in sorted order, and of two only the positive one."""
        chances, ordered = chances[:, labels.argsort()], sorted(labels.tolist())
        defaults = {name: parameter.default for name, parameter in self._parameters.items()}
        options = {"labels": ordered} if self._is_sklearn and defaults.get("labels", ()) is None else {}
        if len(ordered) == 2:
            chances = chances[:, 0 if defaults.get("pos_label") == ordered[0] else 1]
        return self._function(truth, chances, **options)


def own_units(dataset: Dataset[Any]) -> Units | None:
    """Those of a table's quantities, as its encoder has them."""
    while isinstance(dataset, Subset):
        dataset = dataset.dataset
    encoder = getattr(dataset, "encoder", None)
    encoder = getattr(encoder, "data", encoder)  # a pretrained model's wraps the table's
    if not type(encoder).__module__.startswith("torchgossip."):
        return None
    target = encoder.state_dict().get("target")  # type: ignore[union-attr]
    return (target["mean"], target["scale"]) if isinstance(target, dict) and target.get("mean") else None


def _parameters(function: Callable[..., Any]) -> Mapping[str, inspect.Parameter]:
    try:
        return inspect.signature(function.forward if isinstance(function, torch.nn.Module) else function).parameters
    except ValueError:  # written in C
        return {}


def _chances(task: Task, answers: Answers) -> Tensor:
    scores = answers.scores.double()
    if answers.axis is not None:
        return scores.softmax(-1)
    return scores if task.threshold else scores.sigmoid()
