"""What a loss expects of outputs and labels."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import Any, Literal

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

from torchgossip import losses
from torchgossip.support import checks, layout

Criterion = Callable[[Any, Any], Tensor]
Family = Literal["auto", "classes", "logits", "probabilities", "signs", "regression"]

PADDING = -100  # cross_entropy's default ignore_index

_CROSS_ENTROPIES = (F.cross_entropy, nn.CrossEntropyLoss, losses.cross_entropy, losses.logit_adjusted)
_MARGINS = (F.multi_margin_loss, nn.MultiMarginLoss)
_FAMILIES: dict[Family, tuple[Any, ...]] = {
    "auto": (losses.auto,),
    "classes": (*_CROSS_ENTROPIES, F.nll_loss, nn.NLLLoss, *_MARGINS),
    "logits": (
        *(F.binary_cross_entropy_with_logits, nn.BCEWithLogitsLoss, losses.binary_cross_entropy),
        *(F.multilabel_soft_margin_loss, nn.MultiLabelSoftMarginLoss),
    ),
    "probabilities": (F.binary_cross_entropy, nn.BCELoss),
    "signs": (F.soft_margin_loss, nn.SoftMarginLoss),
    "regression": (
        *(F.mse_loss, F.l1_loss, F.huber_loss, F.smooth_l1_loss, losses.mse),
        *(nn.MSELoss, nn.L1Loss, nn.HuberLoss, nn.SmoothL1Loss),
    ),
}


@dataclass(frozen=True)
class LossFacts:
    """What the trainer must know of a loss.

    Attributes:
        family: `classes` takes a score per class. `logits`, `probabilities` and `signs` take one number per label.
        standard: whether it is one of PyTorch's or ours. Otherwise the facts are those of the one that it calls.
        ignored: the label that does not count.
        weight: of each class in the mean over labels.
        summed: whether it gives a sum in place of a mean.
        takes_shares: whether a target may be a distribution over the classes.
    """

    family: Family | None = None
    standard: bool = False
    ignored: int | None = PADDING
    weight: Tensor | None = None
    summed: bool = False
    takes_shares: bool = False


def facts_of(loss: Any) -> LossFacts:
    """Those of a standard loss, as a function, a `partial` or a module. Of any other, nothing is known."""
    if isinstance(loss, nn.Module):
        return _facts(type(loss), vars(loss) | dict(loss.named_buffers()), standard=True)
    return _facts(getattr(loss, "func", loss), getattr(loss, "keywords", {}), standard=True)


def _facts(function: Any, settings: dict[str, Any], standard: bool) -> LossFacts:
    family = next((name for name, members in _FAMILIES.items() if any(function is m for m in members)), None)
    if family is None:
        return LossFacts()
    reduction, weight = settings.get("reduction", "mean"), settings.get("weight")
    weighs = family in ("auto", "classes") and function not in _MARGINS and reduction == "mean" and weight is not None
    if not isinstance(ignored := settings.get("ignore_index", PADDING), Integral):
        raise ValueError(f"The loss's ignore_index must be a whole number, but is {ignored!r}.")
    if "smoothing" in settings:
        checks.number("smoothing", checks.positive("smoothing", settings["smoothing"]), maximum=1)
    return LossFacts(
        family,
        standard,
        None if function in _MARGINS else int(ignored),
        _weights("weight", weight).detach().cpu() if weighs else None,
        summed=standard and reduction == "sum",
        takes_shares=function in _CROSS_ENTROPIES,
    )


@dataclass(frozen=True)
class InnerCall:
    """How a user's loss calls a standard one."""

    facts: LossFacts
    output: Any
    target: Any


def inner_call(loss: Criterion, output: Any, target: Any) -> InnerCall | None:
    """Run a user's loss up to its first call of a standard one. It raises what the loss raises before that."""
    try:
        with _StopAtStandardLoss():
            (layout.clone_sharing_frozen(loss) if isinstance(loss, nn.Module) else loss)(output, target)
    except _ReachedError as reached:
        return reached.args[0]
    return None


class _ReachedError(Exception):
    pass


class _StopAtStandardLoss(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if (facts := _facts(func, kwargs or {}, standard=False)).family:
            raise _ReachedError(InnerCall(facts, *args[:2]))
        return func(*args, **(kwargs or {}))


def placed(function: Any, device: torch.device, dtype: torch.dtype) -> Any:
    """A loss or a metric with its tensors on the model's device. The user's own is never changed."""
    standard = facts_of(function).standard

    def move(tensor: Tensor) -> Tensor:
        return tensor.to(device, dtype if standard else None)

    if type(function) is partial:
        weights = {key: function.keywords.get(key) for key in ("weight", "pos_weight") if standard}
        keywords = function.keywords | {key: _weights(key, w) for key, w in weights.items() if w is not None}
        args, keywords = tree_map_only(Tensor, move, (function.args, keywords))
        return partial(placed(function.func, device, dtype), *args, **keywords)
    moved = {id(t): _rewrapped(t, there) for t in _tensors_of(function) if (there := move(t)) is not t}
    return copy.deepcopy(function, moved) if moved else function


def _weights(name: str, values: Any) -> Tensor:
    try:
        weights = values if isinstance(values, Tensor) else torch.tensor(values, dtype=torch.float64, device="cpu")
    except (TypeError, ValueError) as error:
        raise ValueError(f"The loss's {name} must be a list of numbers, such as [1,5], but is {values!r}.") from error
    if not (weights.isfinite() & (weights >= 0)).all():
        raise ValueError(f"The loss's {name} must be finite and at least 0, but is {weights.tolist()}.")
    return weights


def _tensors_of(function: Any) -> list[Tensor]:
    if isinstance(function, nn.Module):
        attributes = [value for module in function.modules() for value in vars(module).values()]
        return [t for t in (*function.parameters(), *function.buffers(), *attributes) if isinstance(t, Tensor)]
    return [value for value in getattr(function, "__dict__", {}).values() if isinstance(value, Tensor)]


def _rewrapped(original: Tensor, moved: Tensor) -> Tensor:
    is_parameter = isinstance(original, nn.Parameter)
    return nn.Parameter(moved.detach(), original.requires_grad) if is_parameter else moved
