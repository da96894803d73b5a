"""From the arguments of local training to an executor, refusing early what would fail later."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves
from torch.utils.data import Dataset

from torchgossip.data.inspection import length
from torchgossip.distributed.ranks import Ranks
from torchgossip.support import checks, layout, memory, seeds
from torchgossip.training.batches import Batch, Reader
from torchgossip.training.forward import Forward, evaluating, explaining_misfit, fitted_to
from torchgossip.training.steps import hazards, snapshots
from torchgossip.training.steps.executor import Executor, Recipe
from torchgossip.training.steps.executor_choice import choose
from torchgossip.training.steps.loop import LoopExecutor
from torchgossip.training.steps.vmap import VmapExecutor


def check_arguments(model: Any, shards: Any, nodes: int, optimizer: Any, scheduler: Any) -> nn.Parameter:
    """Returns the model's first trainable parameter."""
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module instance, not {model!r}.")
    if not callable(optimizer):
        raise TypeError("optimizer must make an optimizer from parameters, like partial(torch.optim.SGD, lr=0.1).")
    if scheduler is not None and not callable(scheduler):
        raise TypeError("scheduler must make a scheduler from an optimizer, like partial(StepLR, step_size=50).")
    if not isinstance(shards, Sequence):
        raise TypeError("shards must be a list with one dataset per node. Split yours with tg.partitions.")
    if len(shards) != nodes:
        raise ValueError(f"There are {len(shards)} shards for {nodes} nodes. Give one dataset per node.")
    if empty := [node for node, shard in enumerate(shards) if length(shard, f"Shard {node}", True) == 0]:
        raise ValueError(f"The shard of node {checks.some(empty)} is empty. Give every node at least one sample.")
    for name, module in model.named_modules():
        if isinstance(module, torch.jit.ScriptModule) and layout.trainable(module):
            raise ValueError(
                f"{f'The layer {name!r}' if name else 'The model'} is a TorchScript module, whose parameters cannot "
                "be shared with gossip. Give the nn.Module that it was made from, with compile=True for speed."
            )
    hazards.refuse_opacus(model)
    parameters = list(layout.trainable(model).values())
    if not parameters:
        raise ValueError("The model has no trainable parameter. Unfreeze at least one.")
    kinds = {f"{p.dtype} on {p.device}" for p in parameters}
    if len(kinds) > 1 or not parameters[0].is_floating_point():
        raise ValueError(
            f"Trainable parameters must be real, with one dtype and device, but are {checks.some(sorted(kinds))}. "
            "Use model.to(device, dtype)."
        )
    return parameters[0]


def check_classes(classes: Any) -> list[Any] | None:
    if classes is None:
        return None
    listed = classes.tolist() if hasattr(classes, "tolist") else classes
    if isinstance(listed, str) or not isinstance(listed, Sequence) or not 1 < len(set(listed)) == len(listed):
        raise ValueError(f"classes must list at least two labels, each once, but is {classes!r}.")
    return [label.item() if hasattr(label, "item") else label for label in listed]


def half_type(precision: str, parameter: Tensor) -> torch.dtype | None:
    """What the local steps compute in, if not in the parameters' own type."""
    if checks.choice("precision", precision, ("float32", "bf16")) == "float32":
        return None
    if parameter.dtype != torch.float32:
        raise ValueError(
            f"precision='bf16' needs float32 parameters, but they are {parameter.dtype}. Use model.float()."
        )
    return torch.bfloat16


def compiler(model: nn.Module, compile: bool) -> Callable[[Any], Any] | None:
    """A model that the user has compiled keeps the user's settings."""
    theirs = (vars(module).get("dynamo_ctx") for module in model.modules())
    return next(filter(None, theirs), torch.compile if checks.flag("compile", compile) else None)


def trial_batch(shard: Dataset[Any], batch_size: int, reader: Reader, nodes: int) -> Batch:
    """As `Reader.raw` gives it."""
    sample = reader.read(shard, _first(1), seed=0)
    size = sum(leaf.nbytes for leaf in tree_leaves(sample) if isinstance(leaf, Tensor))
    what = f"A batch of {batch_size:,} on each of {nodes:,} nodes"
    memory.require(batch_size * (size + 64 * nodes), what, "Lower batch_size.", reader.device)
    return reader.raw(shard, _first(batch_size) % length(shard, "A shard"), seed=0)


def are_stackable(shards: Sequence[Dataset[Any]], reader: Reader) -> bool:
    """Whether all nodes' batches will have one shape, as far as each shard's first sample tells."""
    if reader.collate_fn is not None:
        return False
    firsts = (tree_leaves(reader.raw(shard, _first(1), seed=0)) for shard in shards)
    return len({tuple(getattr(leaf, "shape", None) for leaf in first) for first in firsts}) == 1


def _first(count: int) -> Tensor:
    return torch.arange(count, device="cpu")


def template(model: nn.Module, forward: Forward, batch: Batch, ranks: Ranks) -> tuple[nn.Module, Forward]:
    """The private copy that all nodes start from, the same on every rank, and how to call it."""
    model = layout.uncompiled(layout.clone_over_frozen(model))
    with seeds.borrowed_globals(next(model.parameters()).device):
        if hazards.writes_to_frozen(model, forward, batch):
            model = layout.clone(model)
    if not model.training:  # otherwise, layers that the user has put in evaluation mode stay in it
        model.train()
    with seeds.borrowed_globals(next(model.parameters()).device):
        forward = fitted_to(forward, model, batch[:-1])
    if _lazy_names(model):
        with torch.no_grad(), evaluating([model]), explaining_misfit(batch):
            forward(model, batch[:-1])
    if unused := _lazy_names(model):
        raise ValueError(f"The model never calls the lazy layer of {checks.some(unused)}. Remove it, or give its size.")
    if ranks.size > 1:
        frozen = snapshots.frozen(model)
        snapshots.load_frozen(model, frozen, ranks)
        others = {key: value for key, value in model.state_dict().items() if key not in frozen}
        model.load_state_dict(ranks.share(snapshots.snapshot(others)), strict=False)
    model.zero_grad()
    return model, forward


def _lazy_names(model: nn.Module) -> list[str]:
    return [name for name, t in (*model.named_parameters(), *model.named_buffers()) if nn.parameter.is_lazy(t)]


def require_memory(size: float, nodes: int, device: torch.device, copies: float = 2) -> None:
    """`size` is one node's trainable parameters in bytes."""
    what = f"Training {nodes:,} nodes with {size / 2**20:,.1f} MiB of parameters each"
    remedy = (
        "Use fewer nodes or a smaller model, train only adapters (model.lora), or shard over machines with torchrun."
    )
    memory.require(copies * nodes * size, what, remedy, device)


def make_executor(recipe: Recipe, given: nn.Module, batch: Batch, name: str, stackable: bool, nodes: range) -> Executor:
    """`given` is the user's own instance of the model."""
    if recipe.compiler is not None and recipe.forward.own_loss is not None:
        raise ValueError(
            "A model that computes its own loss cannot be compiled here. Give it uncompiled, with compile=false."
        )
    row = layout.flatten(recipe.model)
    require_memory(row.nbytes, len(nodes), row.device)
    chosen = choose(recipe, given, batch, name, stackable)
    require_memory(row.nbytes, len(nodes), row.device, chosen.copies)
    x = memory.empty_like(row.expand(len(nodes), -1)).copy_(row)
    return VmapExecutor(recipe, x, nodes) if chosen.vmap else LoopExecutor(recipe, x, nodes, chosen.channels_last)
