"""The encoder of samples that are arrays."""

import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from torchgossip.data.encoders._base import Encoder
from torchgossip.data.encoders._decoder import Decoder
from torchgossip.data.preparation import Standardise, to_tensor

_BATCH_VALUES = 2**20


@dataclass(frozen=True, eq=False)
class ArrayEncoder(Encoder):
    """Raw inputs are an array `[N, …]` laid out as in training, one sample of it, or an .npy file.

    Attributes:
        shape: of one sample, as the model takes it.
        standardise: None leaves the numbers as they are.
        padding: the zeros that go around an image, on each side.
    """

    kind: ClassVar[str] = "arrays"

    shape: tuple[int, ...]
    standardise: Standardise | None = None
    answers: Decoder = field(default_factory=Decoder)
    padding: int = 0

    @property
    def classes(self) -> list[Any] | None:
        return self.answers.classes

    def encode(self, inputs: Any) -> Tensor:
        return self.scaled(to_tensor(self.samples(inputs)))

    def batches(self, inputs: Any) -> Iterator[Tensor]:
        samples, size = self.samples(inputs), max(1, _BATCH_VALUES // math.prod(self.shape))
        return (self.scaled(to_tensor(samples[start : start + size])) for start in range(0, len(samples), size))

    def decode(self, outputs: Tensor) -> np.ndarray:
        return self.answers.decode(outputs)

    def as_trained(self, kind: str, labels: Sequence[Any], axis: int | None, threshold: float) -> Self:
        return replace(self, answers=self.answers.as_trained(kind, labels, axis, threshold))

    def scaled(self, x: Tensor) -> Tensor:
        if self.standardise is not None:
            return self.standardise(x)
        return x.float() if x.is_floating_point() else x.long()

    def unscaled(self, x: Tensor) -> Tensor:
        return x if self.standardise is None else x * self.standardise.std + self.standardise.mean

    def samples(self, inputs: Any) -> np.ndarray:
        """`[N, *shape]`, in the inputs' own units."""
        x = _array(inputs)
        shape = (self.shape[0], *(side - 2 * self.padding for side in self.shape[1:])) if self.shape else ()
        for samples in (x, x[None]):
            channels_last = [samples.transpose(0, 3, 1, 2)] if samples.ndim == 4 else []
            for laid_out in (samples, *channels_last, samples[:, None] if samples.ndim else samples):
                if laid_out.ndim and laid_out.shape[1:] == shape:
                    return padded(laid_out, self.padding)
        raise ValueError(f"The inputs are {list(x.shape)}, and a sample was {list(shape)} in training. Reshape them.")

    def signature(self) -> str:
        scaling = () if self.standardise is None else (self.standardise.mean, self.standardise.std)
        return repr((self.kind, self.shape, self.padding, self.classes, [t.float().tolist() for t in scaling]))

    def state_dict(self) -> dict[str, Any]:
        scaling = None
        if self.standardise is not None:
            mean, std = self.standardise.mean, self.standardise.std
            scaling = {"mean": mean.tolist(), "std": std.tolist(), "dtype": str(mean.dtype).removeprefix("torch.")}
        own = {"kind": self.kind, "shape": list(self.shape), "padding": self.padding, "standardise": scaling}
        return own | {"answers": asdict(self.answers)}

    @classmethod
    def from_state_dict(cls, state: dict[str, Any]) -> Self:
        standardise = None
        if (scaling := state["standardise"]) is not None:
            dtype = torch.float64 if scaling["dtype"] == "float64" else torch.float32
            standardise = Standardise(*(torch.tensor(scaling[k], dtype=dtype, device="cpu") for k in ("mean", "std")))
        return cls(tuple(state["shape"]), standardise, Decoder(**state["answers"]), state["padding"])


def padded(images: np.ndarray, padding: int) -> np.ndarray:
    return np.pad(images, [(0, 0), (0, 0), (padding, padding), (padding, padding)]) if padding else images


def _array(inputs: Any) -> np.ndarray:
    if isinstance(inputs, str | os.PathLike):
        if (path := Path(inputs).expanduser()).suffix.lower() != ".npy" or not path.is_file():
            raise ValueError(f"This run trained on arrays, and {path} is no .npy file. Give an array, or such a file.")
        inputs = np.load(path, mmap_mode="r")
    x = inputs.detach().cpu().numpy() if isinstance(inputs, Tensor) else np.asarray(inputs)
    if x.dtype.kind not in "biuf":
        raise ValueError(f"This run trained on arrays of numbers, and the inputs are {x.dtype}. Give it numbers.")
    return x
