"""Finding the task from one batch's outputs, the shards' labels, and what the loss does with both."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchgossip import losses
from torchgossip.support import layout
from torchgossip.training.batches import Batch
from torchgossip.training.forward import Forward, explaining_misfit, logits_of
from torchgossip.training.task.definition import Task
from torchgossip.training.task.evidence import Evidence, decide, guess, numbering
from torchgossip.training.task.loss_facts import PADDING, Criterion, InnerCall, LossFacts, facts_of, inner_call
from torchgossip.training.task.shard_labels import ShardLabels
from torchgossip.training.task.targets import Encoding, LabelError, as_labels, distinct, form_of

Judge = Callable[[Evidence], Task]

_NEEDS_CLASSES = "logit_adjusted needs classes, with one output for each."


class Detector:
    """Finds the task of one loss. `batch` has its labels as they were read, and `classes` are the user's, if any."""

    def __init__(self, loss: Criterion, batch: Batch, labels: ShardLabels, classes: Sequence[Any] | None) -> None:
        self._loss, self._batch, self._labels, self._classes = loss, batch, labels, classes
        self._facts, self._is_adjusted = facts_of(loss), getattr(loss, "func", loss) is losses.logit_adjusted

    def task(self, model: nn.Module, forward: Forward) -> tuple[Task, Forward]:
        """Also the `forward` that gives the loss what it takes."""
        try:
            task, forward = self._detect(_output(model, forward, self._batch), forward)
        except LabelError as error:
            raise LabelError(f"{_NEEDS_CLASSES} {error}") if self._is_adjusted else error from None
        return replace(task, form=form_of(self._batch[-1]), criterion=self._loss), forward

    def _detect(self, output: Any, forward: Forward) -> tuple[Task, Forward]:
        batch, facts = self._batch, self._facts
        scores, target = logits_of(output), as_labels(batch[-1])
        is_structure = isinstance(batch[-1], list | tuple) and isinstance(target, Tensor) and not facts.standard
        if not isinstance(scores, Tensor) or target is None or (is_structure and self._takes_the_list(output)):
            return Task("other"), forward
        judge, unwraps = (partial(decide, facts), True) if facts.standard else self._judge_of(output)
        seen = partial(Evidence, scores.shape, target.shape, classes=self._classes, classes_last=scores is not output)
        task = _from_fewest_labels(lambda labels: judge(seen(labels)), self._labels)
        if task.encoding and task.kind == "per_token" and forward.by_name and _repeats(batch[0], target):
            task = replace(task, encoding=replace(task.encoding, next_token=True), is_padded=True)
        return task, replace(forward, logits=unwraps)

    def _takes_the_list(self, output: Any) -> bool:
        try:
            call = inner_call(self._loss, output, self._batch[-1])
        except Exception:
            return False
        return call is None or isinstance(call.target, Tensor)

    def _judge_of(self, output: Any) -> tuple[Judge, bool]:
        """A user's loss gets the output and the labels as they are, unless it fails on them."""
        target, classes = self._batch[-1], self._classes
        scores, labels = logits_of(output), as_labels(target)
        numbers = None
        if labels is not None and (classes is not None or not isinstance(labels, Tensor)):
            numbers = torch.zeros(labels.shape, dtype=torch.long, device=scores.device)
        outputs = [output] if scores is output else [output, scores]
        targets = [target] * (classes is None) + [numbers] * (numbers is not None)
        for given, wanted in ((o, t) for t in targets for o in outputs):
            try:
                call = inner_call(self._loss, given, wanted)
            except Exception:
                continue
            if call and call.output is scores and given is scores and call.target is wanted:
                return partial(_straight, call, scores), given is not output
            if not call or (isinstance(call.output, Tensor) and isinstance(call.target, Tensor)):
                judge = _numbered if wanted is numbers else _roundabout
                return partial(judge, call, scores, wanted), given is not output
        return lambda seen: Task("other"), False  # the trial step will say what fails

    def class_counts(self, task: Task, nodes: range) -> Tensor | None:
        """`[nodes, classes]` for `logit_adjusted`, and None for any other loss."""
        if not self._is_adjusted or "frequencies" in getattr(self._loss, "keywords", ()):
            return None
        encode = task.encoding
        if encode is None or not task.classes:
            raise LabelError(f"{_NEEDS_CLASSES} These labels are not classes. Choose another loss.")
        counts = torch.zeros(len(nodes), encode.limit or len(task.classes), dtype=torch.float64, device="cpu")
        for row, node in zip(counts, nodes, strict=True):
            for target in map(encode, self._labels.of(node)):
                if task.kind == "one_hot":
                    row += target.movedim(task.axis or 1, 0).flatten(1).sum(1)
                else:
                    row += target[task.is_counted(target)].bincount(minlength=len(row))
        return counts


