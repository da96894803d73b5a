"""Gathering what decides the task: one batch's outputs, the shards' labels, and what the loss does with both."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import Dataset

from torchgossip import losses
from torchgossip.data import inspection
from torchgossip.support import layout, seeds
from torchgossip.training._criteria import PADDING, Criterion, InnerCall, LossFacts, facts_of, inner_call
from torchgossip.training._deciding import Evidence, decide, guess, numbering
from torchgossip.training._encoding import Encoding, LabelError, as_labels, distinct, form_of
from torchgossip.training._executor import Recipe
from torchgossip.training._forward import Forward, logits_of
from torchgossip.training._planning import explaining_misfit
from torchgossip.training._survey import Survey
from torchgossip.training._task import Task
from torchgossip.training.batches import Batch, Reader

Judge = Callable[[Evidence], Task]

_NEEDS_CLASSES = "logit_adjusted needs classes, with one output for each."


def find_task(
    model: nn.Module, forward: Forward, loss: Criterion, batch: Batch, survey: Survey, classes: Sequence[Any] | None
) -> tuple[Task, Forward]:
    """The task, and the `forward` that gives the loss what it takes. `batch` has its labels as they were read."""
    output, facts = _output(model, forward, batch), facts_of(loss)
    scores, target = logits_of(output), as_labels(batch[-1])
    is_structure = isinstance(batch[-1], list | tuple) and isinstance(target, Tensor) and not facts.standard
    if is_structure and not _fails(loss, output, batch[-1]):  # the user's loss takes the list as it is
        target = None
    if not isinstance(scores, Tensor) or target is None:
        return Task("other", _form=form_of(batch[-1])), forward
    if facts.standard:
        judge, unwraps = partial(decide, facts), True
    else:
        judge, unwraps = _judge_of(loss, output, batch[-1], classes)  # type: ignore[assignment]
    evidence = partial(Evidence, scores.shape, target.shape, classes=classes, classes_last=scores is not output)
    with _refusing_adjustment(loss):
        task = _from_fewest_labels(lambda labels: judge(evidence(labels)), survey)
    if task._encoding and task.kind == "per_token" and forward.by_name and _repeats(batch[0], target):
        task = replace(task, _encoding=replace(task._encoding, next_token=True), _is_padded=True)
    return replace(task, _form=form_of(batch[-1])), replace(forward, logits=unwraps)


def for_evaluation(recipe: Recipe, reader: Reader, dataset: Dataset[Any]) -> tuple[Recipe, Reader]:
    """The task is decided anew for labels of another form, such as class numbers after training on soft labels."""
    task, rows = recipe.task, torch.arange(2, device="cpu") % inspection.length(dataset, "The dataset")
    with seeds.seeded(recipe.seed, reader.device):
        if form_of((raw := reader.raw(dataset, rows, seed=0))[-1]) == task._form:
            return recipe, reader
        batch, survey = replace(reader, encode=None).prepare(raw), Survey([dataset], reader, len(rows), raw[-1])
        classes = task._encoding.classes if task._encoding else None
        with recipe.forward.taking_over_autocast() as forward:
            task, forward = find_task(recipe.model, forward, recipe.criterion, batch, survey, classes)
    recipe = replace(recipe, task=task, forward=replace(recipe.forward, logits=forward.logits))
    return recipe, replace(reader, encode=task._encoding)


def _output(model: nn.Module, forward: Forward, batch: Batch) -> Any:
    """In evaluation mode if the model has one that works, since that is the output which gets scored."""
    with suppress(Exception):
        return forward(layout.clone_sharing_frozen(model).eval(), batch[:-1])
    with explaining_misfit(batch):
        return forward(layout.clone_sharing_frozen(model), batch[:-1])


def _fails(loss: Criterion, output: Any, target: Any) -> bool:
    try:
        call = inner_call(loss, output, target)
    except Exception:
        return True
    return call is not None and not isinstance(call.target, Tensor)


def _from_fewest_labels(judge: Callable[[Any], Task], survey: Survey) -> Task:
    """Every sample is read only where the labels that were not seen could change the outcome."""
    if survey.is_cheap:
        return judge(survey.all())
    try:
        task = judge(labels := survey.some())
    except LabelError:
        return judge(survey.all())
    renumbers = task._encoding and (task._encoding.classes or task._encoding.one_hot_axis)
    lacks_a_class = task.kind in ("binary", "multi_label") and len(distinct(labels)) < 2
    return judge(survey.all()) if renumbers or lacks_a_class else task


def _repeats(inputs: Mapping[str, Any], target: Any) -> bool:
    """Hugging Face gives a language model its own tokens as labels, and means the next ones."""
    tokens = inputs.get("input_ids")
    if not isinstance(tokens, Tensor) or not isinstance(target, Tensor) or tokens.shape != target.shape:
        return False
    return bool(((tokens == target) | (target == PADDING)).all() and (target != PADDING).any())


def _judge_of(loss: Criterion, output: Any, target: Any, classes: Sequence[Any] | None) -> tuple[Judge, bool]:
    """A user's loss gets the output and the labels as they are, unless it fails on them."""
    scores, labels = logits_of(output), as_labels(target)
    numbers = None
    if labels is not None and (classes is not None or not isinstance(labels, Tensor)):
        numbers = torch.zeros(labels.shape, dtype=torch.long, device=scores.device)
    outputs = [output] if scores is output else [output, scores]
    targets = [target] * (classes is None) + [numbers] * (numbers is not None)
    for given, wanted in ((o, t) for t in targets for o in outputs):
        try:
            call = inner_call(loss, given, wanted)
        except Exception:
            continue
        if call and call.output is scores and given is scores and call.target is wanted:
            return partial(_straight, call, scores), given is not output
        if not call or (isinstance(call.output, Tensor) and isinstance(call.target, Tensor)):
            judge = _numbered if wanted is numbers else _roundabout
            return partial(judge, call, scores, wanted), given is not output
    return lambda seen: Task("other"), False  # the trial step will say what fails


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
    return replace(task, classes=(task.classes and classes) or task.classes, _encoding=encoding)


def _same(a: Any, b: Any) -> bool:
    are_alike = isinstance(a, Tensor) and isinstance(b, Tensor) and a.numel() == b.numel()
    return are_alike and a.flatten().double().equal(b.flatten().double())


def _is_adjusted(loss: Any) -> bool:
    return getattr(loss, "func", loss) is losses.logit_adjusted


@contextmanager
def _refusing_adjustment(loss: Any) -> Iterator[None]:
    try:
        yield
    except LabelError as error:
        if _is_adjusted(loss):
            raise LabelError(f"{_NEEDS_CLASSES} {error}") from None
        raise


def class_frequencies(loss: Any, task: Task, survey: Survey, nodes: range, like: Tensor) -> Tensor | None:
    """`[nodes, classes]` for `logit_adjusted`, and None for any other loss."""
    if not _is_adjusted(loss) or "frequencies" in getattr(loss, "keywords", ()):
        return None
    encode = task._encoding
    if encode is None or not task.classes:
        raise LabelError(f"{_NEEDS_CLASSES} These labels are not classes. Choose another loss.")
    counts = torch.zeros(len(nodes), encode.limit or len(task.classes), dtype=torch.float64, device="cpu")
    for row, node in zip(counts, nodes, strict=True):
        for target in map(encode, survey.of(node)):
            if task.kind == "one_hot":
                row += target.movedim(task._axis or 1, 0).flatten(1).sum(1)
            else:
                row += target[task._is_counted(target)].bincount(minlength=len(row))
    return (counts / counts.sum(1, keepdim=True).clamp(min=1)).to(like.device, like.dtype)
