"""The base as transformers loads it, and the copies of it that are trained and tried."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchgossip.pretrained._files import Base, require_room
from torchgossip.pretrained._libraries import LOCAL, loading, quietly
from torchgossip.support import checks, layout, seeds

_HEAD_STD = 0.02
NOT_CAUSAL = "To classify, name the column of classes in data.target. To model language, choose a causal model."


@dataclass(frozen=True, eq=False)
class Loaded:
    """`model` is never trained.

    Attributes:
        source: the base and the task.
        new: the parameters that the files lack, or hold in another size.
        head: the layers on top.
        last: those of them that have a row for each output.
        had_head: whether the files hold these, in any size.
    """

    model: Any
    source: tuple[Base, str]
    new: list[str]
    head: list[str]
    last: list[str]
    had_head: bool

    def is_in_head(self, parameter: str) -> bool:
        return parameter.rpartition(".")[0] in self.head

    def copy(self, is_whole: bool = False) -> Any:
        """Unless it `is_whole`, it shares all weights but the head's. New ones come from the global generator."""
        own = {
            id(p): nn.Parameter(p.data.clone() if is_whole or self.is_in_head(name) else p.data, False)
            for name, p in self.model.named_parameters()
        }
        model = layout.clone(self.model, own).train()
        for name in self.new:
            parameter = model.get_parameter(name)
            if parameter.ndim > 1:
                nn.init.normal_(parameter, std=_HEAD_STD)
        return model

    def for_a_trial(self) -> Any:
        """In evaluation mode, and with last layers that hide nothing: timm starts some at zero."""
        model = self.copy().eval()
        for name in self.last:
            draw(model.get_submodule(name))
        return model


def draw(layer: Any) -> None:
    nn.init.normal_(layer.weight, std=_HEAD_STD)
    if layer.bias is not None:
        nn.init.zeros_(layer.bias)


@contextmanager
def trying() -> Iterator[None]:
    """A trial has the same outcome at every site, whatever its caller has switched on, and leaves no trace."""
    with quietly(), seeds.seeded(0), torch.inference_mode(False), torch.autocast("cpu", enabled=False):
        yield


def noise() -> Any:
    """A picture for a trial."""
    from PIL import Image

    return Image.fromarray(np.random.default_rng(0).integers(256, size=(45, 60, 3), dtype=np.uint8))


def are_alike(found: Tensor, wanted: Tensor) -> bool:
    """Whether two sets of outputs differ by rounding alone."""
    return found.shape == wanted.shape and bool((found - wanted).abs().max() <= 1e-3 * wanted.abs().max() + 1e-20)


def configure(model: Any, **settings: Any) -> None:
    """A model of several parts reads these from the config of its text part."""
    for config in (model.config, model.config.get_text_config()):
        config.update(settings)


@lru_cache(maxsize=1)
def load(base: Base, task: str, outputs: int | None) -> Loaded:
    """`task` ends the name of one of transformers' `AutoModelFor…` classes."""
    require_room(base)
    options: dict[str, Any] = {"dtype": torch.float32, "use_safetensors": True, "output_loading_info": True}
    if outputs is not None:
        options |= {"num_labels": outputs, "ignore_mismatched_sizes": True, "problem_type": None}
    arguments = base.settings("config.json").get("model_args")  # timm's
    if arguments:
        options["model_args"] = {key: value for key, value in arguments.items() if key != "num_classes"}
    with loading(base.name), trying():
        import transformers

        auto = getattr(transformers, f"AutoModelFor{task}")
        model, report = auto.from_pretrained(base.folder, **options, **LOCAL)
        configure(model.requires_grad_(False), return_dict=True)
        looks_ahead = outputs is None and _looks_ahead(model)
    absent = {*report["missing_keys"], *(name for name, *_ in report["mismatched_keys"])}
    new = [name for name, _ in model.named_parameters() if name in absent]
    on_top = [] if outputs is None else _on_top(model, base.is_early)
    lacking = [name for name in new if name not in on_top and "pooler" not in name]
    if lacking:
        raise ValueError(
            f"{base.name} lacks weights that a {type(model).__name__} needs: {checks.some(lacking, 3)}. "
            + ("Choose another model." if outputs else NOT_CAUSAL)
        )
    if looks_ahead:
        raise ValueError(f"{base.name} sees the tokens that it would have to predict. {NOT_CAUSAL}")
    head = sorted({name.rpartition(".")[0] for name in (*new, *on_top)})
    last = _last_layers(model, on_top, outputs)
    had_head = any(f"{name}.weight" not in report["missing_keys"] for name in last)
    return Loaded(model, (base, task), new, head, last, had_head)


@lru_cache(maxsize=1)
def own_last_layers(base: Base, task: str, outputs: int) -> list[Any]:
    """Of the head in the files, which has that many outputs. The rest of that model is let go."""
    loaded = load.__wrapped__(base, task, outputs)
    return [copy.deepcopy(loaded.model.get_submodule(name)) for name in loaded.last]


def _on_top(model: Any, is_early: bool) -> list[str]:
    """The parameters of the head: all beside the model's body. timm keeps its heads within that."""
    named = dict(model.named_parameters())
    if hasattr(model, "timm_model"):
        heads = model.timm_model.get_classifier()
        own = {id(p) for head in (heads if isinstance(heads, tuple) else [heads]) for p in head.parameters()}
        return [name for name in named if id(named[name]) in own]
    body = model.base_model_prefix
    if model.base_model is model and not is_early:  # it has taken one tower of a larger model, under another name
        sizes = {name: sum(p.numel() for p in part.parameters()) for name, part in model.named_children()}
        body = max(sizes, key=sizes.__getitem__)
    return [name for name in named if not name.startswith(f"{body}.")]


def _last_layers(model: Any, on_top: list[str], outputs: int | None) -> list[str]:
    """A distilled model has two. A square one before the last is a hidden layer that happens to be as wide."""
    shapes = {name.removesuffix(".weight"): model.get_parameter(name).shape for name in on_top if "weight" in name}
    fitting = [name for name, shape in shapes.items() if len(shape) > 1 and shape[0] == outputs]
    return [name for name in fitting if name == fitting[-1] or shapes[name][1] != outputs]


@torch.no_grad()
def _looks_ahead(model: Any) -> bool:
    """transformers lets BERT pose as a causal model, which then learns to copy."""
    first, second = model(input_ids=torch.tensor([[3, 4], [3, 5]], device="cpu"), use_cache=False).logits[:, 0]
    return bool((first - second).abs().max() > 1e-5 * first.abs().max())
