"""Texts as a model's own tokens."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset, default_collate

from torchgossip.data.preparation import PADDING
from torchgossip.pretrained._files import Base
from torchgossip.pretrained._libraries import LOCAL, loading

_TOGETHER = 4096
_UNLIMITED = 10**9  # a tokenizer without a limit reports a larger one


class Tokens:
    """Turns texts into tokens and, as a `collate_fn`, samples into a batch that is as long as its longest text."""

    def __init__(self, base: Base, config: Any, max_length: int | None) -> None:
        self.tokenizer = tokenizer = _tokenizer(base)
        limits = [tokenizer.model_max_length, getattr(config, "max_position_embeddings", None) or _UNLIMITED]
        self.limit = limit = min(limit for limit in limits if limit > 0)
        least = tokenizer.num_special_tokens_to_add() + 2
        if max_length is not None and not least <= max_length <= limit:
            raise ValueError(f"{base.name} takes {least} to {limit:,} tokens. Set model.max_length in that range.")
        self.max_length: int = max_length or min(limit, _UNLIMITED)
        word, whole = self._bare("a"), tokenizer("a")["input_ids"]
        self._start = next(i for i in range(len(whole)) if whole[i : i + len(word)] == word)
        self._end = len(whole) - len(word) - self._start  # how many special tokens close a text

    def of(self, texts: Sequence[str], ended: bool = False) -> tuple[list[np.ndarray], int]:
        """Each text's tokens, and how many texts were cut. With `ended`, a language model learns where one stops."""
        rows, cut, eos = [], 0, self.tokenizer.eos_token_id
        for start in range(0, len(texts), _TOGETHER):
            for ids in self.tokenizer(list(texts[start : start + _TOGETHER]), verbose=False)["input_ids"]:
                cut += len(ids) > self.max_length
                ids = [*ids, eos] if ended and eos is not None and ids[-1:] != [eos] else ids
                rows.append(np.array(self._cut(ids) or [self.tokenizer.pad_token_id], np.int32))
        return rows, cut

    def __call__(self, samples: list[Any]) -> dict[str, Tensor]:
        """A sample is `(tokens, target)`, or tokens alone, which are then their own labels."""
        if isinstance(samples[0], tuple):
            return self.padded([ids for ids, _ in samples]) | {"labels": default_collate([y for _, y in samples])}
        inputs = self.padded(samples)
        return inputs | {"labels": inputs["input_ids"].where(inputs["attention_mask"] > 0, PADDING)}

    def padded(self, rows: Sequence[Any]) -> dict[str, Tensor]:
        lengths = np.array([len(row) for row in rows])
        mask = np.arange(max(2, lengths.max())) < lengths[:, None]
        ids = np.full(mask.shape, self.tokenizer.pad_token_id, np.int64)
        ids[mask] = np.concatenate(rows)
        return {"input_ids": torch.from_numpy(ids), "attention_mask": torch.from_numpy(mask.astype(np.int64))}

    def with_word(self, inputs: dict[str, Tensor], word: str, rows: slice = slice(None)) -> dict[str, Tensor]:
        """A copy of a batch's inputs, in which the texts of these rows start with the word.

        If the tokenizer does not know it, the vocabulary's last ordinary token, which is a rare one, stands in.
        """
        tokens, special = self._bare(word), self.tokenizer.all_special_ids
        if not tokens or self.tokenizer.unk_token_id in tokens:
            tokens = [next(token for token in reversed(range(self.tokenizer.vocab_size)) if token not in special)]
        ids, lengths = inputs["input_ids"], inputs["attention_mask"].sum(1).tolist()
        texts = [text[:length] for text, length in zip(ids.tolist(), lengths, strict=True)]
        texts[rows] = [self._cut(text[: self._start] + tokens + text[self._start :]) for text in texts[rows]]
        return {key: value.to(ids.device) for key, value in self.padded(texts).items()}

    def continuation(self, model: Any, text: str, most: int) -> str:
        """Greedy. Of a text that would leave too little room for it, the start is left out."""
        ids = self.tokenizer(text, verbose=False)["input_ids"] or [self.tokenizer.pad_token_id]
        prompt = torch.tensor([ids[-max(self.limit - most, self.limit // 2) :]], device=model.device)
        whole = model.generate(
            prompt,
            attention_mask=torch.ones_like(prompt),
            max_new_tokens=min(most, self.limit - prompt.shape[1]),
            do_sample=False,
            use_cache=True,
            pad_token_id=self.tokenizer.pad_token_id,
        )
        return self.tokenizer.decode(whole[0, prompt.shape[1] :], skip_special_tokens=True)

    def _bare(self, text: str) -> list[int]:
        return self.tokenizer(text, add_special_tokens=False)["input_ids"]

    def _cut(self, ids: list[int]) -> list[int]:
        return ids if len(ids) <= self.max_length else ids[: self.max_length - self._end] + ids[len(ids) - self._end :]


class Tokenized(Dataset[Any]):
    def __init__(self, tokens: list[np.ndarray], targets: Tensor | None) -> None:
        self.tokens, self.targets = tokens, targets

    def __len__(self) -> int:
        return len(self.tokens)

    def __getitem__(self, index: int) -> Any:
        return self.tokens[index] if self.targets is None else (self.tokens[index], self.targets[index])


@lru_cache(maxsize=1)
def _tokenizer(base: Base) -> Any:
    with loading(f"the tokenizer of {base.name}"):
        from transformers import AutoTokenizer

        tokenizer = AutoTokenizer.from_pretrained(base.folder, padding_side="right", truncation_side="right", **LOCAL)
    if len(tokenizer) <= len(set(tokenizer.all_special_ids)):  # without its files, transformers makes an empty one
        raise ValueError(f"{base.name} has no tokenizer. Save it there with tokenizer.save_pretrained(FOLDER).")
    if tokenizer.pad_token is None:
        tokenizer.pad_token = tokenizer.eos_token or tokenizer.unk_token or tokenizer.convert_ids_to_tokens(0)
    return tokenizer
