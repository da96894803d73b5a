"""What attacks, and rules that ask for a loss, may use of a training run."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map
from torch.utils.data import ConcatDataset

from torchgossip.attacks import Training
from torchgossip.distributed.ranks import Ranks
from torchgossip.support import ambient, layout, seeds
from torchgossip.training.batches import Batch, Loader, tensor_pool
from torchgossip.training.steps.local import LocalTraining


class Workbench:
    """The model at any parameters, and every node's data. All ranks have one, and get the same from it.

    The model is in training mode with its initial buffers, so nothing here has state to save.
    """

    def __init__(self, local: LocalTraining) -> None:
        self._recipe, self._shards, self._reader = local.recipe, local.shards, local.reader
        self._batch_size, self.local_steps = local.settings.batch_size, local.settings.local_steps
        self._maps = local.executor.name == "vmap" and not layout.local_state(local.recipe.model)

    @property
    def classes(self) -> int | None:
        return len(self._recipe.task.classes) if self._recipe.task.has_classes else None

    def numbered(self, batch: Batch) -> Batch:
        """With a class number as each target, where the task has classes."""
        if self.classes is None:
            return batch
        is_one_hot, target = self._recipe.task.kind == "one_hot", batch[-1]
        return (*batch[:-1], target.double().argmax(1) if is_one_hot else target.flatten().double().round().long())

    def for_the_loss(self, batch: Batch) -> Batch:
        """Undo `numbered`."""
        if self.classes is None or batch[-1].is_floating_point():
            return batch
        like, labels = self.first_batch[-1], batch[-1]
        target = nn.functional.one_hot(labels, self.classes) if self._recipe.task.kind == "one_hot" else labels
        return (*batch[:-1], target.reshape(-1, *like.shape[1:]).to(like.dtype))

    @cached_property
    def first_batch(self) -> Batch:
        return self.draw(0)

    def draw(self, number: int) -> Batch:
        """Twice a node's batch, from all nodes' shards together."""
        seed = seeds.derive(self._recipe.seed, "attackers", number)
        generator = torch.Generator().manual_seed(seed)
        rows = torch.randint(len(self._everything), (2 * self._batch_size,), generator=generator, device="cpu")
        if self._pool is not None:
            return self._reader.gather(self._pool[0], self._pool[1][rows])
        with seeds.borrowed_globals(self._reader.device):
            return self._reader.read(self._everything, rows, seed)

    def gradient(self, parameters: Tensor, batch: Batch) -> Tensor:
        if parameters.shape != self._row.shape:
            raise ValueError(
                f"The parameters must be one vector {list(self._row.shape)}, not {list(parameters.shape)}."
            )
        with torch.enable_grad():
            loss, trainable = self._loss(parameters, batch), list(layout.trainable(self._model).values())
            parts = torch.autograd.grad(loss, trainable, materialize_grads=True)
        return torch.cat([part.flatten() for part in parts]).to(parameters.dtype)

    def input_gradient(self, parameters: Tensor, batch: Batch, input: Tensor) -> Tensor:
        with torch.enable_grad():
            return torch.autograd.grad(self._loss(parameters, batch), input, materialize_grads=True)[0]

    def gradients(self, parameters: Tensor, batches: list[Batch]) -> Tensor:
        """`[k, d]`, on each of the batches. Where the nodes train through vmap, these are taken so too."""
        if not self._maps:
            return torch.stack([self.gradient(parameters, batch) for batch in batches])
        recipe, model = self._recipe, self._model
        places = {name: place for name, place in layout.layout_of(model).items() if name in layout.trainable(model)}
        copies = {
            name: view.expand(len(batches), *view.shape)
            for name, view in layout.views(parameters.to(self._row), places).items()
        }

        def loss(own: dict[str, Tensor], batch: Batch) -> Tensor:
            return recipe.task.loss(recipe.forward(model, batch[:-1], own), batch[-1]).reshape(())

        stacked = tree_map(lambda *parts: torch.stack(parts), *batches)
        with torch.enable_grad(), ambient.users_default():
            leaves = [copy.detach().requires_grad_() for copy in copies.values()]
            total = torch.vmap(loss, randomness="different")(dict(zip(copies, leaves, strict=True)), stacked).sum()
            parts = torch.autograd.grad(total, leaves, materialize_grads=True)
        return torch.cat([part.reshape(len(batches), -1) for part in parts], 1).to(parameters.dtype)

    def with_word(self, inputs: Sequence[Any], word: str, rows: slice) -> list[Any] | None:
        """What turns texts into batches can also put a word into them."""
        insert = getattr(self._reader.collate_fn, "with_word", None)
        return None if insert is None else [insert(inputs[0], word, rows)]

    def batches(self, step: int) -> list[Batch]:
        """Every node's batch of a local step."""
        with seeds.borrowed_globals(self._reader.device):
            return list(self._loader.each(step))

    def losses(self, vectors: Tensor, batches: Iterable[Batch], seed: int) -> Tensor:
        """`[k]`. All see the same dropout, so that they can be compared."""
        losses = []
        for vector, batch in zip(vectors, batches, strict=True):
            seeds.seed_torch(seed, vector.device)
            losses.append(self._loss(vector, batch).reshape(()))
        return torch.stack(losses)

    def _loss(self, parameters: Tensor, batch: Batch) -> Tensor:
        model = self._model
        with torch.no_grad():
            self._row.copy_(parameters)
        layout.load_local_state(model, self._initial_state)
        with ambient.users_default():
            return self._recipe.task.loss(self._recipe.forward(model, batch[:-1]), batch[-1])

    @cached_property
    def _row(self) -> Tensor:
        return layout.flatten(self._recipe.model)

    @cached_property
    def _model(self) -> nn.Module:
        return layout.model_on_row(self._recipe.model, self._row)

    @cached_property
    def _initial_state(self) -> dict[str, Any]:
        return layout.local_state(self._recipe.model)

    @cached_property
    def _everything(self) -> ConcatDataset[Any]:
        return ConcatDataset(self._shards)

    @cached_property
    def _pool(self) -> tuple[Sequence[Tensor], Tensor] | None:
        return None if self._reader.collate_fn else tensor_pool(self._shards)

    @cached_property
    def _loader(self) -> Loader:
        return Loader(self._shards, range(len(self._shards)), self._batch_size, self._recipe.seed, self._reader)


