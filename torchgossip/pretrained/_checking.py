"""Opening an export as its user will, and comparing its answers with the run's.

A run stores none of its samples, so they are made up.
"""

import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchgossip.pretrained import _building, _chats
from torchgossip.pretrained._head import Outputs
from torchgossip.pretrained._libraries import LOCAL, loading
from torchgossip.pretrained._pretrained import PretrainedEncoder

_LONGEST = 512  # tokens of a text that is to be cut


def check(encoder: PretrainedEncoder, trained: Any, outputs: Outputs | None, folder: Path, adapter: bool) -> None:
    with loading("the export"), _building.trying(), torch.no_grad():
        model = _opened(encoder, folder, adapter)
        _building.configure(model, use_cache=False)
        if outputs is None:
            found, wanted = _next_tokens(encoder, trained, model, folder)
        else:
            found, wanted = _scores(encoder, trained, model, folder)
    if outputs is not None and outputs.scale:
        found = _standardised(found, wanted, outputs, encoder, trained)
    if outputs is not None and [name for _, name in sorted(model.config.id2label.items())] != outputs.names:
        fault = "names its outputs differently"
    elif not _building.are_alike(found, wanted):
        fault = "gives other outputs"
    else:
        return
    message = f"Once transformers has opened it, the export {fault} than the run."
    remedy = "Export the whole model." if adapter else "Use tg.load_run(RUN).predict, or train another model."
    if not encoder.pretrained.base.is_early:
        raise ValueError(f"{message} It is not kept. {remedy}")
    warnings.warn(f"{message} {remedy}", stacklevel=4)


def _opened(encoder: PretrainedEncoder, folder: Path, adapter: bool) -> Any:
    import transformers
    from peft import PeftModel

    task = "ImageClassification" if encoder.pretrained.takes_images else "SequenceClassification"
    auto = getattr(transformers, "AutoModelForCausalLM" if encoder.continues_texts else f"AutoModelFor{task}")
    if not adapter:
        return auto.from_pretrained(folder, **LOCAL)
    options: dict[str, Any] = {"dtype": torch.float32, "use_safetensors": True}
    if not encoder.continues_texts:
        options |= {"config": transformers.AutoConfig.from_pretrained(folder, **LOCAL), "ignore_mismatched_sizes": True}
    return PeftModel.from_pretrained(auto.from_pretrained(encoder.pretrained.base.folder, **options, **LOCAL), folder)


def _scores(encoder: PretrainedEncoder, trained: Any, model: Any, folder: Path) -> tuple[Tensor, Tensor]:
    """The export gets its samples one by one, as in a pipeline, and the run in batches, as in `predict`."""
    from transformers import AutoImageProcessor, AutoTokenizer

    if encoder.pretrained.takes_images:
        pictures = [_building.noise(), _building.noise().rotate(90, expand=True)]
        processor = AutoImageProcessor.from_pretrained(folder, **LOCAL)
        theirs = [processor(images=picture, return_tensors="pt") for picture in pictures]
        ours = [{"pixel_values": encoder.pretrained._pixels([picture])} for picture in pictures]
    else:
        tokenizer, texts = AutoTokenizer.from_pretrained(folder, **LOCAL), _texts(encoder)
        parts = [text if isinstance(text, tuple) else [text] for text in _chats.as_texts(texts)]
        theirs = [tokenizer(*part, truncation=True, return_tensors="pt") for part in parts]
        ours = list(encoder._batches(texts))
    return torch.cat([model(**each).logits for each in theirs]), torch.cat([trained(**each).logits for each in ours])


def _next_tokens(encoder: PretrainedEncoder, trained: Any, model: Any, folder: Path) -> tuple[Tensor, Tensor]:
    from transformers import AutoTokenizer

    tokenizer, room = AutoTokenizer.from_pretrained(folder, **LOCAL), encoder.pretrained._tokens.limit
    found, wanted = [], []
    for text in _texts(encoder)[:2]:
        if encoder._answers_chats:
            ids = tokenizer.apply_chat_template(text, add_generation_prompt=True, return_dict=True)["input_ids"]
        else:
            ids = tokenizer(text)["input_ids"]
        found.append(model(input_ids=torch.tensor([ids[-room:]])).logits[0, -1])
        wanted.append(trained(input_ids=torch.tensor([encoder._prompt(text)[-room:]])).logits[0, -1])
    return torch.stack(found), torch.stack(wanted)


def _texts(encoder: PretrainedEncoder) -> list[Any]:
    """In the data's form: a short one, a longer one, and where that is cheap one that must be cut."""
    tokens = encoder.pretrained._tokens
    short, long = (tokens.tokenizer.decode(tokens.made_up(count), skip_special_tokens=True) for count in (5, 9))
    texts = [short or "a", long or "a a"]
    if tokens.max_length <= _LONGEST:
        texts.append(" ".join([texts[0], *[texts[1]] * (tokens.max_length // len(tokens.bare(texts[1])) + 1)]))
    if encoder.data.form == "pair":
        return [(text, texts[0]) for text in texts]
    return [[{"role": "user", "content": text}] for text in texts] if encoder.data.form == "chat" else texts


def _standardised(found: Tensor, wanted: Tensor, outputs: Outputs, encoder: PretrainedEncoder, trained: Any) -> Tensor:
    """Back from the table's units, less what float32 cannot hold beside a large mean."""
    last = encoder.pretrained._loaded(len(outputs.names)).last[-1]
    mean, scale = torch.tensor(outputs.mean).double(), torch.tensor(outputs.scale).double()
    if trained.get_submodule(last).bias is None:
        mean = torch.zeros_like(mean)
    gap = (found - mean) / scale - wanted
    rounding = 4 * torch.finfo(found.dtype).eps * mean.abs() / scale
    return wanted + (gap.abs() - rounding).clamp(min=0)
