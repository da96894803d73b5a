"""Calling a model on a batch's inputs, in the precision that was asked for."""

import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from torchgossip.support import layout, memory
from torchgossip.training.own_loss import OwnLoss, PendingLoss

_ID_KEYS = ("id", "ids", "idx", "index")
_INPUT_KEYS = ("x", "input", "inputs", "features", "data", "image", "img", "pixel_values", "input_ids")


@dataclass(frozen=True)
class Forward:
    """How a model is called.

    Attributes:
        device_type, dtype: the model's.
        half: the type that autocast computes in. Outputs come back in `dtype`, so the loss is in full precision.
        keys: the entries of a dict that are the model's arguments. With None, the inputs go in as they are.
        by_name: whether they go in as keywords.
        logits: whether the output's `.logits` stand for it.
        own_loss: the model's. Where that is to be used, a `PendingLoss` comes back in place of the output.
    """

    device_type: str
    dtype: torch.dtype
    half: torch.dtype | None = None
    keys: tuple[str, ...] | None = None
    by_name: bool = False
    logits: bool = False
    own_loss: OwnLoss | None = None

    def __call__(self, model: nn.Module, inputs: Sequence[Any], tensors: dict[str, Tensor] | None = None) -> Any:
        """The model's output, with `tensors` in place of its parameters and buffers of those names."""
        if self.own_loss is not None and (model.training or not self.own_loss.has_outputs):
            return PendingLoss(partial(self._in_precision, self.own_loss, model, inputs))
        return self._in_precision(self._output, model, inputs, tensors)

    def _in_precision(self, function: Callable[..., Any], *arguments: Any) -> Any:
        if self.half is None:
            return function(*arguments)
        # Autocast would keep its casts of weights that the optimizer and gossip then change in place.
        with torch.autocast(self.device_type, self.half, cache_enabled=False):
            output = function(*arguments)
        return tree_map_only(Tensor, lambda t: t.to(self.dtype) if t.dtype == self.half else t, output)

    def _output(self, model: nn.Module, inputs: Sequence[Any], tensors: dict[str, Tensor] | None) -> Any:
        args: tuple[Any, ...] = tuple(inputs)
        kwargs: dict[str, Any] = {}
        if self.keys is not None:
            named = {key: inputs[0][key] for key in self.keys}
            args, kwargs = ((), named) if self.by_name else (tuple(named.values()), {})
        output = model(*args, **kwargs) if tensors is None else torch.func.functional_call(model, tensors, args, kwargs)
        return logits_of(output) if self.logits else output

    @contextmanager
    def taking_over_autocast(self) -> Iterator["Forward"]:
        """Confine the caller's autocast to the forward pass, as PyTorch asks. Gradients and optimizers stay exact."""
        if not (torch.amp.is_autocast_available(self.device_type) and torch.is_autocast_enabled(self.device_type)):
            yield self
            return
        half = self.half or torch.get_autocast_dtype(self.device_type)
        with torch.autocast(self.device_type, enabled=False, cache_enabled=False):
            yield replace(self, half=half)


def logits_of(output: Any) -> Any:
    """The `logits` of an output that has them, as an attribute or a key. Any other output is its own."""
    if isinstance(output, Tensor):
        return output
    return output.get("logits", output) if isinstance(output, Mapping) else getattr(output, "logits", output)


def fitted_to(forward: Forward, model: nn.Module, inputs: Sequence[Any]) -> Forward:
    """A dict goes in whole if the model takes that, or else by the names of its arguments, or else in order."""
    if len(inputs) != 1 or not isinstance(inputs[0], Mapping):
        return forward
    try:
        forward(layout.clone_sharing_frozen(model), inputs)
    except Exception:
        return _spread(forward, inspect.signature(model.forward), inputs[0])
    return forward


def _spread(forward: Forward, signature: inspect.Signature, entries: Mapping[str, Any]) -> Forward:
    parameters = signature.parameters.values()
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters)
    required = [p.name for p in parameters if p.default is p.empty and p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
    named = [key for key in entries if key in signature.parameters or (takes_any and key in _tensor_keys(entries))]
    if named and set(required) <= set(named):
        return replace(forward, keys=tuple(named), by_name=True)
    keys = input_keys(entries) if len(required) == 1 else _tensor_keys(entries)
    return replace(forward, keys=tuple(keys)) if len(keys) == len(required) else forward


def input_keys(entries: Mapping[str, Any]) -> list[str]:
    """The entries that may be the input of a model with one argument."""
    keys = _tensor_keys(entries)
    return [key for key in keys if str(key).lower() in _INPUT_KEYS] or keys


def _tensor_keys(entries: Mapping[str, Any]) -> list[str]:
    return [key for key, value in entries.items() if isinstance(value, Tensor) and str(key).lower() not in _ID_KEYS]


def compiled(function: Callable[..., Any], compiler: Callable[[Any], Any] | None) -> Callable[..., Any]:
    """The function through the compiler, if there is one. The first call compiles it."""
    if compiler is None:
        return function
    fast = compiler(function)

    def call(*args: Any) -> Any:
        try:
            return fast(*args)
        except torch._dynamo.exc.TorchDynamoException as error:
            cause = " ".join(str(error).split())[:200]
            raise ValueError(f"torch.compile cannot compile this model here ({cause}). Set compile=false.") from error

    return call


@contextmanager
def evaluating(models: Sequence[nn.Module]) -> Iterator[None]:
    """Evaluation mode, after which each submodule gets its own mode back."""
    modes = [(module, module.training) for model in models for module in model.modules()]
    for model in models:
        model.eval()
    try:
        yield
    finally:
        for module, mode in modes:
            if module.training != mode:
                module.train(mode)  # parents come first, so a child has the last word


@contextmanager
def explaining_misfit(batch: Sequence[Any]) -> Iterator[None]:
    """Turn whatever the model or the loss raises on this batch into a refusal."""
    try:
        yield
    except Exception as error:
        if memory.is_shortage(error):
            raise
        *inputs, target = tree_map_only(Tensor, lambda t: f"{t.dtype} {list(t.shape)}", list(batch))
        raise ValueError(
            f"The model and the loss do not fit a batch with inputs {', '.join(map(str, inputs))[:300]} and target "
            f"{str(target)[:100]}: {type(error).__name__}: {error}. {_remedy(error)}"
        ) from error


def _remedy(error: Exception) -> str:
    known = {
        "for embedding": "An embedding needs integer inputs. For an .npz file, set data.standardise=false.",
        "more than 1 value per channel": "BatchNorm needs a batch_size above 1.",
        "must be Tensor, not": "Make the model return one tensor or .logits, or give a loss that takes its output.",
        "targets should not be none": "The model computes its own loss. To train with that, give no other.",
        "must return its loss": "Or give a loss, which is then used in its place.",
        "on the same device": "Give the loss its tensors through a module or a partial, which are moved for you.",
    }
    found = (remedy for symptom, remedy in known.items() if symptom in str(error))
    return next(found, "Match the model's input and output sizes to the data.")