def _output(model: nn.Module, forward: Forward, batch: Batch) -> Any:
    """In evaluation mode if the model has one that works, since that is the output which gets scored."""
    with suppress(Exception):
        return forward(layout.clone_sharing_frozen(model).eval(), batch[:-1])
    with explaining_misfit(batch):
        return forward(layout.clone_sharing_frozen(model), batch[:-1])


def _from_fewest_labels(judge: Callable[[Any], Task], shards: ShardLabels) -> Task:
    """Every sample is read only where the labels that were not seen could change the outcome."""
    if shards.is_cheap:
        return judge(shards.all())
    try:
        task = judge(labels := shards.some())
    except LabelError:
        return judge(shards.all())
    renumbers = task.encoding and (task.encoding.classes or task.encoding.one_hot_axis)
    lacks_a_class = task.kind in ("binary", "multi_label") and len(distinct(labels)) < 2
    return judge(shards.all()) if renumbers or lacks_a_class else task


def _repeats(inputs: Mapping[str, Any], target: Any) -> bool:
    """Hugging Face gives a language model its own tokens as labels, and means the next ones."""
    tokens = inputs.get("input_ids")
    if not isinstance(tokens, Tensor) or not isinstance(target, Tensor) or tokens.shape != target.shape:
        return False
    return bool(((tokens == target) | (target == PADDING)).all() and (target != PADDING).any())


def _straight(call: InnerCall, scores: Tensor, seen: Evidence) -> Task:
    try:
        return decide(call.facts, seen)
    except LabelError:
        if call.facts.family == "classes" or seen.is_text:
            raise
        return _roundabout(call, scores, call.target, seen)  # it may mask the labels that look wrong


def _roundabout(call: InnerCall | None, scores: Tensor, target: Any, seen: Evidence) -> Task:
    if seen.is_text:
        return Task("other")
    facts, threshold = call.facts if call else LossFacts(), None
    if call and facts.family in ("logits", "probabilities", "signs"):
        threshold = 0.5 if facts.family == "probabilities" and _same(call.output, scores) else 0.0
    task = guess(facts, seen, threshold)
    if call and facts.family == "classes" and call.output.ndim > 1 and _same(call.target, target):
        if call.output.shape[1] == 1:  # it has the standard refusal
            return decide(facts, replace(seen, outputs=(scores.numel(), 1), targets=(scores.numel(),)))
        if task.kind == "other" and call.output.numel() == scores.numel() > call.target.numel():
            return _renumbered(facts, seen, numbering(seen, call.output.shape[1], facts.ignored), None)
    return task


def _numbered(call: InnerCall | None, scores: Tensor, target: Any, seen: Evidence) -> Task:
    """For a loss that needs numbers in place of text, or for which the user has listed the classes."""
    facts = call.facts if call else LossFacts()
    classes = tuple(seen.classes or seen.present)
    count = math.prod(seen.outputs) // math.prod(seen.targets)
    numbering(seen, max(2, count), facts.ignored)
    is_binary = facts.family in ("logits", "probabilities", "signs")
    return _renumbered(facts, seen, classes, 0.0 if is_binary else None)


def _renumbered(facts: LossFacts, seen: Evidence, classes: tuple[Any, ...] | None, threshold: float | None) -> Task:
    encoding = Encoding(torch.long, classes, ignored=facts.ignored)
    task = guess(facts, replace(seen, labels=encoding(seen.labels)), threshold)
    return replace(task, classes=(task.classes and classes) or task.classes, encoding=encoding)


def _same(a: Any, b: Any) -> bool:
    are_alike = isinstance(a, Tensor) and isinstance(b, Tensor) and a.numel() == b.numel()
    return are_alike and a.flatten().double().equal(b.flatten().double())
