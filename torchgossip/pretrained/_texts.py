"""Texts and pairs of texts as a model's own tokens, and those as batches."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset, default_collate

from torchgossip.data.preparation import PADDING
from torchgossip.pretrained import _tokenizer
from torchgossip.pretrained._building import are_alike
from torchgossip.pretrained._files import Base

TOGETHER = 4096  # texts in one call of the tokenizer


class Tokens:
    """Turns texts into rows of tokens and, as a `collate_fn`, samples into a batch as long as its longest row.

    A row is `[tokens]`, or `[tokens, 2]` with a mark beside each: its type for a classifier, or for a language model
    whether it is to be predicted.

    Attributes:
        opening, closing: the special tokens that the tokenizer puts around a text.
        side: on which a classifier's batches are padded. None if padding on either changes its outputs.
    """

    def __init__(self, base: Base, config: Any, max_length: int | None) -> None:
        self.base, self.config = base, config.get_text_config()
        self.vocabulary = _tokenizer.vocabulary_size(config)
        self.tokenizer = tokenizer = _tokenizer.of(base, config)
        self.limit = stated = _tokenizer.stated_limit(tokenizer, self.config)
        if stated == getattr(self.config, "max_position_embeddings", None):
            self.limit -= _tokenizer.reserved_positions(self.config)
        least, most = tokenizer.num_special_tokens_to_add() + 2, stated if base.is_early else self.limit
        if max_length is not None and not least <= max_length <= most:
            raise ValueError(f"{base.name} takes {least} to {most:,} tokens. Set model.max_length in that range.")
        self.max_length: int = min(max_length or self.limit, self.limit)
        word, whole = self.bare("a"), tokenizer("a")["input_ids"]
        start = next(i for i in range(len(whole) + 1) if whole[i : i + len(word)] == word)
        self.opening: list[int] = whole[:start]
        self.closing: list[int] = whole[start + len(word) :]
        self.side: str | None = tokenizer.padding_side
        gives_types = "token_type_ids" in tokenizer.model_input_names
        self.has_types = gives_types and not base.is_early and getattr(self.config, "type_vocab_size", None) != 1

    def of(self, texts: Sequence[Any], ended: bool = False) -> tuple[list[np.ndarray], int]:
        """Each text's or pair's row, and how many were cut. With `ended`, a language model learns where one stops."""
        rows, cut, eos = [], 0, self.tokenizer.eos_token_id
        for start in range(0, len(texts), TOGETHER):
            some = list(texts[start : start + TOGETHER])
            are_pairs = isinstance(some[0], tuple)
            tokenizer = self.pair_tokenizer if are_pairs else self.tokenizer
            found = tokenizer(*(map(list, zip(*some, strict=True)) if are_pairs else [some]), verbose=False)
            for i, ids in enumerate(found["input_ids"]):
                cut += len(ids) > self.max_length
                types = found["token_type_ids"][i] if self.has_types and not ended else []
                if ended and eos is not None and ids[-1:] != [eos]:
                    ids = [*ids, eos]
                if are_pairs and len(ids) > self.max_length:  # the longer of the two loses first
                    shorter = tokenizer([some[i][0]], [some[i][1]], truncation=True, max_length=self.max_length)
                    ids, types = shorter["input_ids"][0], types and shorter["token_type_ids"][0]
                row = np.array([ids, types] if any(types) else ids or [tokenizer.pad_token_id], np.int32).T
                rows.append(self._cut(row, tokenizer.truncation_side))
        return rows, cut

    @cached_property
    def pair_tokenizer(self) -> Any:
        tokenizer = _tokenizer.for_pairs(self.tokenizer, self.opening, self.closing)
        least = tokenizer.num_special_tokens_to_add(pair=True) + 2
        if self.max_length < least:
            raise ValueError(f"A pair of texts needs {least} tokens or more. Raise model.max_length.")
        return tokenizer

    def __call__(self, samples: list[Any]) -> dict[str, Tensor]:
        """A sample is `(row, target)`, or a row alone, whose tokens are then its labels."""
        if isinstance(samples[0], tuple):
            return self.padded([row for row, _ in samples]) | {"labels": default_collate([y for _, y in samples])}
        inputs = self.unlabelled(samples)
        learnt = _stacked([marks_of(row, 1) for row in samples], 0, "right")
        return inputs | {"labels": inputs["input_ids"].where(learnt > 0, PADDING)}

    def padded(self, rows: Sequence[Any]) -> dict[str, Tensor]:
        """A classifier's inputs."""
        side = self.side or self.tokenizer.padding_side
        types = {"token_type_ids": _stacked([marks_of(row, 0) for row in rows], 0, side)} if self.has_types else {}
        return self.unlabelled(rows, side) | types

    def unlabelled(self, rows: Sequence[Any], side: str = "right") -> dict[str, Tensor]:
        """A language model's inputs. On the right, padding cannot reach any token before it."""
        ids = _stacked([ids_of(row) for row in rows], self.tokenizer.pad_token_id, side)
        return {"input_ids": ids, "attention_mask": _stacked([np.ones(len(row), np.int8) for row in rows], 0, side)}

    @torch.no_grad()
    def find_side(self, classifier: Any) -> None:
        """The tokenizer's own comes first. But its setting may be meant for generating, and not for this head."""
        short, long = self.made_up(5), self.made_up(9)
        alone, own = classifier(**self.padded([short])).logits, self.tokenizer.padding_side
        for side in (own, "left" if own == "right" else "right"):
            self.side = side
            if are_alike(classifier(**self.padded([short, long])).logits[:1], alone):
                return
        self.side = None

    def made_up(self, count: int) -> np.ndarray:
        """The row of a text of so many ordinary tokens, which differ."""
        special, size = set(self.tokenizer.all_special_ids), min(len(self.tokenizer), self.vocabulary)
        ordinary = [token for token in range(size // 8, size)[:1000] if token not in special]
        ids = [*self.opening, *np.resize(ordinary, count), *self.closing]
        return self._cut(np.array(ids, np.int32), "right", self.limit)

    def with_word(self, inputs: dict[str, Tensor], word: str, rows: slice = slice(None)) -> dict[str, Tensor]:
        """A copy of a batch's inputs, in which the texts of these rows start with the word.

        If the tokenizer does not know it, the vocabulary's last ordinary token, which is a rare one, stands in.
        """
        tokens, special = self.bare(word), self.tokenizer.all_special_ids
        if not tokens or self.tokenizer.unk_token_id in tokens:
            tokens = [next(token for token in reversed(range(self.tokenizer.vocab_size)) if token not in special)]
        ids, added = inputs["input_ids"], [[token, 0] for token in tokens]
        marked = torch.stack([ids, inputs.get("token_type_ids", torch.zeros_like(ids))], -1).cpu().numpy()
        texts = [text[mask > 0] for text, mask in zip(marked, inputs["attention_mask"].cpu().numpy(), strict=True)]
        texts[rows] = [self._cut(np.insert(text, len(self.opening), added, 0), "right") for text in texts[rows]]
        return {key: value.to(ids.device) for key, value in self.padded(texts).items()}

    def bare(self, text: str) -> list[int]:
        return self.tokenizer(text, add_special_tokens=False, verbose=False)["input_ids"]

    def _cut(self, row: np.ndarray, side: str, length: int | None = None) -> np.ndarray:
        """It keeps the special tokens at both ends."""
        excess = len(row) - (length or self.max_length)
        if excess <= 0:
            return row
        start = len(self.opening) if side == "left" else len(row) - len(self.closing) - excess
        return np.delete(row, slice(start, start + excess), 0)


def ids_of(row: Any) -> Any:
    return row[:, 0] if np.ndim(row) == 2 else row


def marks_of(row: Any, otherwise: int) -> np.ndarray:
    return row[:, 1] if np.ndim(row) == 2 else np.full(len(row), otherwise)


def _stacked(rows: Sequence[Any], padding: int, side: str) -> Tensor:
    lengths = np.array([len(row) for row in rows])
    mask = np.arange(max(2, lengths.max())) < lengths[:, None]
    stacked = np.full(mask.shape, padding, np.int64)
    stacked[mask if side == "right" else mask[:, ::-1]] = np.concatenate(rows)
    return torch.from_numpy(stacked)


class Tokenized(Dataset[Any]):
    def __init__(self, tokens: list[np.ndarray], targets: Tensor | None) -> None:
        self.tokens, self.targets = tokens, targets

    def __len__(self) -> int:
        return len(self.tokens)

    def __getitem__(self, index: int) -> Any:
        return self.tokens[index] if self.targets is None else (self.tokens[index], self.targets[index])
