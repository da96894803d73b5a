"""Turning exceptions and warnings into short messages."""

import os
import sys
import sysconfig
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torchgossip import RankLostError
from torchgossip.jobs import process, watching
from torchgossip.support import memory, writing

_PACKAGE = Path(__file__).parent.parent
_EXPLAINED = (ValueError, TypeError, OSError, RankLostError)


class ReportedError(Exception):
    """The user has been told what went wrong."""


@contextmanager
def reported(with_traceback: bool | None = None) -> Iterator[None]:
    """Errors and warnings become short lines on standard error. By default, HYDRA_FULL_ERROR=1 adds the stack."""
    if with_traceback is None:
        with_traceback = os.environ.get("HYDRA_FULL_ERROR") == "1"
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            yield
    except ReportedError:
        raise
    except Exception as error:
        if with_traceback:
            traceback.print_exc()
        where = f" on rank {process.rank()}" if process.is_sharded() else ""
        print(f"Error{where}: {_message(error)}", file=sys.stderr, flush=True)
        raise ReportedError from None


@contextmanager
def timed() -> Iterator[None]:
    """Within it, warnings end with the time, for a log that is read long afterwards. Scripts look for their start."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *place, **more: _show_warning(f"{message} ({watching.now()})")
        yield


def _show_warning(message: Warning | str, *place: Any, **more: Any) -> None:
    if process.rank() == 0:
        print(f"Warning: {message}", file=sys.stderr, flush=True)


def _message(error: BaseException) -> str:
    place = _users_line(error)
    shortage = memory.shortage_behind(error)  # whatever the code on the way took it for
    if shortage is not None:
        detail = ". ".join(str(shortage).partition("\n")[0].split(". ")[:2])[:200] or type(shortage).__name__
        return (
            f"Out of memory ({detail}). Lower batch_size or eval_batch_size, use executor=loop, fewer nodes or a "
            f"smaller model, or shard over more machines or GPUs. {place}"
        ).strip()
    if isinstance(error, OSError) and error.errno in writing.NO_SPACE:  # a library's write, such as Hydra's
        return f"Cannot write {error.filename or 'a file'} ({error.strerror}). Free some space, and run the same again."
    if isinstance(error, _EXPLAINED) and not place:
        return str(error)
    name = "" if isinstance(error, _EXPLAINED) else f"{type(error).__name__}: "
    return f"{name}{error}\n{place}HYDRA_FULL_ERROR=1 shows the whole stack."


def _users_line(error: BaseException) -> str:
    """Where the error left the user's own code, if it passed through any."""
    libraries = [_PACKAGE, *(Path(sysconfig.get_path(name)) for name in ("stdlib", "purelib", "platlib"))]
    frames = traceback.extract_tb(error.__traceback__)
    inside = next((i for i, frame in enumerate(frames) if Path(frame.filename).is_relative_to(_PACKAGE)), 0)
    for frame in reversed(frames[inside:]):
        path = Path(frame.filename)
        if path.is_file() and not any(map(path.is_relative_to, libraries)):
            return f"It arose in {frame.filename}, line {frame.lineno}. "
    return ""
