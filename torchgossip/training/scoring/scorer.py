"""Scoring the models of a local training."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import Dataset

from torchgossip.data import inspection
from torchgossip.support import checks, layout, seeds
from torchgossip.training.batches import Batch, Reader
from torchgossip.training.forward import evaluating
from torchgossip.training.scoring.tally import Evaluation, Metrics, evaluation, score
from torchgossip.training.steps.executor import Recipe
from torchgossip.training.steps.local import LocalTraining
from torchgossip.training.task.detector import Detector
from torchgossip.training.task.loss_facts import placed
from torchgossip.training.task.shard_labels import ShardLabels
from torchgossip.training.task.targets import form_of


class Scorer:
    def __init__(self, local: LocalTraining, metrics: Metrics) -> None:
        self._local, x = local, local.executor.x
        self._metrics = {name: placed(metric, x.device, x.dtype) for name, metric in metrics.items()}

    def nodes(self, dataset: Dataset[Any], batch_size: int) -> Evaluation:
        return self._score_nodes(*self._batches(dataset, batch_size), self._metrics)

    def mean_model(self, dataset: Dataset[Any], batch_size: int) -> Evaluation:
        model, (recipe, batches) = self._local.mean_model(), self._batches(dataset, batch_size)
        scores = score(recipe, [model], lambda inputs, forward: [forward(model, inputs)], 1, batches, self._metrics)
        return evaluation(scores[0], self._metrics)

    def accuracy_on(
        self, change: Callable[[Iterable[Batch]], Iterable[Batch]], dataset: Dataset[Any], size: int
    ) -> Tensor:
        """`[n]`, on the dataset's batches as `change` leaves them."""
        recipe, batches = self._batches(dataset, size)
        return self._score_nodes(recipe, change(batches), {}).accuracy

    @torch.no_grad()
    def check(self, test: Dataset[Any]) -> None:
        """Refuse now what would fail at the first evaluation."""
        recipe, reader = self._suited_to(test)
        model = layout.clone_sharing_frozen(recipe.model)
        with seeds.seeded(0, reader.device), evaluating([model]):
            *inputs, _ = reader.read(test, _two(test), seed=0)
            try:
                recipe.forward(model, inputs)
            except Exception as error:
                raise ValueError(
                    f"The model does not fit the test set: {error}. Prepare it like the training set."
                ) from error

    def _score_nodes(self, recipe: Recipe, batches: Iterable[Batch], metrics: Metrics) -> Evaluation:
        local, executor = self._local, self._local.executor
        states = local.local_states() if layout.local_state(executor.modules()[0]) else []
        try:
            scores = score(recipe, executor.modules(), executor.outputs, len(local.own), batches, metrics)
        finally:
            for row, state in enumerate(states):  # a model may update its buffers in evaluation mode too
                executor.load_local_state(row, state)
        return evaluation(local.ranks.join(scores, len(local.shards), dim=0), metrics)

    def _batches(self, dataset: Dataset[Any], batch_size: int) -> tuple[Recipe, Iterable[Batch]]:
        recipe, reader = self._suited_to(dataset)
        return recipe, reader.in_order(dataset, checks.count("batch_size", batch_size, 1), recipe.seed)

    def _suited_to(self, dataset: Dataset[Any]) -> tuple[Recipe, Reader]:
        """The task is found anew for labels of another form, such as class numbers after training on soft labels."""
        recipe, reader, task = self._local.recipe, self._local.reader, self._local.recipe.task
        with seeds.seeded(recipe.seed, reader.device):
            if form_of((raw := reader.raw(dataset, _two(dataset), seed=0))[-1]) == task.form:
                return recipe, reader
            batch, labels = replace(reader, encode=None).prepare(raw), ShardLabels([dataset], reader, 2, raw[-1])
            detector = Detector(task.criterion, batch, labels, task.encoding.classes if task.encoding else None)
            with recipe.forward.taking_over_autocast() as forward:
                task, forward = detector.task(recipe.model, forward)
        recipe = replace(recipe, task=task, forward=replace(recipe.forward, logits=forward.logits))
        return recipe, replace(reader, encode=task.encoding)


def _two(dataset: Dataset[Any]) -> Tensor:
    return torch.arange(2, device="cpu") % inspection.length(dataset, "The dataset")
