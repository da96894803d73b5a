"""What became of the texts, for the banner."""

import warnings
from itertools import groupby

import numpy as np

from torchgossip.pretrained._texts import Tokens, ids_of, marks_of

_MANY_UNKNOWN = 0.1
_SHOWN = 160  # characters


def check(tokens: Tokens, rows: list[np.ndarray]) -> None:
    """Refuse tokens that the model lacks, and warn of many that the tokenizer does not know."""
    tokenizer, name = tokens.tokenizer, tokens.base.name
    ids = np.concatenate([ids_of(row) for row in rows])
    if ids.max() >= tokens.vocabulary:
        raise ValueError(
            f"The texts hold the token {tokenizer.convert_ids_to_tokens(int(ids.max()))!r}, which the tokenizer of "
            f"{name} has and its model lacks. Give it its own tokenizer, or call resize_token_embeddings()."
        )
    unknown = tokenizer.unk_token_id
    if unknown in (None, tokenizer.eos_token_id, tokenizer.bos_token_id):  # one that reads bytes knows everything
        return
    count = int((ids == unknown).sum())
    special = [*tokenizer.all_special_ids, *tokens.opening, *tokens.closing]
    share = count / max(1, count + int((~np.isin(ids, special)).sum()))
    if share > _MANY_UNKNOWN:
        warnings.warn(
            f"{share:.0%} of the tokens are unknown to the tokenizer of {name}, so the model cannot read them. Check "
            "the file's encoding, or choose a model for the texts' language.",
            stacklevel=3,
        )


def lengths(rows: list[np.ndarray], cut: int, are_chats: bool) -> str:
    line = f"up to {max(map(len, rows)):,} a text"
    if are_chats:
        line += f"; {np.concatenate(rows)[:, 1].mean():.0%} are in «answers», which alone are learnt"
    if cut:
        line += f"; {cut:,} of {len(rows):,} texts are cut (model.max_length)"
    return line


def shown(tokens: Tokens, row: np.ndarray, is_chat: bool) -> str:
    """On one line, without its middle if it is long. Nothing in it can steer a terminal."""
    marks = marks_of(row, 0) if is_chat else np.zeros(len(row))
    text = ""
    for is_learnt, part in groupby(zip(ids_of(row).tolist(), marks, strict=True), lambda pair: pair[1]):
        piece = tokens.tokenizer.decode([token for token, _ in part], clean_up_tokenization_spaces=False)
        text += f"«{piece}»" if is_learnt else piece
    if len(text) > _SHOWN:
        text = f"{text[: _SHOWN // 4]} … {text[-3 * _SHOWN // 4 :]}"
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)
