"""What would be lost in silence when a model is trained as many copies."""

import warnings
from contextlib import suppress
from typing import Any

from torch import Tensor, nn
from torch.optim import Optimizer
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torchgossip.support import checks, layout
from torchgossip.training.batches import Batch
from torchgossip.training.forward import Forward, fitted_to
from torchgossip.training.own_loss import OwnLoss


def refuse_opacus(*parts: nn.Module | Optimizer) -> None:
    modules = [module for part in parts for module in (part.modules() if isinstance(part, nn.Module) else [part])]
    is_wrapped = any(type(m).__module__.startswith(("opacus.grad_sample", "opacus.optimizers")) for m in modules)
    if is_wrapped or any(
        hasattr(p, "grad_sample") for part in parts if isinstance(part, nn.Module) for p in part.parameters()
    ):
        raise ValueError(
            "Opacus would give no privacy here, since the trainer draws its own batches and seeds all noise. Give the "
            "plain model and optimizer, and privacy=tg.Privacy(…), or privacy.epsilon on the command line."
        )


def check_gradients(loss: Tensor, model: nn.Module, given: nn.Module) -> None:
    """The loss of `model`, a copy of the `given` one, should send gradients to no other parameters than its own."""
    own = {id(parameter) for parameter in model.parameters()}
    others = {id(leaf): leaf for leaf in _leaves(loss) if id(leaf) not in own}
    if names := [name for name, parameter in given.named_parameters() if id(parameter) in others]:
        raise ValueError(
            f"The loss depends on the parameters of the model that you gave ({checks.some(names, 3)}), but each node "
            "trains a copy, so that term would do nothing. For a penalty, set the optimizer's weight_decay, or add it "
            "in the model's training_step(self, batch, batch_idx). For a fixed teacher, use torch.no_grad()."
        )
    if shapes := [list(leaf.shape) for leaf in others.values() if isinstance(leaf, nn.Parameter)]:
        warnings.warn(
            f"The loss has parameters outside the model, of shape {checks.some(shapes, 3)}, which are not trained. "
            "Move them into the model, or freeze them.",
            stacklevel=2,
        )


def _leaves(loss: Tensor) -> list[Tensor]:
    seen: set[Any] = set()
    waiting = [loss.grad_fn]
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            seen.add(node)
            waiting += [earlier for earlier, _ in node.next_functions]
    return [node.variable for node in seen if hasattr(node, "variable")]


def writes_to_frozen(model: nn.Module, forward: Forward, batch: Batch) -> bool:
    """Whether a forward pass would change a frozen parameter, as a moving average does. It is stopped before that."""
    if not (frozen := [p for p in layout.frozen(model).values() if type(p) is nn.Parameter and not p.is_sparse]):
        return False
    model = layout.clone_over_frozen(model).train()
    try:
        with suppress(Exception), _Guard({_memory_of(parameter) for parameter in frozen}):
            fitted_to(forward, model, batch[:-1])(model, batch[:-1])
            if hasattr(model, "training_step"):
                OwnLoss(None)(model, batch[:-1], batch[-1])
    except _Written:
        warnings.warn(
            "The model changes a frozen parameter, which all nodes share. To give each its own, make it a buffer.",
            stacklevel=5,
        )
        return True
    return False


class _Written(BaseException):
    """No `except Exception` may swallow it."""


class _Guard(TorchDispatchMode):
    def __init__(self, guarded: set[int]) -> None:
        super().__init__()
        self._guarded = guarded

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        for place, argument in enumerate(func._schema.arguments):
            if argument.alias_info is not None and argument.alias_info.is_write:
                written = tree_leaves(args[place] if place < len(args) else (kwargs or {}).get(argument.name))
                if any(isinstance(t, Tensor) and _memory_of(t) in self._guarded for t in written):
                    raise _Written
        return func(*args, **(kwargs or {}))


def _memory_of(tensor: Tensor) -> int:
    return tensor.untyped_storage().data_ptr()
