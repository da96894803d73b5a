"""Local steps as a loop over nodes. It runs any model with any optimizer."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from torchgossip.support import layout, seeds
from torchgossip.training.batches import Batch, Loader
from torchgossip.training.forward import Forward, compiled
from torchgossip.training.steps.executor import Executor, PerNode, Recipe


def to_channels_last(inputs: Sequence[Any]) -> list[Any]:
    """Convolutions and pooling follow their input's layout, and this one is faster."""
    return [
        {key: _channels_last(value) for key, value in x.items()} if type(x) is dict else _channels_last(x)
        for x in inputs
    ]


def _channels_last(x: Any) -> Any:
    is_image = isinstance(x, Tensor) and x.ndim == 4 and x.is_floating_point()
    return x.to(memory_format=torch.channels_last) if is_image else x


class LoopExecutor(Executor):
    """Each node has a module and an optimizer of its own. The module's parameters are views of the node's row."""

    name = "loop"

    def __init__(self, recipe: Recipe, x: Tensor, nodes: range, channels_last: bool) -> None:
        self._channels_last = channels_last
        self._output = compiled(Forward.__call__, recipe.compiler)  # the model is an argument, so all nodes share it
        self._models = [layout.model_on_row(recipe.model, row) for row in x]
        self._homes = [[(p, p.data) for p in layout.trainable(model).values()] for model in self._models]
        super().__init__(recipe, x, nodes, [recipe.new_optimizer([p for p, _ in homes]) for homes in self._homes])

    def like(self, recipe: Recipe, x: Tensor) -> Executor:
        return LoopExecutor(recipe, x, self.nodes, self._channels_last)

    def step(self, loader: Loader, step: int, forward: Forward) -> Tensor:
        losses = []
        for row, batch in enumerate(loader.each(step)):
            seed = seeds.derive(self.recipe.seed, "model", self.nodes[row], step)
            losses.append(self.train(row, batch, seed, forward))
        return torch.stack(losses)

    def train(self, row: int, batch: Batch, seed: int, forward: Forward) -> Tensor:
        model, optimizer, homes = self._models[row], self.optimizers[row], self._homes[row]
        losses = []
        frequencies = None if self.recipe.frequencies is None else self.recipe.frequencies[row]

        def gradients(inputs: Sequence[Any]) -> Tensor:
            seeds.seed_globals(seed, self.x.device)
            _clear_gradients(homes)
            loss = self.recipe.task.loss(self._output(forward, model, inputs), batch[-1], frequencies)
            if loss.requires_grad:
                loss.backward()
            return loss

        def closure() -> Any:
            loss = self._in_the_quickest_layout(gradients, model, batch[:-1])
            if self.recipe.max_grad_norm is not None:
                nn.utils.clip_grad_norm_([parameter for parameter, _ in homes], self.recipe.max_grad_norm)
            losses.append(loss.detach().reshape(()))
            return loss

        if isinstance(optimizer, torch.optim.LBFGS):
            optimizer.step(closure)
        else:
            closure()
            optimizer.step()
        _clear_gradients(homes)
        _bring_home(homes)
        return losses[0]

    def take_step(self, row: int) -> None:
        """On the gradients that the node's parameters have been given. The optimizer learns no loss."""
        optimizer, homes = self.optimizers[row], self._homes[row]
        if self.recipe.max_grad_norm is not None:
            nn.utils.clip_grad_norm_([parameter for parameter, _ in homes], self.recipe.max_grad_norm)
        optimizer.step(*[lambda: 0.0] * isinstance(optimizer, torch.optim.LBFGS))
        _clear_gradients(homes)
        _bring_home(homes)

    def outputs(self, inputs: Sequence[Any], forward: Forward) -> Iterator[Any]:
        def output_of(model: nn.Module, inputs: Sequence[Any]) -> Any:
            seeds.seed_globals(self.recipe.seed, self.x.device)
            output = forward(model, inputs)
            return tree_map_only(Tensor, Tensor.contiguous, output) if self._channels_last else output

        for model, row, homes in zip(self._models, self.x, self._homes, strict=True):
            before = row.clone()
            try:
                output = self._in_the_quickest_layout(partial(output_of, model), model, inputs)
            finally:
                _bring_home(homes)
                row.copy_(before)
            yield output

    def _in_the_quickest_layout(
        self, run: Callable[[Sequence[Any]], Any], model: nn.Module, inputs: Sequence[Any]
    ) -> Any:
        """A path that the trial step did not take may reject channels-last. The pass is then undone and repeated."""
        if self._channels_last:
            buffers = {name: buffer.clone() for name, buffer in model.named_buffers()}
            try:
                return run(to_channels_last(inputs))
            except Exception:
                layout.load_local_state(model, buffers)
        return run(inputs)

    def modules(self) -> list[nn.Module]:
        return self._models

    def local_state(self, row: int) -> dict[str, Any]:
        return layout.local_state(self._models[row])

    def load_local_state(self, row: int, state: dict[str, Any]) -> None:
        layout.load_local_state(self._models[row], state)

    def optimizer_state(self) -> tuple[PerNode, dict[str, Any]]:
        per_node: PerNode = {"optimizer": [optimizer.state_dict() for optimizer in self.optimizers]}
        if self.schedulers:
            per_node["scheduler"] = [scheduler.state_dict() for scheduler in self.schedulers]
        return per_node, {}

    def load_optimizer_state(self, per_node: PerNode, shared: dict[str, Any]) -> None:
        states: Any = per_node
        for row, optimizer in enumerate(self.optimizers):
            self._load(optimizer, states["optimizer"][row])
        for row, scheduler in enumerate(self.schedulers):
            scheduler.load_state_dict(states["scheduler"][row])


def _bring_home(homes: list[tuple[nn.Parameter, Tensor]]) -> None:
    for parameter, home in homes:
        if parameter.data_ptr() != home.data_ptr():  # the model or the optimizer assigned to `.data`
            parameter.data = home.copy_(parameter.data)


def _clear_gradients(homes: list[tuple[nn.Parameter, Tensor]]) -> None:
    for parameter, _ in homes:
        parameter.grad = None
