"""What a model's outputs stand for, and which of them a base's own head knows already."""

import re
import unicodedata
import warnings
from dataclasses import dataclass
from typing import Any

import torch

from torchgossip.pretrained._building import Loaded, draw, own_last_layers
from torchgossip.support import checks

_PRETRAINING_CLASSES = 1000  # nobody expects to keep a head of so many


@dataclass(frozen=True)
class Outputs:
    """`problem` has a pipeline take a softmax, a sigmoid or neither. `mean` and `scale` are a quantity's."""

    names: list[str]
    problem: str
    mean: list[float]
    scale: list[float]

    @classmethod
    def of(cls, data: Any, count: int) -> "Outputs":
        """From the data's own encoder."""
        state = data.state_dict()
        target = state.get("target") or state["answers"]
        kind, labels = target.get("kind"), getattr(data, "labels", None)
        classes = [] if kind == "multi_label" else target["classes"] or []
        if target.get("scale") or kind == "regression":
            problem = "regression"
        elif count > 1 and not labels and (classes or kind in ("multi_class", "one_hot")):
            problem = "single_label_classification"
        else:
            problem = "multi_label_classification"
        names = labels or (classes[-1:] if count == 1 else classes) or target.get("names", [])
        names = [*map(str, names), *map(str, range(len(names), count))][:count]
        return cls(names, problem, target.get("mean", []), target.get("scale", []))

    def name_in(self, config: Any) -> None:
        config.id2label = dict(enumerate(self.names))
        config.label2id = {name: i for i, name in enumerate(self.names)}
        config.problem_type = self.problem
        for stale in ("label_names", "label_descriptions", "num_classes"):  # timm's, which would win
            vars(config).pop(stale, None)

    @torch.no_grad()
    def into_units(self, layer: Any) -> None:
        """The targets were standardised. The last layer undoes that, so that the model answers in the table's units."""
        mean, scale = layer.weight.new_tensor(self.mean), layer.weight.new_tensor(self.scale)
        layer.weight.mul_(scale[:, None])
        if layer.bias is not None:
            layer.bias.mul_(scale).add_(mean)


@torch.no_grad()
def inherit(model: Any, loaded: Loaded, outputs: Outputs, known: list[str]) -> None:
    """Give each output the row that the base's head has for its name, and draw the others anew.

    `known` names the outputs of the base's head.
    """
    by_name = _by_name(known, outputs.names)
    sources = by_name or _by_position(known, outputs.names)
    _report(known, outputs.names, sources, bool(by_name))
    if len(known) == len(outputs.names):
        originals = [loaded.model.get_submodule(name) for name in loaded.last]
    elif sources:
        originals = own_last_layers(*loaded.source, len(known))
    else:  # it is new already
        return
    for layer, original in zip(map(model.get_submodule, loaded.last), originals, strict=True):
        draw(layer)
        for row, source in sources.items():
            is_in_units = bool(by_name and outputs.scale)  # as an export is, whereas the targets are standardised
            mean, scale = (outputs.mean[row], outputs.scale[row]) if is_in_units else (0, 1)
            layer.weight[row] = original.weight[source] / scale
            if layer.bias is not None:
                layer.bias[row] = (original.bias[source] - mean) / scale


def _by_name(known: list[str], names: list[str]) -> dict[int, int]:
    """From an output to the base's. A name that is spelt the same comes before one that differs in case."""
    places = {_loosely(name): i for i, name in enumerate(known)}
    found = {row: places[_loosely(name)] for row, name in enumerate(names) if _loosely(name) in places}
    return found | {row: known.index(names[row]) for row in found if names[row] in known}


def _loosely(name: str) -> str:
    return re.sub(r"[\s_-]+", " ", unicodedata.normalize("NFC", name)).strip().casefold()


def _by_position(known: list[str], names: list[str]) -> dict[int, int]:
    """Classes that are the numbers from 0 are those of a head of their size. So is a lone output without a name."""
    are_numbers = names == [str(i) for i in range(len(known))]
    is_lone = len(names) == 1 and known == ["LABEL_0"]
    return {row: row for row in range(len(names))} if are_numbers or is_lone else {}


def _report(known: list[str], names: list[str], sources: dict[int, int], is_by_name: bool) -> None:
    theirs = checks.some(repr(name[:30]) for name in known)
    new = [repr(name[:30]) for row, name in enumerate(names) if row not in sources]
    if new and (sources or len(known) < _PRETRAINING_CLASSES):
        warnings.warn(
            f"The base's head knows {theirs}. It starts anew for {checks.some(new)}. To keep an output of the base, "
            "give its class the same name.",
            stacklevel=4,
        )
    elif sources and not is_by_name and known[0] != "LABEL_0":
        warnings.warn(
            f"The classes have numbers for names, which are taken for the base's {theirs}, in that order. If they "
            "mean something else, give them names.",
            stacklevel=4,
        )
