"""The libraries of the extra `pretrained`."""

import importlib.util
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torchgossip.support import memory
from torchgossip.support.importing import uncollected

LOCAL: dict[str, Any] = {"local_files_only": True, "trust_remote_code": False}


def require_installed(*names: str) -> None:
    if missing := [name for name in names if importlib.util.find_spec(name) is None]:
        raise ValueError(
            f"Pretrained models need the extra 'pretrained', and {' and '.join(missing)} cannot be imported. "
            'Run pip install ".[pretrained]" in the folder of torchgossip.'
        )


@contextmanager
def quietly() -> Iterator[None]:
    """Without the libraries' progress bars and reports."""
    with uncollected(), warnings.catch_warnings(action="ignore"):
        from transformers.utils import logging as output

        level, had_bars = output.get_verbosity(), output.is_progress_bar_enabled()
        output.set_verbosity(logging.ERROR)
        output.disable_progress_bar()
        try:
            yield
        finally:
            output.set_verbosity(level)
            if had_bars:
                output.enable_progress_bar()


@contextmanager
def loading(what: str) -> Iterator[None]:
    """`quietly`, with a short refusal in place of the libraries' errors."""
    try:
        with quietly():
            yield
    except Exception as error:
        if memory.is_shortage(error):
            raise
        cause = " ".join(str(error).split())[:300]
        if "trust_remote_code" in str(error):
            cause = "it brings code of its own, which is never run"
        raise ValueError(f"Cannot load {what} ({cause}). Check its files, or choose another model.") from error
