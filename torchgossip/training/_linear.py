"""A linear layer whose batched gradient needs no transposing."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

_LEAST_WEIGHTS = 2**14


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
