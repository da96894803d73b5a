"""A fine-tuned model as a folder that transformers opens by itself."""

import copy
import warnings
from pathlib import Path
from typing import Any

from torchgossip.pretrained import _building, _checking, _writing
from torchgossip.pretrained._head import Outputs
from torchgossip.pretrained._libraries import quietly
from torchgossip.pretrained._pretrained import PretrainedEncoder
from torchgossip.support import checks, layout


def export(encoder: PretrainedEncoder, trained: Any, folder: Path, adapter: bool) -> None:
    """`trained` is a model of `encoder.pretrained`. With `adapter`, the base's own weights are left out."""
    adapters = encoder.pretrained._adapters
    if adapter and adapters is None:
        raise ValueError("This run trained all weights, so it has no adapter. Export the whole model.")
    if adapter and adapters is not None and adapters.in_weights:
        raise ValueError("peft cannot put adapters on this model's layers, so it could load none. Export it whole.")
    outputs = None if encoder.continues_texts else Outputs.of(encoder.data, trained.config.num_labels)
    _write(encoder, trained, outputs, folder, adapter)
    _checking.check(encoder, trained, outputs, folder, adapter)


def _write(encoder: PretrainedEncoder, trained: Any, outputs: Outputs | None, folder: Path, adapter: bool) -> None:
    pretrained, adapters = encoder.pretrained, encoder.pretrained._adapters
    loaded = pretrained._loaded(None if outputs is None else len(outputs.names))
    model: Any = layout.clone(loaded.model)
    weights = trained.state_dict()
    own = {key.replace(".base_layer.", "."): value for key, value in weights.items()}
    if adapters is not None and not adapter:
        own |= adapters.merged(trained)
    model.load_state_dict({key: own[key] for key in model.state_dict()})
    if pretrained.takes_images:
        model.config.update(pretrained._pixels.settings)
    else:
        _building.configure(model, pad_token_id=pretrained._tokens.tokenizer.pad_token_id)
    if outputs is None:
        _writing.make_greedy(model, pretrained._tokens, encoder.stops)
    else:
        outputs.name_in(model.config)
    if outputs is not None and outputs.scale:
        _into_units(model, loaded.last, outputs)
    with quietly():
        if adapter:
            _write_adapter(encoder, model, weights, loaded.head, folder)
        else:
            model.save_pretrained(folder)
        _preprocessor(encoder).save_pretrained(folder)


def _write_adapter(
    encoder: PretrainedEncoder, model: Any, weights: dict[str, Any], head: list[str], folder: Path
) -> None:
    from peft import get_peft_model

    base, adapters = encoder.pretrained.base, encoder.pretrained._adapters
    assert adapters is not None
    task: dict[str, Any] = {"task_type": "CAUSAL_LM"} if encoder.continues_texts else {"modules_to_save": head}
    config = adapters.config(model, **task)
    adapted = get_peft_model(model, config, revision=base.revision)
    config.base_model_name_or_path = base.name
    for name, weight in weights.items():
        if ".lora_" in name:
            model.get_parameter(name).data.copy_(weight)
    adapted.save_pretrained(str(folder), save_embedding_layers=False)
    # peft's own files hold neither the classes, nor where an answer ends.
    (model.generation_config if encoder.continues_texts else model.config).save_pretrained(folder)


def _preprocessor(encoder: PretrainedEncoder) -> Any:
    if encoder.pretrained.takes_images:
        return encoder.pretrained._pixels.processor
    tokens = encoder.pretrained._tokens
    tokenizer = copy.deepcopy(tokens.pair_tokenizer if encoder.data.form == "pair" else tokens.tokenizer)
    tokenizer.model_max_length = tokens.limit if encoder.continues_texts else tokens.max_length
    if encoder._answers_chats:
        tokenizer.chat_template = encoder.pretrained._chats.template or tokenizer.chat_template
    if not encoder.continues_texts:
        tokenizer.padding_side = tokenizer.init_kwargs["padding_side"] = tokens.side or tokenizer.padding_side
    if not tokens.has_types or encoder.continues_texts:
        names = [name for name in tokenizer.model_input_names if name != "token_type_ids"]
        tokenizer.model_input_names = tokenizer.init_kwargs["model_input_names"] = names
    return tokenizer


def _into_units(model: Any, last: list[str], outputs: Outputs) -> None:
    for layer in map(model.get_submodule, last):
        outputs.into_units(layer)
    if model.get_submodule(last[-1]).bias is None:
        shifts = checks.some(f"{shift:.7g}" for shift in outputs.mean)
        warnings.warn(f"This model's head has no bias. Add {shifts} to the exported model's answers.", stacklevel=1)
