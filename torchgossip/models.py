"""Reference models. `input_shape` is that of one sample, and `outputs` the number of classes or targets."""

import math
from collections.abc import Sequence

from torch import nn

from torchgossip.support import checks

__all__ = ["cnn", "linear", "mlp", "resnet"]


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
    """For each entry of `channels` a padded 3×3 convolution, 2×2 max-pooling and ReLU; then a linear layer.

    Pooling first gives exactly what ReLU first would, on a quarter of the values.
    """
    depth, height, width = _image_shape("cnn", input_shape)
    layers: list[nn.Module] = []
    for size in _sizes("channels", channels):
        layers += [nn.Conv2d(depth, size, 3, padding=1), nn.MaxPool2d(2), nn.ReLU()]
        depth, height, width = size, height // 2, width // 2
    if height * width == 0:
        raise ValueError(
            f"Images of shape {list(input_shape)} cannot be halved that often. Use fewer channels entries."
        )
    return nn.Sequential(*layers, nn.Flatten(), nn.Linear(depth * height * width, outputs))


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
