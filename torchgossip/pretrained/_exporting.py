"""A fine-tuned model as a folder that transformers opens by itself."""

import copy
import warnings
from pathlib import Path
from typing import Any

import torch
from torch import nn

from torchgossip.pretrained import _building
from torchgossip.pretrained._libraries import quietly
from torchgossip.pretrained._pretrained import PretrainedEncoder
from torchgossip.support import checks, layout


def export(encoder: PretrainedEncoder, trained: Any, folder: Path, adapter: bool) -> None:
    """`trained` is a model of `encoder.pretrained`. With `adapter`, the base's own weights are left out."""
    pretrained, base = encoder.pretrained, encoder.pretrained.base
    outputs, rank = None if encoder.continues_texts else trained.config.num_labels, pretrained.sizes["lora"]
    if adapter and rank is None:
        raise ValueError("This run trained all weights, so it has no adapter. Export the whole model.")
    loaded = pretrained._loaded(outputs)
    model: Any = layout.clone(loaded.model)
    weights = trained.state_dict()
    model.load_state_dict({key.replace(".base_layer.", "."): w for key, w in weights.items() if ".lora_" not in key})
    if pretrained.takes_images:
        model.config.update(pretrained._pixels.settings)
    else:
        model.config.pad_token_id = trained.config.pad_token_id
    if outputs is not None:
        _name_outputs(model, encoder.data.state_dict(), outputs)
    with quietly():
        if rank is not None:
            from peft import get_peft_model

            task: dict[str, Any] = {"task_type": "CAUSAL_LM"} if outputs is None else {"modules_to_save": loaded.head}
            config = _building.lora_config(model, rank, loaded.head, **task)
            model = get_peft_model(model, config, revision=base.revision)
            config.base_model_name_or_path = base.name
            for name, weight in weights.items():
                if ".lora_" in name:
                    model.base_model.model.get_parameter(name).data.copy_(weight)
        if adapter:
            model.save_pretrained(folder, save_embedding_layers=False)
            if outputs is not None:  # peft's own files do not hold the classes
                model.config.save_pretrained(folder)
        else:
            (model if rank is None else model.merge_and_unload()).save_pretrained(folder)
        _preprocessor(encoder).save_pretrained(folder)


def _preprocessor(encoder: PretrainedEncoder) -> Any:
    if encoder.pretrained.takes_images:
        return encoder.pretrained._pixels.processor
    tokens = encoder.pretrained._tokens
    tokenizer = copy.deepcopy(tokens.tokenizer)
    tokenizer.model_max_length = tokens.limit if encoder.continues_texts else tokens.max_length
    return tokenizer


def _name_outputs(model: Any, data: dict[str, Any], outputs: int) -> None:
    """Tell a pipeline what each output is, and whether it takes a softmax, a sigmoid or neither."""
    meaning = data.get("target") or data["answers"]
    classes, columns = meaning["classes"] or [], meaning.get("names", [])
    is_quantity = bool(meaning.get("scale")) or meaning.get("kind") == "regression"
    has_one_class = (bool(classes) or meaning.get("kind") in ("multi_class", "one_hot")) and outputs > 1
    names = (classes[-1:] if outputs == 1 else classes) if classes and meaning.get("kind") != "multi_label" else columns
    names = [*map(str, names), *map(str, range(len(names), outputs))]
    problem = "single_label" if has_one_class and meaning.get("kind") != "multi_label" else "multi_label"
    model.config.id2label, model.config.label2id = dict(enumerate(names)), {name: i for i, name in enumerate(names)}
    model.config.problem_type = "regression" if is_quantity else f"{problem}_classification"
    if meaning.get("scale"):
        _into_units(model, torch.tensor(meaning["mean"]), torch.tensor(meaning["scale"]))


@torch.no_grad()
def _into_units(model: nn.Module, mean: torch.Tensor, scale: torch.Tensor) -> None:
    """The targets were standardised. The last layer undoes that, so that the model answers in the table's units."""
    last = [module for module in model.modules() if isinstance(module, nn.Linear)][-1]
    if last.bias is None:
        shifts = checks.some(f"{shift:.7g}" for shift in mean.tolist())
        warnings.warn(f"This model's head has no bias. Add {shifts} to the exported model's answers.", stacklevel=1)
    else:
        last.bias.mul_(scale).add_(mean)
    last.weight.mul_(scale[:, None])
