"""Keeping a user's `torch.autocast` and `torch.set_default_device` out of the package's own arithmetic."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from contextvars import ContextVar

import torch

_USERS_DEFAULT: ContextVar[torch.device | None] = ContextVar("users_default", default=None)


def default_device() -> torch.device:
    """On PyTorch 2.9, `torch.get_default_device` fails once the default has been set to None."""
    return torch.empty(()).device


@contextmanager
def on_host() -> Iterator[None]:
    """New tensors are made on the CPU, where graphs, norms and gains live. It also serves as a decorator."""
    default = default_device()
    if default.type == "cpu":  # a device context slows every operation
        yield
        return
    token = _USERS_DEFAULT.set(default)
    try:
        with torch.device("cpu"):
            yield
    finally:
        _USERS_DEFAULT.reset(token)


def users_default() -> AbstractContextManager[object]:
    """Undo `on_host`, for a user's code that works on the parameters."""
    return _USERS_DEFAULT.get() or nullcontext()


@contextmanager
def exact(device: torch.device) -> Iterator[None]:
    """`on_host`, with products in the precision of their operands."""
    with ExitStack() as stack:
        for kind in {"cpu", device.type}:
            if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        with on_host():
            yield
