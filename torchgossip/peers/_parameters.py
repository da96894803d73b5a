"""Between a live model and one flat vector on the CPU."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from functools import reduce

import torch
from torch import Tensor, nn

from torchgossip.peers import _wire
from torchgossip.support import layout


class Parameters:
    """A model's trainable parameters, wherever they lie. They travel in the widest of their dtypes."""

    def __init__(self, model: nn.Module) -> None:
        self._model = model
        self.signature = signature_of(model)

    def check(self) -> None:
        if signature_of(self._model) != self.signature:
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


def signature_of(model: nn.Module) -> _wire.Signature:
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module instance, not {model!r}.")
    parameters = list(layout.trainable(model).values())
    if any(map(nn.parameter.is_lazy, parameters)):
        raise ValueError("The model's lazy layers have no size yet. Run one batch through it first.")
    if not any(parameter.numel() for parameter in parameters):
        raise ValueError("The model has no trainable parameter. Unfreeze at least one.")
    for dtype in {parameter.dtype for parameter in parameters} - set(_wire.DTYPES):
        raise ValueError(f"Peers cannot exchange {dtype} parameters. Use real numbers of 16, 32 or 64 bits.")
    return _wire.Signature.of(reduce(torch.promote_types, (p.dtype for p in parameters)), parameters)
