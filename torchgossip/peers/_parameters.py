"""Between a live model and one flat vector on the CPU."""

import copy
from collections.abc import Container, Iterator
from contextlib import contextmanager
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchgossip.peers import terms
from torchgossip.support import layout

_DTYPES = torch.float16, torch.bfloat16, torch.float32, torch.float64


class Signature(NamedTuple):
    """Of the vector that travels."""

    dtype: torch.dtype
    parameters: int
    shapes: str

    @property
    def size(self) -> int:
        """In bytes."""
        return self.parameters * self.dtype.itemsize


class Parameters:
    """A model's trainable parameters, wherever they lie. They travel in the widest of their dtypes."""

    def __init__(self, model: nn.Module, is_coded: bool) -> None:
        self._model, self._is_coded = model, is_coded
        self.signature = signature_of(model, is_coded)

    def described(self, is_initial: bool, given: Container[str]) -> dict[str, Any]:
        """What neighbours compare of the model, unless it is among the `given`."""
        found = {"number of parameters": f"{self.signature.parameters:,}"}
        found |= {"shapes": terms.digest_of_text(self.signature.shapes), "dtype": str(self.signature.dtype)}
        if "frozen weights" not in given:
            found["frozen weights"] = terms.digest(layout.frozen(self._model).values())
        if is_initial and terms.INITIAL not in given:
            found[terms.INITIAL] = terms.rough_digest(layout.trainable(self._model).values())
        return found

    def check(self) -> None:
        if signature_of(self._model, self._is_coded) != self.signature:
            raise ValueError(
                "The model's trainable parameters have changed in number, shape or dtype since the Peer was made. "
                "Make a new Peer at every site."
            )

    @torch.no_grad()
    def read(self, vector: Tensor) -> None:
        for parameter, part in self._parts(vector):
            part.copy_(parameter)

    @torch.no_grad()
    def write(self, vector: Tensor) -> None:
        for parameter, part in self._parts(vector):
            parameter.copy_(part)
        torch.clear_autocast_cache()  # it holds casts of the old values

    @contextmanager
    def trying(self, vector: Tensor, own: Tensor) -> Iterator[None]:
        """The model at `vector`, and then at `own`. Its buffers are put back too, lest others poison them."""
        buffers = copy.deepcopy(layout.local_state(self._model))
        self.write(vector)
        try:
            yield
        finally:
            self.write(own)
            layout.load_local_state(self._model, buffers)

    def _parts(self, vector: Tensor) -> list[tuple[Tensor, Tensor]]:
        parameters = list(layout.trainable(self._model).values())
        parts = vector.split([parameter.numel() for parameter in parameters])
        return [(parameter, part.view(parameter.shape)) for parameter, part in zip(parameters, parts, strict=True)]


def signature_of(model: nn.Module, is_coded: bool) -> Signature:
    """A copy in half precision would round small changes away, so it is kept in float32."""
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module instance, not {model!r}.")
    parameters = list(layout.trainable(model).values())
    if any(map(nn.parameter.is_lazy, parameters)):
        raise ValueError("The model's lazy layers have no size yet. Run one batch through it first.")
    if not any(parameter.numel() for parameter in parameters):
        raise ValueError("The model has no trainable parameter. Unfreeze at least one.")
    for dtype in {parameter.dtype for parameter in parameters} - set(_DTYPES):
        raise ValueError(f"Peers cannot exchange {dtype} parameters. Use real numbers of 16, 32 or 64 bits.")
    shapes = ";".join(",".join(map(str, parameter.shape)) for parameter in parameters)
    dtype = reduce(torch.promote_types, [parameter.dtype for parameter in parameters] + [torch.float32] * is_coded)
    return Signature(dtype, sum(parameter.numel() for parameter in parameters), shapes)