@dataclass(frozen=True)
class LocalSteps:
    """What a round's local steps did, on this rank's nodes."""

    last: int  # the number of the last of them
    learning_rate: float
    total: Tensor | None  # [d], the sum of the nodes' moves
    lengths: Tensor | None  # the sum of their lengths, where the optimizer is not SGD


class RoundOfTraining(Training):
    """One round's `view.training`, and the nodes' losses."""

    def __init__(self, bench: Workbench, steps: LocalSteps, ranks: Ranks, nodes: int) -> None:
        self._bench, self._steps, self._ranks, self._nodes = bench, steps, ranks, nodes

    @cached_property
    def mean_step(self) -> Tensor:
        assert self._steps.total is not None
        return self._ranks.sum(self._steps.total) / self._nodes

    @property
    def classes(self) -> int | None:
        return self._bench.classes

    @property
    def local_steps(self) -> int:
        return self._bench.local_steps

    def batch(self, number: int | None = None) -> Batch:
        number = 1 + self._steps.last if number is None else number
        return self._bench.numbered(self._bench.draw(number) if number else self._bench.first_batch)

    def gradient(self, parameters: Tensor, batch: Batch | None = None) -> Tensor:
        batch = self._bench.draw(1 + self._steps.last) if batch is None else self._bench.for_the_loss(batch)
        return self._bench.gradient(parameters, batch)

    def node_gradients(self, parameters: Tensor) -> Tensor:
        return self._bench.gradients(parameters, self._batches)

    def input_gradient(self, parameters: Tensor, batch: Batch, input: Tensor) -> Tensor:
        return self._bench.input_gradient(parameters, self._bench.for_the_loss(batch), input)

    def with_trigger_word(self, inputs: Sequence[Any], word: str, rows: slice) -> list[Any] | None:
        return self._bench.with_word(inputs, word, rows)

    def sgd_step(self, parameters: Tensor, batch: Batch | None = None) -> Tensor:
        gradient = self.gradient(parameters, batch)
        if self._steps.lengths is None:
            return -self._steps.learning_rate * gradient
        return -self._ranks.sum(self._steps.lengths) / self._nodes * nn.functional.normalize(gradient, dim=0)

    def node_losses(self, nodes: Tensor, vectors: Tensor) -> Tensor:
        """`[k]`, each node's loss at its vector, on its batch of the last local step."""
        return self._bench.losses(vectors, [self._batches[node] for node in nodes.tolist()], self._steps.last)

    @cached_property
    def _batches(self) -> list[Batch]:
        return self._bench.batches(self._steps.last)
