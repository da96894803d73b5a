"""Scoring the models of a local training on a dataset, which is read once for all of them."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import Dataset

from torchgossip.data import inspection, splitting
from torchgossip.support import checks, layout, memory, seeds
from torchgossip.training.batches import Batch, Reader
from torchgossip.training.forward import Forward, evaluating
from torchgossip.training.scoring import kept, paired, progress, rows, sites, stand_ins
from torchgossip.training.scoring.metrics import Metric, Metrics, own_units
from torchgossip.training.scoring.pieces import Cutter
from torchgossip.training.scoring.score import LOSS, Score, built_in, stem_of
from torchgossip.training.scoring.tally import Evaluation, Measures, Tally
from torchgossip.training.steps.executor import Recipe
from torchgossip.training.steps.local import LocalTraining
from torchgossip.training.task.detector import Detector
from torchgossip.training.task.loss_facts import placed
from torchgossip.training.task.shard_labels import ShardLabels
from torchgossip.training.task.targets import form_of

_Outputs = Callable[[Batch, Forward], Iterable[Any]]


class Scorer:
    """`size` is the most samples that go through a model at once. It is fewer where they would take much memory."""

    def __init__(self, local: LocalTraining, metrics: Metrics) -> None:
        self._local, self._cutter, x = local, Cutter(), local.executor.x
        units = own_units(local.shards[0]) if metrics else None
        self._metrics = {name: Metric(name, placed(each, x.device, x.dtype), units) for name, each in metrics.items()}

    @cached_property
    def sites(self) -> dict[str, int]:
        """Each site's node."""
        return sites.homes(self._local.shards)

    def nodes(self, dataset: Dataset[Any], size: int) -> Evaluation:
        recipe, batches = self._batches("the nodes", dataset, size, self._together)
        own, ranks = self._local.own, self._local.ranks
        models = {site: node - own.start for site, node in self.sites.items() if node in own}
        by_site = sites.SiteTallies(recipe.task, models, sites.groups_of(dataset) if models else [], self._metrics)
        whole = self._of_nodes(recipe, batches, self._metrics, by_site.passing)
        parts = ranks.everyone(by_site.evaluations()) if self.sites else []
        found = {site: sites.comparable(own, whole.class_counts) for part in parts for site, own in part.items()}
        return replace(whole, sites=dict(sorted(found.items())))

    @torch.no_grad()
    def on_halves(self, model: nn.Module, dataset: Dataset[Any], size: int, score: Score) -> np.ndarray:
        """The model's score on each of the dataset's random halves, for `paired.gain`. NaN where a half has none."""
        recipe, record = self._suited_to(dataset)[0], built_in(score.column)
        task, own_loss = recipe.task, recipe.forward.own_loss
        keeper: kept.KeptLabels | kept.KeptOutputs | kept.KeptLosses
        if record is None:
            keeper = kept.KeptOutputs(task, self._metrics[stem_of(score.column).removeprefix("test_")])
        elif record is not LOSS:
            keeper = kept.KeptLabels(task, record)
        elif task.kind == "per_token" or (own_loss is not None and not own_loss.has_outputs):
            keeper, size = kept.KeptLosses(task), 1
        else:
            keeper = kept.KeptOutputs(task, kept.mean_loss)
        with scoring(recipe, [model]) as forward:
            for batch in self._batches("the halves", dataset, size)[1]:
                keeper.add(forward(model, batch[:-1]), batch[-1], rows.count(batch))
            if keeper.samples != inspection.length(dataset, "The dataset"):  # outputs without a row per sample
                return np.full(paired.HALVES, np.nan)
            return np.array([keeper.score(half) for half in paired.halves(splitting.units_of(dataset, keeper.samples))])

    def accuracy_on(
        self, change: Callable[[Iterable[Batch]], Iterable[Batch]], dataset: Dataset[Any], size: int
    ) -> Tensor:
        """`[n]`, on the dataset's batches as `change` leaves them."""
        recipe, batches = self._batches("the backdoor", dataset, size, self._together)
        return self._of_nodes(recipe, change(batches), {}).accuracy

    def mean_model(self, dataset: Dataset[Any], size: int) -> Evaluation:
        return self._of_one(self._local.mean_model(), *self._batches("the mean model", dataset, size), self._metrics)

    def of_model(self, model: nn.Module, dataset: Dataset[Any], size: int) -> Evaluation:
        return self._of_one(model, *self._batches("a node", dataset, size), sites.lenient(self._metrics))

    def untrained(self, dataset: Dataset[Any], size: int) -> Evaluation:
        """Of the model that every node starts as."""
        return self._of_one(self._initial(), *self._batches("the untrained model", dataset, size), self._metrics)

    def constant(self, dataset: Dataset[Any], size: int, class_counts: Tensor) -> Evaluation | None:
        """Of the same answer to every sample. None where none can be given in the model's form."""
        what = "a constant answer"
        with seeds.seeded(0, self._local.executor.x.device):
            answer = stand_ins.constant(class_counts, (batch[-1] for batch in self._batches(what, dataset, size)[1]))
        model, (recipe, batches) = self._initial(), self._batches(what, dataset, size)

        def outputs(batch: Batch, forward: Forward) -> list[Tensor]:
            if (output := answer(recipe.task, forward(model, batch[:-1]), batch[-1])) is None:
                raise ValueError("These outputs have no constant answer.")
            return [output]

        try:
            return self._of_one(model, recipe, batches, self._metrics, outputs)
        except ValueError:  # or a metric has no value for one, as a correlation has none
            return None

    def directions(self, dataset: Dataset[Any], size: int) -> dict[str, bool]:
        """Whether higher is better, for each metric of which that can be told."""
        if not (gaps := {name: metric.direction for name, metric in self._metrics.items()}):
            return {}
        found = self._of_one(self._initial(), *self._batches("the metrics", dataset, size), gaps).metrics
        return {name: bool(gap > 0) for name, gap in found.items() if not gap.isnan()}

    def predicts_next_tokens(self, dataset: Dataset[Any]) -> bool:
        """Whether it is a language model: each position's label is the input of the next."""
        recipe, reader = self._suited_to(dataset)
        if recipe.task.encoding and recipe.task.encoding.next_token:
            return True
        with seeds.seeded(0, reader.device):
            tokens, *_, target = reader.read(dataset, _two(dataset), seed=0)
        if not (isinstance(tokens, Tensor) and tokens.ndim == 2 and tokens.shape == target.shape):
            return False
        return bool(((tokens[:, 1:] == target[:, :-1]) | ~recipe.task.is_counted(target[:, :-1])).all())

    @torch.no_grad()
    def check(self, test: Dataset[Any]) -> None:
        """Refuse now what would fail at the first evaluation."""
        (recipe, reader), model = self._suited_to(test), self._initial()
        with seeds.seeded(0, reader.device), evaluating([model]):
            *inputs, _ = reader.read(test, _two(test), seed=0)
            try:
                recipe.forward(model, inputs)
            except Exception as error:
                if memory.is_shortage(error):
                    raise
                raise ValueError(
                    f"The model does not fit the test set: {error}. Prepare it like the training set."
                ) from error

    @property
    def _together(self) -> int:
        """How many nodes' activations are held at once."""
        return len(self._local.own) if self._local.executor.name == "vmap" else 1

    def _initial(self) -> nn.Module:
        return layout.clone_sharing_frozen(self._local.recipe.model)

    def _of_one(
        self,
        model: nn.Module,
        recipe: Recipe,
        batches: Iterable[Batch],
        metrics: Measures,
        outputs: _Outputs | None = None,
    ) -> Evaluation:
        tally = Tally(recipe.task, 1, metrics)
        outputs = outputs or (lambda batch, forward: [forward(model, batch[:-1])])
        return tally.evaluation(_tabled(tally, recipe, [model], 1, batches, outputs)[0])

    def _of_nodes(
        self, recipe: Recipe, batches: Iterable[Batch], metrics: Measures, passing: Callable[..., Any] | None = None
    ) -> Evaluation:
        local, executor = self._local, self._local.executor
        states = local.local_states() if layout.local_state(executor.modules()[0]) else []
        tally = Tally(recipe.task, len(local.own), metrics)

        def outputs(batch: Batch, forward: Forward) -> Iterable[Any]:
            return executor.outputs(batch[:-1], forward)

        try:
            table = _tabled(tally, recipe, executor.modules(), len(local.own), batches, outputs, passing)
        finally:
            for row, state in enumerate(states):  # a model may update its buffers in evaluation mode too
                executor.load_local_state(row, state)
        return tally.evaluation(local.ranks.join(table, len(local.shards), dim=0))

    def _batches(self, what: str, dataset: Dataset[Any], size: int, models: int = 1) -> tuple[Recipe, Iterator[Batch]]:
        recipe, reader = self._suited_to(dataset)
        size, total = checks.count("batch_size", size, 1), inspection.length(dataset, "The dataset")

        def batches() -> Iterator[Batch]:
            for number, batch in enumerate(reader.in_order(dataset, size, recipe.seed)):
                done, end = number * size, min(total, (number + 1) * size)
                for piece in self._cutter.pieces(recipe, batch, end - done, models):
                    progress.tell(what, min(done, end), total)
                    yield piece
                    done += rows.count(piece)
            progress.tell(what, total, total)

        return recipe, batches()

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


@torch.no_grad()
def _tabled(
    tally: Tally,
    recipe: Recipe,
    modules: Sequence[nn.Module],
    models: int,
    batches: Iterable[Batch],
    outputs: _Outputs,
    passing: Callable[..., Any] | None = None,
) -> Tensor:
    with scoring(recipe, modules) as forward:
        results = ((outputs(batch, forward), batch[-1], rows.count(batch)) for batch in batches)
        for each, target, samples in results if recipe.task.facts.standard else rows.in_blocks(results, models):
            tally.add(passing(each, target, samples) if passing else each, target, samples)
        return tally.table()


@contextmanager
def scoring(recipe: Recipe, modules: Sequence[nn.Module]) -> Iterator[Forward]:
    with (
        seeds.seeded(recipe.seed, next(recipe.model.parameters()).device),
        evaluating(modules),
        replace(recipe.forward, half=None).taking_over_autocast() as forward,
    ):
        yield forward


def _two(dataset: Dataset[Any]) -> Tensor:
    return torch.arange(2, device="cpu") % inspection.length(dataset, "The dataset")
