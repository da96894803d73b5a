"""Argument checks whose messages name the cause and the remedy."""

import difflib
import math
import numbers
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torch import Tensor


def count(name: str, value: Any, minimum: int = 0) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number of at least {minimum}, but is {value!r}.")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, but is {value}.")
    return int(value)


def number(name: str, value: Any, minimum: float = 0.0, maximum: float = math.inf) -> float:
    """A finite number in the closed interval."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, but is {value!r}.")
    if not (math.isfinite(value) and minimum <= float(value) <= maximum):
        wanted = f"of at least {minimum:g}" if maximum == math.inf else f"from {minimum:g} to {maximum:g}"
        raise ValueError(f"{name} must be a finite number {wanted}, but is {value}.")
    return float(value)


def positive(name: str, value: Any) -> float:
    if isinstance(value, numbers.Real) and not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a finite number above 0, but is {value}.")
    return number(name, value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise TypeError(f"{name} must be true or false, but is {value!r}.")
    return value


def choice(name: str, value: Any, options: tuple[str, ...]) -> str:
    if value not in options:
        raise ValueError(
            f"{name} must be one of {', '.join(options)}, but is {value!r}.{suggestion(str(value), options)}"
        )
    return value


def suggestion(word: str, options: Iterable[str]) -> str:
    options = sorted(options)
    close = [option for option in options if option.endswith(f".{word}")]
    close = close or [option for option in options if sorted(option) == sorted(word.lower())]  # swapped letters
    close = close or difflib.get_close_matches(word.lower(), options, n=1)
    return f" Did you mean '{close[0]}'?" if close else ""


def counts(name: str, value: Any, nodes: int | None = None) -> "Tensor":
    """One count, or one for each node. With `nodes`, the result has that length."""
    import torch  # a relay uses the other checks, and does without it

    if isinstance(value, torch.Tensor) and value.dtype == torch.long and value.shape == (nodes,) and value.min() >= 0:
        return value.to("cpu", copy=True)  # the GCR asks in every round
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, str | dict) or not isinstance(value, Iterable):
        return torch.full(() if nodes is None else (nodes,), count(name, value))
    each = [count(f"{name}[{i}]", item) for i, item in enumerate(value)]
    if nodes is not None and len(each) != nodes:
        raise ValueError(f"{name} has {len(each)} entries for {nodes} nodes. Give one number, or one per node.")
    return torch.tensor(each, dtype=torch.long)


def some(items: Iterable[Any], most: int = 8) -> str:
    """The first few items, for a message."""
    texts = [str(item) for item in items]
    return ", ".join(texts[:most]) + (f" and {len(texts) - most} more" if len(texts) > most else "")
