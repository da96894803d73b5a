"""Classifying with an encoder and a decoder, such as T5 or BART.

Their head reads a text's last end token, and refuses a batch whose texts hold different numbers of those. Any text may
spell one, as HTML does with `</s>`. So such a batch is taken in parts, and each text is answered as it is alone.
"""

from functools import cache, wraps
from typing import Any

import torch


def allow_uneven(model: Any) -> None:
    kind: Any = type(model)
    model.__class__ = _taking_parts(kind)


@cache
def _taking_parts(kind: Any) -> Any:
    @wraps(kind.forward)
    def forward(self: Any, *arguments: Any, **inputs: Any) -> Any:
        if arguments or inputs.keys() - {"attention_mask"} != {"input_ids"}:
            return kind.forward(self, *arguments, **inputs)
        ends = (inputs["input_ids"] == self.config.eos_token_id).sum(1)
        groups = [(ends == count).nonzero()[:, 0] for count in ends.unique()]
        parts = [kind.forward(self, **{key: value[rows] for key, value in inputs.items()}) for rows in groups]
        if len(parts) == 1:
            return parts[0]
        return type(parts[0])(logits=torch.cat([part.logits for part in parts])[torch.cat(groups).argsort()])

    def reduce(self: Any, protocol: int) -> Any:  # pickle could not find this class by its name
        return _empty, (kind,), self.__getstate__()

    members = {"forward": forward, "__reduce_ex__": reduce, "__module__": kind.__module__}
    return type(kind.__name__, (kind,), members)


def _empty(kind: Any) -> Any:
    return object.__new__(_taking_parts(kind))
