"""A language model's greedy continuation, alike in the run and in its export."""

from typing import Any

import torch

from torchgossip.pretrained._libraries import quietly
from torchgossip.pretrained._texts import Tokens

_CONTINUED, _ANSWERED = 32, 256  # tokens


def stops_of(tokens: Tokens, learnt: int | None) -> list[int]:
    """The token that training ends a text with, and those that the base's own configs stop at."""
    stated = tokens.base.settings("generation_config.json").get("eos_token_id")
    if stated is None:
        stated = getattr(tokens.config, "eos_token_id", None)
    stops = [learnt, tokens.tokenizer.eos_token_id, *(stated if isinstance(stated, list) else [stated])]
    return [*dict.fromkeys(stop for stop in stops if stop is not None)]


def make_greedy(model: Any, tokens: Tokens, stops: list[int] | None) -> None:
    """The base's penalties and sampling are dropped, but for a run of edition 1 or 2, which has no `stops`."""
    from transformers import GenerationConfig

    if stops is not None:
        special = {"bos_token_id": tokens.tokenizer.bos_token_id, "pad_token_id": tokens.tokenizer.pad_token_id}
        model.generation_config = GenerationConfig(do_sample=False, eos_token_id=stops or None, **special)
        vars(model.config).pop("task_specific_params", None)  # with which a pipeline would sample all the same


def usual_length(tokens: Tokens, prompt: int, is_answer: bool) -> int:
    """The most that is written after a prompt of so many tokens, unless the user says otherwise."""
    if not is_answer:
        return _CONTINUED
    return min(_ANSWERED, max(tokens.limit - prompt, tokens.limit // 4, 1))


def continuation(model: Any, tokens: Tokens, ids: list[int], most: int) -> str:
    """Of a prompt that would leave too little room for it, the start is left out."""
    tokenizer, limit = tokens.tokenizer, tokens.limit
    prompt = torch.tensor([ids[-max(limit - most, limit // 2) :] or [tokenizer.pad_token_id]], device=model.device)
    with quietly():
        whole = model.generate(
            prompt,
            attention_mask=torch.ones_like(prompt),
            max_new_tokens=min(most, limit - prompt.shape[1]),
            do_sample=False,
            use_cache=True,
            pad_token_id=tokenizer.pad_token_id,
        )
    return tokenizer.decode(whole[0, prompt.shape[1] :], skip_special_tokens=True)
