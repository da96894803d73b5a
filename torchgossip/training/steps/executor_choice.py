"""A trial step on copies. It refuses what cannot train, and picks the executor without timing anything."""

import random
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map_only

from torchgossip.support import layout
from torchgossip.training.batches import Batch
from torchgossip.training.forward import explaining_misfit
from torchgossip.training.steps import hazards
from torchgossip.training.steps.executor import Recipe
from torchgossip.training.steps.loop import to_channels_last
from torchgossip.training.steps.vmap import ELEMENTWISE, VmapExecutor

_VMAP_MAX_PARAMETERS = 2**18  # above it, the loop's overhead is small, and it holds one node's gradient only


@dataclass(frozen=True)
class Choice:
    vmap: bool
    channels_last: bool
    copies: float  # of X: itself, the optimizer's state, the gradients, and gossip's room


def choose(recipe: Recipe, given: nn.Module, batch: Batch, executor: str, stackable: bool) -> Choice:
    """It draws from the global generators."""
    model = layout.clone_sharing_frozen(recipe.model)
    parameters = list(layout.trainable(model).values())
    optimizer = recipe.new_optimizer(parameters)
    hazards.refuse_opacus(optimizer)
    is_patched = "step" in vars(optimizer)  # every scheduler does that too
    if recipe.scheduler is not None:
        recipe.scheduler(optimizer)

    before = _hidden_state(model)
    with _Calls() as calls:
        _trial(model, given, recipe, batch)
    stateful = _hidden_state(model) != before
    if not isinstance(optimizer, torch.optim.LBFGS):
        try:
            optimizer.step()
        except RuntimeError as error:
            raise ValueError(f"{type(optimizer).__name__} cannot train this model: {error}") from error
    size = sum(p.numel() for p in parameters)
    slots = sum(v.numel() for v in tree_leaves(list(optimizer.state.values())) if isinstance(v, Tensor)) / size

    obstacle = None
    if type(optimizer) not in ELEMENTWISE:
        obstacle = f"{type(optimizer).__name__} is not known to be element-wise, so it could couple the nodes"
    elif optimizer._optimizer_step_pre_hooks or optimizer._optimizer_step_post_hooks or is_patched:
        obstacle = "the optimizer has hooks, which expect one node's parameters"
    elif any(map(layout.hooks_of, parameters)):
        obstacle = "a parameter has hooks, which expect one node's gradient"
    elif recipe.forward.own_loss is not None:
        obstacle = "the model computes its own loss"
    elif calls.special_embedding:
        obstacle = "it ignores an embedding's padding_idx, max_norm, scale_grad_by_freq and sparse"
    convolves = any(name.startswith("conv") for name in calls.names)
    slower = size > _VMAP_MAX_PARAMETERS or (convolves and parameters[0].device.type == "cpu")
    unsafe = stateful or not stackable or any(True for _ in model.buffers())
    vmap = executor == "vmap" or (executor == "auto" and not slower and not unsafe)
    if vmap and (obstacle := obstacle or _vmap_obstacle(recipe, batch, strict=executor == "auto")):
        if executor == "vmap":
            raise ValueError(f"executor='vmap' cannot run this: {obstacle}. Use executor='loop' or 'auto'.")
        vmap = False

    channels_last = False
    if (
        "conv2d" in calls.names and not vmap and recipe.forward.own_loss is None
    ):  # a model that calls `.view` may reject the layout
        channels_last = not _failure(lambda: _trial(model, given, recipe, [*to_channels_last(batch[:-1]), batch[-1]]))
    return Choice(vmap, channels_last, copies=2 + slots + vmap)


def _trial(model: nn.Module, given: nn.Module, recipe: Recipe, batch: Batch) -> None:
    with explaining_misfit(batch):
        loss = recipe.task.loss(recipe.forward(model, batch[:-1]), batch[-1])
    if not isinstance(loss, Tensor) or loss.numel() != 1 or not loss.requires_grad:
        raise ValueError("The loss must be one differentiable number. Reduce it with .mean(), and do not detach it.")
    hazards.check_gradients(loss, model, given)
    with explaining_misfit(batch):
        loss.backward()


def _vmap_obstacle(recipe: Recipe, batch: Batch, strict: bool) -> str | None:
    frequencies = None if recipe.frequencies is None else recipe.frequencies[:1].repeat(2, 1)
    recipe = replace(recipe, frequencies=frequencies, compiler=None)
    trial = VmapExecutor(recipe, layout.flatten(recipe.model).repeat(2, 1), range(2))
    with warnings.catch_warnings():
        if strict:  # vmap warns where it falls back to a loop of its own
            warnings.filterwarnings("error", message=".*performance drop.*")
        twice = tree_map_only(Tensor, lambda t: torch.stack([t, t]), batch)
        return _failure(lambda: trial.backward(twice, recipe.forward))


def _failure(action: Callable[[], Any]) -> str | None:
    try:
        action()
    except Exception as error:
        return (str(error) or type(error).__name__).splitlines()[0].rstrip(".")
    return None


def _hidden_state(model: nn.Module) -> list[Any]:
    """What a forward pass may change besides tensors: the random generators, and the modules' attributes."""
    device = next(model.parameters()).device
    generators = [torch.get_rng_state()]
    if device.type != "cpu":
        generators.append(torch.get_device_module(device).get_rng_state(device))
    numpy_state: Any = np.random.get_state()
    attributes = [id(value) for module in model.modules() for value in vars(module).values()]
    return [
        random.getstate(),
        numpy_state[1].tobytes(),
        numpy_state[2],
        *map(Tensor.tolist, generators),
        attributes,
    ]


class _Calls(TorchFunctionMode):
    """Notes which torch functions a model calls."""

    def __init__(self) -> None:
        super().__init__()
        self.names: set[str] = set()
        self.special_embedding = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        self.names.add(name := getattr(func, "__name__", ""))
        if name.startswith("embedding"):
            special = any(kwargs.get(key) for key in ("max_norm", "scale_grad_by_freq", "sparse"))
            self.special_embedding |= special or kwargs.get("padding_idx") is not None
        return func(*args, **kwargs)
