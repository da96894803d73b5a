"""Local steps for all nodes at once, through `torch.func.vmap`."""

import inspect
from collections.abc import Iterator, Sequence
from functools import partial
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor, nn, optim
from torch.utils._pytree import tree_map_only

from torchgossip.support import layout, seeds
from torchgossip.training.batches import Batch, Loader
from torchgossip.training.forward import Forward, compiled
from torchgossip.training.steps.executor import Executor, PerNode, Recipe
from torchgossip.training.steps.optimizer_state import by_parameter, by_slot
from torchgossip.training.steps.perceptrons import Perceptrons, prefer_weight_first
from torchgossip.training.steps.stacked_loss import stacked_loss

# On stacked parameters, these equal one optimizer per node. A subclass may not.
ELEMENTWISE = (
    *(optim.SGD, optim.Adam, optim.AdamW, optim.RMSprop, optim.Adagrad, optim.Adadelta),
    *(optim.Adamax, optim.NAdam, optim.RAdam, optim.Rprop),
)
_EVALUATED_TOGETHER = 64


class VmapExecutor(Executor):
    """Only the forward pass is mapped. Ordinary autograd then leaves an unused parameter without a gradient."""

    name = "vmap"

    def __init__(self, recipe: Recipe, x: Tensor, nodes: range) -> None:
        self._model = layout.clone_sharing_frozen(recipe.model)
        prefer_weight_first(self._model)
        views = layout.views(x, layout.layout_of(self._model))
        originals = layout.trainable(self._model)
        self._parameters: dict[str, Tensor] = {name: nn.Parameter(views[name].data) for name in originals}
        self._buffers = {name: torch.stack([buffer] * len(x)) for name, buffer in self._model.named_buffers()}
        self._perceptrons = Perceptrons(self._model, self._parameters)
        self._stacked_loss = stacked_loss(recipe.task, recipe.frequencies)
        self._losses = compiled(VmapExecutor._all_losses, recipe.compiler)
        # The optimizer is made for one node first, so that parameter groups are chosen by the real shapes.
        single = recipe.new_optimizer(list(originals.values()))
        stacked = {id(original): self._parameters[name] for name, original in originals.items()}
        groups = [
            group
            | {"params": [stacked[id(p)] for p in group["params"]]}
            | ({"fused": None} if "fused" in group else {})
            for group in single.param_groups
        ]
        accepted = inspect.signature(type(single)).parameters.keys() - {"fused"}
        settings = {key: value for key, value in single.defaults.items() if key in accepted}
        super().__init__(recipe, x, nodes, [type(single)(groups, **settings)])

    def like(self, recipe: Recipe, x: Tensor) -> Executor:
        return VmapExecutor(recipe, x, self.nodes)

    def step(self, loader: Loader, step: int, forward: Forward) -> Tensor:
        batch = loader.stacked(step)
        seeds.seed_globals(seeds.derive(self.recipe.seed, "model", self.nodes.start, step), self.x.device)
        losses = self.backward(batch, forward)
        if self.recipe.max_grad_norm is not None:
            self._clip(self.recipe.max_grad_norm)
        self.optimizers[0].step()
        for parameter in self._parameters.values():  # also those that the optimizer was not given
            parameter.grad = None
        return losses

    def backward(self, batch: Batch, forward: Forward) -> Tensor:
        """Every parameter that is used gets its gradient, or its step at once."""
        is_plain = self.recipe.compiler is None and forward.half is None and len(batch) == 2
        if is_plain and self._perceptrons.take(batch[0]):
            return self._through_perceptrons(*batch)
        losses, buffers = self._losses(self, batch, forward)
        losses.sum().backward()
        self._buffers = {name: buffer.detach().contiguous() for name, buffer in buffers.items()}
        return losses.detach()

    def _through_perceptrons(self, inputs: Tensor, targets: Any) -> Tensor:
        outputs, wide = self._perceptrons.outputs(inputs)
        losses = self._stacked_loss(outputs, targets)
        losses.sum().backward()
        for gradient in wide:
            gradient.settle(self.optimizers[0] if self.recipe.max_grad_norm is None else None)
        return losses.detach()

    def _all_losses(self, batch: Batch, forward: Forward) -> Any:
        def own(parameters: dict[str, Tensor], buffers: dict[str, Tensor], batch: Batch, frequencies: Any) -> Any:
            tensors = parameters | buffers  # functional_call writes here the buffers that the model rebinds
            loss = self.recipe.task.loss(forward(self._model, batch[:-1], tensors), batch[-1], frequencies)
            return loss.reshape(()), {name: tensors[name] for name in buffers}

        frequencies = self.recipe.frequencies
        mapped = torch.vmap(own, (0, 0, 0, None if frequencies is None else 0), randomness="different")
        return mapped(self._parameters, self._buffers, batch, frequencies)

    def _clip(self, limit: float) -> None:
        gradients = [p.grad for p in self._parameters.values() if p.grad is not None]
        norms = torch.stack([g.reshape(len(g), -1).norm(dim=1) for g in gradients]).norm(dim=0)
        factors = (limit / (norms + 1e-6)).clamp(max=1)  # as in clip_grad_norm_
        for gradient in gradients:
            gradient.mul_(factors.view(-1, *[1] * (gradient.ndim - 1)))

    def outputs(self, inputs: Sequence[Any], forward: Forward) -> Iterator[Any]:
        for start in range(0, len(self.x), _EVALUATED_TOGETHER):
            rows = range(len(self.x))[start : start + _EVALUATED_TOGETHER]
            try:
                call = torch.vmap(partial(forward, self._model, inputs), randomness="same")
                outputs = self._evaluate(call, slice(rows.start, rows.stop))
            except (
                ValueError,
                RuntimeError,
            ):  # an output that holds more than tensors, or a path that vmap cannot take
                yield from (self._evaluate(partial(forward, self._model, inputs), row) for row in rows)
            else:
                yield from (tree_map_only(Tensor, itemgetter(row - start), outputs) for row in rows)

    def _evaluate(self, call: Any, rows: int | slice) -> Any:
        seeds.seed_globals(self.recipe.seed, self.x.device)
        return call({name: tensor[rows].clone() for name, tensor in (self._parameters | self._buffers).items()})

    def modules(self) -> list[nn.Module]:
        return [self._model]

    def local_state(self, row: int) -> dict[str, Any]:
        if self._buffers:
            layout.load_local_state(self._model, {name: buffer[row] for name, buffer in self._buffers.items()})
        return tree_map_only(Tensor, torch.clone, layout.local_state(self._model))

    def load_local_state(self, row: int, state: dict[str, Any]) -> None:
        for name, buffer in self._buffers.items():
            buffer[row] = state[name].to(buffer.device)
        layout.load_local_state(self._model, {key: state[key] for key in state if key.endswith("_extra_state")})

    def optimizer_state(self) -> tuple[PerNode, dict[str, Any]]:
        state = self.optimizers[0].state_dict()
        slots = by_slot(state["state"])
        per_node: PerNode = {key: value for key, value in slots.items() if torch.is_tensor(value) and value.ndim}
        return per_node, {
            "scalars": {key: value for key, value in slots.items() if key not in per_node},
            "param_groups": state["param_groups"],
            "schedulers": [scheduler.state_dict() for scheduler in self.schedulers],
        }

    def load_optimizer_state(self, per_node: PerNode, shared: dict[str, Any]) -> None:
        state = by_parameter(per_node | shared["scalars"])
        self._load(self.optimizers[0], {"state": state, "param_groups": shared["param_groups"]})
        for scheduler, stored in zip(self.schedulers, shared["schedulers"], strict=True):
            scheduler.load_state_dict(stored)
