"""Local steps for all nodes at once, through `torch.func.vmap`."""

import inspect
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn, optim
from torch.utils._pytree import tree_map_only

from torchgossip.support import layout, seeds
from torchgossip.training._executor import Executor, PerNode, Recipe
from torchgossip.training.batches import Batch, Loader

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
        views = layout.views(x, layout.layout_of(self._model))
        originals = layout.trainable(self._model)
        self._parameters: dict[str, Tensor] = {name: nn.Parameter(views[name].data) for name in originals}
        self._buffers = {name: torch.stack([buffer] * len(x)) for name, buffer in self._model.named_buffers()}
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

    def step(self, loader: Loader, step: int) -> Tensor:
        batch = loader.stacked(step)
        seeds.seed_globals(seeds.derive(self.recipe.seed, "model", self.nodes.start, step), self.x.device)
        losses = self.backward(batch)
        if self.recipe.max_grad_norm is not None:
            self._clip(self.recipe.max_grad_norm)
        self.optimizers[0].step()
        for parameter in self._parameters.values():  # also those that the optimizer was not given
            parameter.grad = None
        return losses

    def backward(self, batch: Batch) -> Tensor:
        frequencies = self.recipe.frequencies
        mapped = torch.vmap(self._loss, (0, 0, 0, None if frequencies is None else 0), randomness="different")
        losses, buffers = mapped(self._parameters, self._buffers, batch, frequencies)
        losses.sum().backward()
        self._buffers = {name: buffer.detach().contiguous() for name, buffer in buffers.items()}
        return losses.detach()

    def _loss(
        self, parameters: dict[str, Tensor], buffers: dict[str, Tensor], batch: Batch, frequencies: Tensor | None
    ) -> Any:
        tensors = parameters | buffers  # functional_call writes here the buffers that the model rebinds
        output = torch.func.functional_call(self._model, tensors, tuple(batch[:-1]))
        loss = self.recipe.training_loss(output, batch[-1], frequencies)
        return loss.reshape(()), {name: tensors[name] for name in buffers}

    def _clip(self, limit: float) -> None:
        gradients = [p.grad for p in self._parameters.values() if p.grad is not None]
        norms = torch.stack([g.reshape(len(g), -1).norm(dim=1) for g in gradients]).norm(dim=0)
        factors = (limit / (norms + 1e-6)).clamp(max=1)  # as in clip_grad_norm_
        for gradient in gradients:
            gradient.mul_(factors.view(-1, *[1] * (gradient.ndim - 1)))

    def outputs(self, inputs: Sequence[Any]) -> Iterator[Any]:
        def forward(tensors: dict[str, Tensor]) -> Any:
            return torch.func.functional_call(self._model, tensors, tuple(inputs))

        for start in range(0, len(self.x), _EVALUATED_TOGETHER):
            rows = slice(start, start + _EVALUATED_TOGETHER)
            seeds.seed_globals(self.recipe.seed, self.x.device)
            tensors = {name: tensor[rows] for name, tensor in (self._parameters | self._buffers).items()}
            outputs = torch.vmap(forward, randomness="same")(tensors)
            for row in range(len(self.x[rows])):
                yield tree_map_only(Tensor, lambda output, row=row: output[row], outputs)  # type: ignore[misc]

    def modules(self) -> list[nn.Module]:
        return [self._model]

    def local_state(self, row: int) -> dict[str, Any]:
        if self._buffers:
            layout.load_local_state(self._model, {name: buffer[row] for name, buffer in self._buffers.items()})
        return tree_map_only(Tensor, torch.clone, layout.local_state(self._model))

    def load_local_state(self, row: int, state: dict[str, Any]) -> None:
        for name, buffer in self._buffers.items():
            buffer[row] = state[name]

    def optimizer_state(self) -> tuple[PerNode, dict[str, Any]]:
        state = self.optimizers[0].state_dict()
        slots = {f"{i}.{key}": value for i, slot in state["state"].items() for key, value in slot.items()}
        per_node: PerNode = {key: value for key, value in slots.items() if torch.is_tensor(value) and value.ndim}
        return per_node, {
            "scalars": {key: value for key, value in slots.items() if key not in per_node},
            "param_groups": state["param_groups"],
            "schedulers": [scheduler.state_dict() for scheduler in self.schedulers],
        }

    def load_optimizer_state(self, per_node: PerNode, shared: dict[str, Any]) -> None:
        state: dict[int, dict[str, Any]] = {}
        for key, value in (per_node | shared["scalars"]).items():
            index, name = key.split(".", 1)
            state.setdefault(int(index), {})[name] = value
        self.optimizers[0].load_state_dict({"state": state, "param_groups": shared["param_groups"]})
        for scheduler, stored in zip(self.schedulers, shared["schedulers"], strict=True):
            scheduler.load_state_dict(stored)
