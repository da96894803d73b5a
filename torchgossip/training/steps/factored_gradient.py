"""A wide layer's gradient as its two factors, so that SGD can add their product without ever storing it."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.optim import SGD, Optimizer
from torch.optim.optimizer import _global_optimizer_post_hooks, _global_optimizer_pre_hooks

_OTHER_STEPS = ("weight_decay", "nesterov", "maximize", "differentiable")


class Factored(NamedTuple):
    """`product = weight @ input.mT`, each with a first dimension over the nodes. Autograd stops at `product`."""

    weight: Tensor
    input: Tensor
    product: Tensor

    @classmethod
    def forward(cls, weight: Tensor, input: Tensor) -> "Factored":
        product = weight.detach().bmm(input.mT).requires_grad_()
        product.retain_grad()
        return cls(weight, input.detach(), product)

    @torch.no_grad()
    def settle(self, optimizer: Optimizer | None) -> None:
        """After the backward pass, take the optimizer's step on the weight if it is plain SGD, or else set `grad`."""
        weight, left, right = self.weight, self.product.grad, self.input
        assert left is not None
        group = None if optimizer is None else _plain_group(optimizer, weight)
        if optimizer is None or group is None:
            weight.grad = left.bmm(right)
        elif not group["momentum"]:
            weight.baddbmm_(left, right, alpha=-group["lr"])
        elif (velocity := optimizer.state.get(weight, {}).get("momentum_buffer")) is None:
            weight.grad = left.bmm(right)  # the optimizer starts its own momentum
        else:
            velocity.baddbmm_(left, right, beta=group["momentum"], alpha=1 - group["dampening"])
            weight.sub_(velocity, alpha=group["lr"])


def _plain_group(optimizer: Optimizer, weight: Tensor) -> dict[str, float] | None:
    """The weight's settings, if they are those of SGD with at most momentum, and no hook wants to see gradients."""
    if type(optimizer) is not SGD or _global_optimizer_pre_hooks or _global_optimizer_post_hooks:
        return None
    group = next((group for group in optimizer.param_groups if any(p is weight for p in group["params"])), None)
    if group is None or any(group[key] for key in _OTHER_STEPS):
        return None
    return {key: float(group[key]) for key in ("lr", "momentum", "dampening")}
