"""Outputs that no model gave, to hold scores against. Each has the form of a model's own, or is None if it cannot."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from torchgossip.training.scoring.answers import Answers, answers_of
from torchgossip.training.task.definition import Task

StandIn = Callable[[Task, Any, Any], Tensor | None]  # of the task, a model's output, and the target

_LEAST = 1e-9  # of a probability, so that its logarithm is finite


def perfect(task: Task, output: Any, target: Any) -> Tensor | None:
    return _answering(task, output, target, lambda answers: _certain(answers, answers.truth), lambda: target)


def mistaken(task: Task, output: Any, target: Any) -> Tensor | None:
    return _answering(
        task, output, target, lambda answers: _certain(answers, answers.truth + 1), lambda: target.flip(0) + 1
    )


def constant(class_counts: Tensor, targets: Iterable[Any]) -> StandIn:
    """Each class by its frequency, or the mean target. Only the latter reads `targets`."""
    mean = None if len(class_counts) else _mean(targets)

    def frequencies(answers: Answers) -> Tensor:
        counts = class_counts.double() if answers.axis is not None else class_counts.double().view(-1, 2)
        shares = counts / counts.sum(-1, keepdim=True)
        return shares if answers.axis is not None else shares[:, 1]

    def stand_in(task: Task, output: Any, target: Any) -> Tensor | None:
        return _answering(task, output, target, frequencies, lambda: None if mean is None else mean.expand_as(target))

    return stand_in


def _mean(targets: Iterable[Any]) -> Tensor | None:
    total: Any = 0
    samples = 0
    for target in targets:
        if not isinstance(target, Tensor) or (samples and target.shape[1:] != total.shape):
            return None
        total, samples = total + target.double().sum(0), samples + len(target)
    return total / samples


def _certain(answers: Answers, numbers: Tensor) -> Tensor:
    if answers.axis is None:
        return numbers % 2
    return torch.nn.functional.one_hot(numbers % answers.scores.shape[-1], answers.scores.shape[-1])


def _answering(
    task: Task, output: Any, target: Any, chances: Callable[[Answers], Tensor], values: Callable[[], Tensor | None]
) -> Tensor | None:
    """With the `chances` of the classes, or of a yes. Without classes, with the `values`."""
    if not isinstance(output, Tensor) or not isinstance(target, Tensor):
        return None
    if (answers := answers_of(task, output, target)) is None:
        given = values() if target.numel() == output.numel() else None
        return None if given is None else given.to(output).reshape(output.shape)
    shares = chances(answers).to(output)
    if answers.axis is not None:
        return shares.clamp(min=_LEAST).log().expand_as(answers.scores).movedim(-1, answers.axis).contiguous()
    scores = shares if task.threshold else shares.double().logit(_LEAST).to(output)
    return scores.expand_as(answers.scores).reshape(output.shape).contiguous()
