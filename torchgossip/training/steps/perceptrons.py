"""Quicker ways through linear layers, for all nodes at once."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchgossip.support import layout
from torchgossip.training.steps.factored_gradient import Factored

_LEAST_WEIGHTS = 2**14
_POINTWISE = (nn.ReLU, nn.LeakyReLU, nn.GELU, nn.SiLU, nn.Tanh, nn.Sigmoid, nn.Identity)


def prefer_weight_first(model: nn.Module) -> None:
    """Under vmap, `x @ Wᵀ` gives a transposed gradient, and copying it into place costs as much as computing it."""
    for module in model.modules():
        if type(module) is nn.Linear and "forward" not in vars(module) and module.weight.numel() >= _LEAST_WEIGHTS:
            module.__class__ = _WeightFirst


class _WeightFirst(nn.Linear):
    def forward(self, input: Tensor) -> Tensor:
        if input.ndim != 2 or not torch.is_grad_enabled():
            return F.linear(input, self.weight, self.bias)
        output = (self.weight @ input.T).T.contiguous()
        return output if self.bias is None else output + self.bias.to(output.dtype)


class Perceptrons:
    """The nodes' copies of a chain of linear layers and activations, run as batched products without vmap.

    Args:
        parameters: the trainable ones by name, each with a first dimension over the nodes.
    """

    def __init__(self, model: nn.Module, parameters: dict[str, Tensor]) -> None:
        self._everything = list(model.modules())
        self._layers = [
            (layer, parameters.get(f"{name}.weight"), parameters.get(f"{name}.bias"))
            for name, layer in model.named_children()
        ]
        names = [name for name, _ in model.named_parameters(remove_duplicate=False)]
        self._is_chain = (
            type(model) is nn.Sequential
            and len(model) == len(self._layers)  # no layer is used twice
            and names == list(parameters)  # none is frozen or tied
            and not [*model.buffers()]
            and not any("forward" in vars(module) for module in self._everything)
            and all(_is_known(*layer) for layer in self._layers)
        )

    def take(self, x: object) -> bool:
        """Whether `outputs` gives what the model would on these stacked batches."""
        if not self._is_chain or type(x) is not Tensor or any(map(layout.is_hooked, self._everything)):
            return False
        return x.ndim == 3 or (x.ndim > 3 and type(self._layers[0][0]) is nn.Flatten)

    def outputs(self, x: Tensor) -> tuple[Tensor, list[Factored]]:
        """Also the gradients of the wide layers, which the caller must settle."""
        x, wide = x.flatten(2), []
        for layer, weight, bias in self._layers:
            if weight is None:
                x = x if type(layer) is nn.Flatten else layer.forward(x)
            elif type(layer) is _WeightFirst:
                wide.append(Factored.forward(weight, x))
                x = wide[-1].product.mT.clone(memory_format=torch.contiguous_format)
            else:
                x = x.bmm(weight.mT)
            if bias is not None:
                x = x + bias.unsqueeze(1)
        return x, wide


def _is_known(layer: nn.Module, weight: Tensor | None, bias: Tensor | None) -> bool:
    if type(layer) in (nn.Linear, _WeightFirst):
        return weight is not None and (bias is None) == (layer.bias is None)
    if type(layer) is nn.Flatten:
        return (layer.start_dim, layer.end_dim) == (1, -1)
    return type(layer) in _POINTWISE
