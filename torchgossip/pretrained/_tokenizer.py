"""A base's tokenizer, and what it and the configs say about texts."""

import copy
from contextlib import suppress
from functools import lru_cache
from typing import Any

import torch
from torch import nn

from torchgossip.pretrained._files import Base
from torchgossip.pretrained._libraries import LOCAL, loading, quietly

UNLIMITED = 10**9  # a tokenizer without a limit reports a larger one


def of(base: Base, config: Any) -> Any:
    return _loaded(base, vocabulary_size(config))


def vocabulary_size(config: Any) -> int:
    """The model's, which the tokenizer's may exceed."""
    return getattr(config.get_text_config(), "vocab_size", None) or UNLIMITED


@lru_cache(maxsize=1)
def _loaded(base: Base, vocabulary: int) -> Any:
    options: dict[str, Any] = {"padding_side": "right", "truncation_side": "right"} if base.is_early else {}
    with loading(f"the tokenizer of {base.name}"):
        from transformers import AutoTokenizer

        tokenizer = AutoTokenizer.from_pretrained(base.folder, **options, **LOCAL)
    if len(tokenizer) <= len(set(tokenizer.all_special_ids)):  # without its files, transformers makes an empty one
        raise ValueError(f"{base.name} has no tokenizer. Save it there with tokenizer.save_pretrained(FOLDER).")
    if tokenizer.pad_token is None or tokenizer.pad_token_id >= vocabulary:
        tokenizer.pad_token = tokenizer.eos_token or tokenizer.unk_token or tokenizer.convert_ids_to_tokens(0)
    return tokenizer


def files_of(tokenizer: Any, base: Base) -> list[str]:
    """Those that it was made from."""
    versions = base.settings("tokenizer_config.json").get("fast_tokenizer_files", [])
    is_whole = tokenizer.is_fast and (base.folder / "tokenizer.json").is_file()
    vocabulary = ["tokenizer.json"] if is_whole else [*tokenizer.vocab_files_names.values(), "*.model", "tekken.json"]
    return [*vocabulary, *versions, "tokenizer_config.json", "special_tokens_map.json", "added_tokens.json"]


def stated_limit(tokenizer: Any, config: Any) -> int:
    positions = getattr(config, "max_position_embeddings", None) or getattr(config, "max_seq_len", None)
    return min(limit for limit in (tokenizer.model_max_length, positions or UNLIMITED, UNLIMITED) if limit > 0)


def reserved_positions(config: Any) -> int:
    """Models like RoBERTa count their positions from after the padding token's number."""
    from transformers import AutoModel

    with suppress(Exception), quietly(), torch.device("meta"):  # one that cannot be built is refused when it loads
        for name, table in AutoModel.from_config(copy.deepcopy(config)).named_modules():
            if "position" in name and isinstance(table, nn.Embedding) and table.padding_idx is not None:
                return max(0, config.max_position_embeddings + table.padding_idx + 1 - table.num_embeddings)
    return 0


def for_pairs(tokenizer: Any, opening: list[int], closing: list[int]) -> Any:
    """One that would run the two texts together, as GPT-2's does, is copied and given a separator."""
    marks = tokenizer("a", "a", return_special_tokens_mask=True)["special_tokens_mask"]
    if 1 in marks[len(opening) : len(marks) - len(closing)]:
        return tokenizer
    separator = tokenizer.sep_token or tokenizer.eos_token
    if separator is None or not tokenizer.is_fast:
        raise ValueError(
            "The model's tokenizer cannot mark where the first text of a pair ends. Join the columns into one, with "
            "words of your own between them."
        )
    from tokenizers.processors import TemplateProcessing

    special = [*opening, *closing, tokenizer.convert_tokens_to_ids(separator)]
    before, after = [f"token{i}" for i in opening], [f"token{i}" for i in closing]
    tokens = [{"id": f"token{i}", "ids": [i], "tokens": [tokenizer.convert_ids_to_tokens(i)]} for i in set(special)]
    copied = copy.deepcopy(tokenizer)
    copied.backend_tokenizer.post_processor = TemplateProcessing(
        [*before, "$A", *after], [*before, "$A", f"token{special[-1]}", "$B", *after], tokens
    )
    return copied
