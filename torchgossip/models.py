"""Reference models. `input_shape` is that of one sample, and `outputs` the number of classes or targets."""

import math
from collections.abc import Sequence
from typing import Any

import torch.nn.functional as F
from torch import Tensor, nn

from torchgossip.pretrained import Pretrained
from torchgossip.support import checks, layout

__all__ = ["Pretrained", "cnn", "linear", "mlp", "resnet"]


def linear(input_shape: Sequence[int], outputs: int) -> nn.Module:
    return mlp(input_shape, outputs, hidden=())


def mlp(input_shape: Sequence[int], outputs: int, hidden: int | Sequence[int] = 64) -> nn.Module:
    """`hidden` is the width of one ReLU layer, or a list of widths."""
    layers: list[nn.Module] = [nn.Flatten()]
    width = math.prod(input_shape)
    for size in _sizes("hidden", hidden):
        layers += [nn.Linear(width, size), nn.ReLU()]
        width = size
    return nn.Sequential(*layers, nn.Linear(width, outputs))


def cnn(input_shape: Sequence[int], outputs: int, channels: int | Sequence[int] = 16) -> nn.Module:
    """For each entry of `channels` a padded 3×3 convolution, ReLU and 2×2 max-pooling; then a linear layer."""
    depth, height, width = _image_shape("cnn", input_shape)
    layers: list[nn.Module] = []
    for size in _sizes("channels", channels):
        layers += [nn.Conv2d(depth, size, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2)]
        depth, height, width = size, height // 2, width // 2
    if height * width == 0:
        raise ValueError(
            f"Images of shape {list(input_shape)} cannot be halved that often. Use fewer channels entries."
        )
    model = _CNN(*layers, nn.Flatten(), nn.Linear(depth * height * width, outputs))
    model.as_built = tuple(model)
    return model


class _CNN(nn.Sequential):
    """It computes what its layers say in a cheaper order, unless they have been replaced, sliced or hooked."""

    as_built: tuple[Any, ...] = ()

    def forward(self, input: Tensor) -> Tensor:
        if not isinstance(input, Tensor) or input.ndim != 4 or not self._is_untouched():
            return super().forward(input)
        x, head = input, self.as_built[-1]
        for start in range(0, len(self) - 2, 3):  # the bias and ReLU commute with pooling, which keeps a quarter
            conv, _, pool = self.as_built[start : start + 3]
            x = pool(conv._conv_forward(x, conv.weight, None)).add_(conv.bias[:, None, None]).relu_()
        if x.stride(1) != 1:
            return head(x.flatten(1))
        # Channels come last in memory. Reordering the few weights spares reordering a batch, and then its gradient.
        weight = head.weight.unflatten(1, (x.shape[1], -1)).mT.flatten(1)
        return F.linear(x.permute(0, 2, 3, 1).flatten(1), weight, head.bias)

    def _is_untouched(self) -> bool:
        return len(self) == len(self.as_built) and all(
            layer is built and not layout.is_hooked(layer) for layer, built in zip(self, self.as_built, strict=True)
        )


def resnet(input_shape: Sequence[int], outputs: int, depth: int = 18) -> nn.Module:
    """torchvision's ResNet, untrained. Images up to 64 pixels get the usual 3×3 stem without pooling."""
    import torchvision

    channels, height, width = _image_shape("resnet", input_shape)
    name = checks.choice("depth", str(depth), ("18", "34", "50", "101", "152"))
    model = torchvision.models.get_model(f"resnet{name}", num_classes=outputs)
    if max(height, width) <= 64:
        model.conv1, model.maxpool = nn.Conv2d(channels, 64, 3, padding=1, bias=False), nn.Identity()
    elif channels != 3:
        model.conv1 = nn.Conv2d(channels, 64, 7, stride=2, padding=3, bias=False)
    return model


def _sizes(name: str, sizes: int | Sequence[int]) -> list[int]:
    many = isinstance(sizes, Sequence) and not isinstance(sizes, str)
    return [checks.count(name, size, 1) for size in (sizes if many else [sizes])]  # type: ignore[union-attr]


def _image_shape(name: str, shape: Sequence[int]) -> Sequence[int]:
    if len(shape) != 3:
        raise ValueError(f"{name} needs images [channels, height, width], but a sample is {list(shape)}. Use mlp.")
    return shape
