"""Cells that hold a chat: a list of messages, each with a role and a content."""

from typing import Any

import numpy as np

from torchgossip.data.tabular import _nested

Chat = list[dict[str, Any]]

_SPELLINGS = (("role", "content"), ("from", "value"))
USUAL_ROLES = ("system", "developer", "user", "assistant", "tool", "function")
_ROLES = {"human": "user", "prompter": "user"} | dict.fromkeys(("gpt", "chatgpt", "bot", "model", "ai"), "assistant")


def is_chat(cell: Any) -> bool:
    """Whether it starts as one. `parse` checks the rest."""
    messages = _messages(cell) or []
    return bool(messages) and _spelling(messages[0]) is not None


def parse(cell: Any) -> Chat:
    """With the usual keys and names of roles. A `ValueError` continues a sentence that starts with the cell."""
    messages = _messages(cell)
    if messages is None:
        raise ValueError("is no list of messages")
    return [_message(message) for message in messages]


def turn(role: str, content: str) -> Chat:
    return [{"role": role, "content": content}]


def is_answered(chat: Chat) -> bool:
    replies = (message for message in chat if message["role"] == "assistant")
    return any(reply["content"].strip() or reply.get("tool_calls") for reply in replies)


def prompt(chat: Chat) -> Chat:
    """Without the answer that ends it."""
    while chat and chat[-1]["role"] == "assistant":
        chat = chat[:-1]
    return chat


def _messages(cell: Any) -> list[Any] | None:
    value = _nested.parsed(cell)
    if isinstance(value, dict) and _spelling(value) and all(map(_nested.is_list, value.values())):
        return [dict(zip(value, parts, strict=True)) for parts in zip(*value.values(), strict=True)]  # a list per key
    return list(value) if _nested.is_list(value) else None


def _spelling(message: Any) -> tuple[str, str] | None:
    if not isinstance(message, dict):
        return None
    fitting = (keys for keys in _SPELLINGS if message.get(keys[0]) is not None)
    return next((keys for keys in fitting if keys[1] in message or "tool_calls" in message), None)


def _message(message: Any) -> dict[str, Any]:
    keys = _spelling(message)
    if keys is None:
        raise ValueError("has a message without a role and a content")
    role = str(message[keys[0]]).strip().lower()
    further = {key: _plain(value) for key, value in message.items() if key not in keys and value is not None}
    return {"role": _ROLES.get(role, role), "content": _content(message.get(keys[1]))} | further


def _content(content: Any) -> str:
    if _nested.is_list(content):
        return "".join(map(_content, content))
    if isinstance(content, dict):
        if not isinstance(content.get("text"), str):
            raise ValueError("has a message with a part that is no text, such as an image")
        return content["text"]
    return "" if content is None else str(content)


def _plain(value: Any) -> Any:
    """As JSON would hold it. Parquet gives arrays, and None for the keys that only other rows have."""
    if isinstance(value, dict):
        return {key: _plain(inner) for key, inner in value.items() if inner is not None}
    if _nested.is_list(value):
        return [_plain(inner) for inner in value]
    value = value.item() if isinstance(value, np.generic) else value
    return value if isinstance(value, str | int | float | None) else str(value)
