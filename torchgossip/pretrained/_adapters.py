"""LoRA's adapters: which layers get one, as a trial step shows."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from torchgossip.pretrained._building import Loaded, are_alike, trying
from torchgossip.support import layout, memory

_QUERY_OR_VALUE = re.compile(r"(q|v|query|value|W?qkv|query_key_value)(_lin|_proj)?|c_attn")


@dataclass(frozen=True)
class Adapters:
    """peft adds an adapter's output to its layer's.

    That is no LoRA where a layer standardises or pads for itself, or where the model reads its weight without calling
    it. There the product is added `in_weights`, which peft cannot load.
    """

    rank: int
    layers: tuple[str, ...]
    in_weights: bool = False

    def add_to(self, model: Any) -> None:
        """Their first factors are drawn from the global generator."""
        if self.in_weights:
            for layer in map(model.get_submodule, self.layers):
                parametrize.register_parametrization(layer, "weight", _LowRank(layer.weight, self.rank))
        else:
            from peft import inject_adapter_in_model

            inject_adapter_in_model(self.config(model), model)

    def config(self, model: Any, **more: Any) -> Any:
        from peft import LoraConfig

        transposed = any(_is_transposed(model.get_submodule(name)) for name in self.layers)
        layers = list(self.layers)
        return LoraConfig(r=self.rank, lora_alpha=self.rank, target_modules=layers, fan_in_fan_out=transposed, **more)

    @torch.no_grad()
    def merged(self, model: Any) -> dict[str, Tensor]:
        """The weights with which the base alone answers as this adapted model does."""
        layers = {f"{name}.weight": model.get_submodule(name) for name in self.layers}
        if self.in_weights:
            return {name: layer.weight for name, layer in layers.items()}
        return {name: layer.weight + layer.get_delta_weight("default") for name, layer in layers.items()}


class _LowRank(nn.Module):
    """`W + B A`, with the factors' shapes and first values as in peft."""

    def __init__(self, weight: Tensor, rank: int) -> None:
        super().__init__()
        self.lora_A = nn.Parameter(nn.init.kaiming_uniform_(weight.new_empty(rank, weight[0].numel()), math.sqrt(5)))
        self.lora_B = nn.Parameter(weight.new_zeros(len(weight), rank))

    def forward(self, weight: Tensor) -> Tensor:
        return weight + (self.lora_B @ self.lora_A).view(weight.shape)


def untried(loaded: Loaded, rank: int) -> Adapters:
    """As runs of editions 1 and 2 have them."""
    attention, commonest, _ = _candidates(loaded)
    return Adapters(rank, attention or commonest)


def tried(loaded: Loaded, rank: int, new_model: Callable[[], Any], inputs: dict[str, Tensor]) -> Adapters | None:
    """On attention's queries and values, or else on the linear layers or the convolutions below the head.

    Only layers whose adapter gets a gradient on these inputs are kept. With none, there are no adapters.
    """
    attention, commonest, rarer = _candidates(loaded)

    def working(layers: tuple[str, ...], in_weights: bool) -> tuple[str, ...]:
        return _working(Adapters(rank, layers, in_weights), new_model, inputs)

    wrapped = working(attention, False)
    if wrapped:
        return Adapters(rank, wrapped)
    for layers in (commonest, rarer):
        wrapped = working(layers, False)
        within = working(layers, True) if 2 * len(wrapped) < len(layers) else ()
        if 2 * len(wrapped) < len(within):  # peft would leave most of the model as it is
            return Adapters(rank, within, in_weights=True)
        if wrapped:
            return Adapters(rank, wrapped)
    return None


def _candidates(loaded: Loaded) -> list[tuple[str, ...]]:
    """peft's own table of layers is not used, since a run could no longer resume once its architecture joined it."""
    output = loaded.model.get_output_embeddings()
    below = {name: layer for name, layer in loaded.model.named_modules() if name not in loaded.head}
    below = {name: layer for name, layer in below.items() if layer is not output}
    linear = tuple(name for name, layer in below.items() if isinstance(layer, nn.Linear) or _is_transposed(layer))
    convolutions = tuple(name for name, layer in below.items() if isinstance(layer, nn.Conv2d) and layer.groups == 1)
    attention = tuple(name for name in linear if _QUERY_OR_VALUE.fullmatch(name.rpartition(".")[2]))
    return [attention, *sorted((linear, convolutions), key=len, reverse=True)]


def _is_transposed(module: nn.Module) -> bool:
    return type(module).__name__ == "Conv1D"  # GPT-2's linear layer


def _working(adapters: Adapters, new_model: Callable[[], Any], inputs: dict[str, Tensor]) -> tuple[str, ...]:
    """Where they fail together, each kind of layer is tried by itself."""
    if not adapters.layers:
        return ()
    together = _trial_step(adapters, new_model, inputs)
    if together is not None:
        return together
    with trying():
        model = new_model()
    kinds: dict[Any, tuple[str, ...]] = {}
    for name in adapters.layers:
        kind = type(model.get_submodule(name)), name.rstrip(".0123456789").rpartition(".")[2]
        kinds[kind] = (*kinds.get(kind, ()), name)
    passed: set[str] = set()
    for layers in kinds.values() if len(kinds) > 1 else ():
        passed.update(_trial_step(replace(adapters, layers=layers), new_model, inputs) or ())
    rest = tuple(name for name in adapters.layers if name in passed)
    return rest and (_trial_step(replace(adapters, layers=rest), new_model, inputs) or ())


def _trial_step(adapters: Adapters, new_model: Callable[[], Any], inputs: dict[str, Tensor]) -> tuple[str, ...] | None:
    """The layers whose adapter gets a gradient. None if the step fails, or if merging would change the outputs."""
    try:
        with trying(), torch.enable_grad():
            plain = new_model()
            model = layout.clone_over_frozen(plain)
            adapters.add_to(model)
            factors = [_second_factor(model.get_submodule(name), adapters.rank) for name in adapters.layers]
            logits = model.eval()(**inputs).logits
            if not logits.requires_grad:
                return ()
            gradients = torch.autograd.grad(logits, factors, torch.randn_like(logits), materialize_grads=True)
            live = tuple(name for name, gradient in zip(adapters.layers, gradients, strict=True) if gradient.any())
            weights = replace(adapters, layers=live).merged(model)
            return live if are_alike(torch.func.functional_call(plain, weights, (), inputs).logits, logits) else None
    except Exception as error:  # peft and the models raise all kinds
        if memory.is_shortage(error):
            raise
        return None


def _second_factor(layer: Any, rank: int) -> Tensor:
    """It starts at zero. Here it is drawn, so that the adapter changes its layer by about a tenth."""
    [factor] = [parameter for name, parameter in layer.named_parameters() if "lora_B" in name and parameter.ndim > 1]
    size = float(layer.weight.detach().norm()) / math.sqrt(len(factor) * rank)
    return nn.init.normal_(factor, std=0.2 * size)
