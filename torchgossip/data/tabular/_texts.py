"""What a language model gets of each row: a text, a pair of texts, or a chat."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from torchgossip.data.tabular import _chats, _nested
from torchgossip.data.tabular._chats import Chat
from torchgossip.data.tabular._column import Column
from torchgossip.data.tabular._sheet import Sheet
from torchgossip.files import edition, spelling

_PROBED = 20


@dataclass(frozen=True)
class Texts:
    """The columns of `data.text` and `data.answer`. `form` is plain, pair or chat."""

    names: list[str]
    answer: list[str]
    form: str
    has_target: bool

    @classmethod
    def fit(cls, sheet: Sheet, names: list[str], answer: list[str], has_target: bool, form: str | None) -> "Texts":
        """`form` is that of an encoder which the table must fit."""
        if form is not None:
            return cls(names, answer, form, has_target)
        form = "plain"
        if answer or (edition.since(3) and any(_holds_chats(sheet.column(name)) for name in names)):
            form = "chat"
        elif edition.since(3) and has_target and len(names) > 1:
            form = "pair"
        return cls(names, answer, form, has_target)

    def samples(self, sheet: Sheet) -> list[Any]:
        """One for each row, with its answer."""
        columns = [sheet.column(name) for name in self.names]
        if self.form == "plain":
            return _joined(columns)
        if self.form == "pair":
            return list(zip(_joined(columns[:-1]), _joined(columns[-1:]), strict=True))
        chats = _as_chats(columns, "user")
        if not self.answer:
            return chats
        answers = _as_chats([sheet.column(self.answer[0])], "assistant")
        return [
            chat + answer if chat and _chats.is_answered(answer) else []
            for chat, answer in zip(chats, answers, strict=True)
        ]

    def are_usable(self, samples: list[Any]) -> np.ndarray:
        if self.form == "chat":
            return np.array([bool(chat) and (self.has_target or _chats.is_answered(chat)) for chat in samples], bool)
        texts = map("".join, samples) if self.form == "pair" else samples
        return np.array([bool(text.strip()) for text in texts], bool)

    def prompts(self, sheet: Sheet, names: list[str]) -> list[Any]:
        """What is put to a trained model. `names` are the sheet's own for the columns."""
        return [self.prompt(sample) for sample in Texts(names, [], self.form, self.has_target).samples(sheet)]

    def is_one(self, given: Any) -> bool:
        """Whether that is a single input, and not a list of them."""
        if self.form == "pair" and isinstance(given, tuple) and not any(map(_nested.is_nested, given)):
            return True
        return isinstance(given, str) or (self.form == "chat" and _chats.is_chat(given))

    def given(self, one: Any) -> Any:
        """An input that comes without a table."""
        if self.form == "chat" and _chats.is_chat(one):
            try:
                return self.prompt(_chats.parse(one))
            except ValueError as error:
                raise ValueError(f"A chat {error}. Give messages with a role and a content.") from error
        parts = list(one) if _nested.is_list(one) else [one]
        is_whole = len(parts) == len(self.names) or (len(parts) == 1 and self.form != "pair")
        if not is_whole or any(map(_nested.is_nested, parts)):
            wanted = f"a tuple or a dict of {', '.join(self.names)}" if len(self.names) > 1 else "one text"
            raise ValueError(f"The model takes {wanted} for each row, and got {str(one)[:40]!r}. Give it that.")
        texts = [part if isinstance(part, str) else spelling.text(part) for part in parts]
        if self.form == "pair":
            return _lines(texts[:-1]), texts[-1]
        return _chats.turn("user", _lines(texts)) if self.form == "chat" else _lines(texts)

    def prompt(self, sample: Any) -> Any:
        if self.form != "chat":
            return sample
        return (sample if self.has_target else _chats.prompt(sample)) or _chats.turn("user", "")

    def summary(self) -> dict[str, list[str]]:
        """For the banner."""
        remark = {"pair": " (a pair)", "chat": "" if self.answer else " (chats)"}.get(self.form, "")
        return {"Text": [", ".join(self.names) + remark], "Answer": self.answer}


def _lines(texts: Any) -> str:
    return "\n".join(filter(None, texts))


def _joined(columns: list[Column]) -> list[str]:
    """Each row's cells as they are written, a line for each."""
    for column in columns:
        if column.is_nested():
            raise ValueError(
                f"column {column.name!r} holds lists or records, which are neither texts nor messages with a role and "
                "a content. Write each as one text, or name a key of the records, as in meta.title."
            )
    return [_lines(cells) for cells in zip(*(column.written() for column in columns), strict=True)]


def _holds_chats(column: Column) -> bool:
    filled = [cell for cell in column.cells.dropna().iloc[: 5 * _PROBED] if not _is_empty(cell)][:_PROBED]
    return 2 * sum(map(_chats.is_chat, filled)) > len(filled)


def _is_empty(cell: Any) -> bool:
    return len(cell) == 0 if _nested.is_nested(cell) else spelling.text(cell) in ("", "[]")


def _as_chats(columns: list[Column], role: str) -> list[Chat]:
    """Columns of plain text make one turn of that role. A row without any text has no turn."""
    holding = [column for column in columns if _holds_chats(column)]
    if not holding:
        return [_chats.turn(role, text) if text.strip() else [] for text in _joined(columns)]
    if len(columns) > 1:
        raise ValueError(f"column {holding[0].name!r} holds whole chats. Name it alone in data.text.")
    chats = []
    for row, cell in columns[0].cells.items():
        try:
            chats.append([] if _is_empty(cell) else _chats.parse(cell))
        except ValueError as error:
            raise ValueError(f"column {columns[0].name!r} holds chats, but row {row} {error}. Mend it.") from error
    odd = sorted({message["role"] for chat in chats for message in chat} - {*_chats.USUAL_ROLES})
    if odd:
        columns[0].warn(f"has turns of the role {odd[0]!r}. If those are the model's own, name the role assistant")
    return chats
