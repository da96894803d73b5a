"""The model that is trained: a base, a head for the task, and LoRA's adapters."""

import json
import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import torch
from torch import nn

from torchgossip.pretrained._files import Base, require_room
from torchgossip.pretrained._libraries import LOCAL, loading
from torchgossip.support import checks, layout, seeds

_HEAD_STD = 0.02
_QUERY_OR_VALUE = re.compile(r"(q|v|query|value|W?qkv|query_key_value)(_lin|_proj)?|c_attn")
NOT_CAUSAL = "To classify, name the column of classes in data.target. To model language, choose a causal model."


@dataclass(frozen=True)
class Loaded:
    """`model` is never trained. `new` names the parameters that the files lack, and `head` the layers on top."""

    model: Any
    new: list[str]
    head: list[str]


def build(loaded: Loaded, rank: int | None) -> Any:
    """All models of one base share its frozen weights. What is new is drawn from the global generator."""
    parameters = dict(loaded.model.named_parameters())
    trained = [name for name in parameters if rank is None or name.rpartition(".")[0] in loaded.head]
    own = {id(p): nn.Parameter(p.data.clone() if name in trained else p.data, False) for name, p in parameters.items()}
    model = layout.clone(loaded.model, own).train()
    for name in loaded.new:
        if (parameter := model.get_parameter(name)).ndim > 1:
            nn.init.normal_(parameter, std=_HEAD_STD)
    kept = [model.get_parameter(name) for name in trained]
    if rank is not None:
        with loading("LoRA into this model"):
            from peft import inject_adapter_in_model

            inject_adapter_in_model(lora_config(model, rank, loaded.head), model)
        for module in model.modules():
            if isinstance(module, nn.modules.batchnorm._BatchNorm):  # its statistics belong to the frozen base
                module.eval()
    for parameter in kept:
        parameter.requires_grad_()
    return model


def lora_config(model: Any, rank: int, head: list[str], **more: Any) -> Any:
    """On attention's queries and values, or else on the linear layers or the convolutions below the head.

    peft's own table of layers is not used, since a stored run could no longer open once its architecture joined it.
    """
    from peft import LoraConfig

    below = {name: module for name, module in model.named_modules() if name not in head}
    below = {name: module for name, module in below.items() if module is not model.get_output_embeddings()}
    linear = [name for name, module in below.items() if isinstance(module, nn.Linear) or _is_transposed(module)]
    convolutions = [name for name, module in below.items() if isinstance(module, nn.Conv2d) and module.groups == 1]
    attention = [name for name in linear if _QUERY_OR_VALUE.fullmatch(name.rpartition(".")[2])]
    targets = attention or max(linear, convolutions, key=len)
    transposed = any(_is_transposed(below[name]) for name in targets)
    return LoraConfig(r=rank, lora_alpha=rank, target_modules=targets, fan_in_fan_out=transposed, **more)


def _is_transposed(module: nn.Module) -> bool:
    return type(module).__name__ == "Conv1D"  # GPT-2's linear layer


@lru_cache(maxsize=1)
def load(base: Base, task: str, outputs: int | None) -> Loaded:
    """`task` ends the name of one of transformers' `AutoModelFor…` classes."""
    require_room(base)
    sizes: dict[str, Any] = {} if outputs is None else {"num_labels": outputs, "ignore_mismatched_sizes": True}
    with loading(base.name), seeds.seeded(0):
        import transformers

        if arguments := json.loads((base.folder / "config.json").read_bytes()).get("model_args"):  # timm's
            sizes["model_args"] = {key: value for key, value in arguments.items() if key != "num_classes"}
        model, report = getattr(transformers, f"AutoModelFor{task}").from_pretrained(
            base.folder, dtype=torch.float32, use_safetensors=True, output_loading_info=True, **sizes, **LOCAL
        )
    model.requires_grad_(False)
    absent = {*report["missing_keys"], *(name for name, *_ in report["mismatched_keys"])}
    new = [name for name, _ in model.named_parameters() if name in absent]
    on_top = [] if outputs is None else _on_top(model)
    if lacking := [name for name in new if name not in on_top and "pooler" not in name]:
        raise ValueError(
            f"{base.name} lacks weights that a {type(model).__name__} needs: {checks.some(lacking, 3)}. "
            + ("Choose another model." if outputs else NOT_CAUSAL)
        )
    if outputs is None and _looks_ahead(model):
        raise ValueError(f"{base.name} sees the tokens that it would have to predict. {NOT_CAUSAL}")
    return Loaded(model, new, sorted({name.rpartition(".")[0] for name in (*new, *on_top)}))


def _on_top(model: Any) -> list[str]:
    """The parameters of the head. timm keeps it within the model."""
    if hasattr(model, "timm_model"):
        own = {id(parameter) for parameter in model.timm_model.get_classifier().parameters()}
        return [name for name, parameter in model.named_parameters() if id(parameter) in own]
    return [name for name, _ in model.named_parameters() if not name.startswith(f"{model.base_model_prefix}.")]


@torch.no_grad()
def _looks_ahead(model: Any) -> bool:
    """transformers lets BERT pose as a causal model, which then learns to copy."""
    first, second = model(input_ids=torch.tensor([[3, 4], [3, 5]], device="cpu")).logits[:, 0]
    return bool((first - second).abs().max() > 1e-5 * first.abs().max())
