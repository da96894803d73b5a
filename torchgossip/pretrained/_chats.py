"""Chats as tokens, of which only the assistant's are learnt."""

import json
import os
from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from torchgossip.pretrained._texts import TOGETHER, Tokens

Chat = list[dict[str, Any]]

_MARK = "\ue000answer\ue000"  # in place of an answer, to see where a template puts it
# A lone prompt stays as it is, so that the exported model can be given it as plain text.
_PLAIN_TEMPLATE = (
    "{{ OPENING }}{% for message in messages %}{{ message['content'] }}"
    "{% if message['role'] == 'assistant' %}{{ eos_token }}"
    "{% elif not loop.last and loop.nextitem['role'] != 'assistant' %}{{ '\\n' }}{% endif %}{% endfor %}"
)


def as_texts(inputs: Sequence[Any]) -> list[Any]:
    """For a classifier, to which a chat is a text with a line for each turn."""
    return [
        "\n".join(f"{turn['role']}: {turn['content']}" for turn in each) if isinstance(each, list) else each
        for each in inputs
    ]


def _shared(first: str, second: str) -> int:
    """How many characters they start alike with."""
    return len(os.path.commonprefix([first, second]))  # noqa: RUF071


class Chats:
    """`template` is ours where the tokenizer has none, and otherwise None."""

    def __init__(self, tokens: Tokens) -> None:
        self._tokens, self._tokenizer = tokens, tokens.tokenizer
        opening = json.dumps("".join(self._tokenizer.convert_ids_to_tokens(tokens.opening)), ensure_ascii=False)
        self.template = None if self._tokenizer.chat_template else _PLAIN_TEMPLATE.replace("OPENING", opening)

    def of(self, chats: Sequence[Chat], last_only: bool) -> tuple[list[np.ndarray], int]:
        """The row of each chat, and how many were cut."""
        rows = []
        for start in range(0, len(chats), TOGETHER // 8):
            parted = [self._beginnings(chat, last_only) for chat in chats[start : start + TOGETHER // 8]]
            texts = [text for beginnings in parted for text in beginnings]
            found = iter(self._tokenizer(texts, add_special_tokens=False, verbose=False)["input_ids"])
            rows += [self._row(beginnings, [next(found) for _ in beginnings]) for beginnings in parted]
        return [self._cut(row) for row in rows], sum(len(row) > self._tokens.max_length for row in rows)

    def prompt(self, chat: Chat) -> list[int]:
        return self._tokens.bare(self._rendered(chat, prompts=True))

    @cached_property
    def end(self) -> int:
        """The token that ends an answer."""
        end = self._tokens.bare(self._closing)[-1] if self._closing else self._tokenizer.eos_token_id
        if end is None:
            raise ValueError(
                f"The tokenizer of {self._tokens.base.name} has no token that could end an answer. Set its eos_token."
            )
        return end

    @cached_property
    def _closing(self) -> str:
        """What the template writes after an answer, up to its first special token. Without one, nothing."""
        chat = [{"role": "user", "content": "a"}, {"role": "assistant", "content": _MARK}]
        tail = self._rendered(chat).partition(_MARK)[2]
        special = [token.content for token in self._tokenizer.added_tokens_decoder.values() if token.content.strip()]
        found = [(tail.index(token), -len(token)) for token in special if token in tail]
        start, minus_length = min(found, default=(0, 0))
        return tail[: start - minus_length]

    def _rendered(self, chat: Chat, prompts: bool = False) -> str:
        try:
            return self._tokenizer.apply_chat_template(
                chat, chat_template=self.template, add_generation_prompt=prompts, tokenize=False
            )
        except Exception as error:  # a template may raise anything
            roles = ", ".join(repr(message["role"][:20]) for message in chat[:8])
            raise ValueError(
                f"The chat template of {self._tokens.base.name} refuses a chat with the turns {roles} "
                f"({str(error)[:200]!r}). Change such chats, or choose another model."
            ) from error

    def _beginnings(self, chat: Chat, last_only: bool) -> list[str]:
        """The chat's text up to the start of each answer, and up to its end."""
        turns = [i for i, message in enumerate(chat) if message["role"] == "assistant"]
        chat = chat[: turns[-1] + 1]
        text, cuts = self._rendered(chat), []
        for turn in turns[-1:] if last_only else turns:
            cuts += self._place(chat, turn, text)
        if not cuts:
            raise ValueError(
                f"The chat template of {self._tokens.base.name} leaves out the assistant's turns, so there is nothing "
                "to learn. Correct the template, or choose another model."
            )
        return [text[:cut] for cut in np.maximum.accumulate(cuts)]

    def _place(self, chat: Chat, turn: int, text: str) -> list[int]:
        """Where the model would start and stop writing that turn of the text.

        A template may write a turn differently once another follows it, so the whole chat is rendered around a mark.
        """
        marked = self._rendered([*chat[:turn], {"role": "assistant", "content": _MARK}, *chat[turn + 1 :]])
        before, mark, after = marked.partition(_MARK)
        if not mark:
            return []
        prompt = self._rendered(chat[:turn], prompts=True) if turn else before
        is_prompted = text.startswith(prompt) and before.startswith(prompt)
        start = len(prompt) if is_prompted else _shared(before, text)
        end = len(text) - _shared(after[::-1], text[start:][::-1])
        return [start, end + len(self._closing) if text.startswith(self._closing, end) else end]

    def _row(self, beginnings: list[str], tokenized: list[list[int]]) -> np.ndarray:
        """Where a token would span the start of an answer, the prompt keeps the tokens that it has when it is asked."""
        pieces = [tokenized[0]]
        for (before, known), (text, ids) in pairwise(zip(beginnings, tokenized, strict=True)):
            pieces.append(ids[len(known) :] if ids[: len(known)] == known else self._tokens.bare(text[len(before) :]))
        if pieces[-1][-1:] != [self.end]:
            pieces[-1] = [*pieces[-1], self.end]
        pieces[0] = pieces[0] or [self._tokenizer.pad_token_id]  # a first token cannot be predicted
        marked = [(token, number % 2) for number, piece in enumerate(pieces) for token in piece]
        return np.array(marked, np.int32)

    def _cut(self, row: np.ndarray) -> np.ndarray:
        """All before the last answer goes first, from the oldest on. One token stays, to predict the answer's first."""
        most = self._tokens.max_length
        if len(row) <= most:
            return row
        last_of_prompt = int(np.flatnonzero(row[:, 1] == 0)[-1])
        start = min(len(row) - most, last_of_prompt)
        kept = row[start : start + most].copy()
        if start < last_of_prompt and row[0, 0] == self._tokenizer.bos_token_id:  # models lean on it
            kept[0] = row[0]
        kept[0, 1] = 0
        return kept
