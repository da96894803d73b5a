"""Turning exceptions into short messages."""

import re
import sys
import sysconfig
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from hydra.errors import HydraException, InstantiationException, MissingConfigException, OverrideParseException
from omegaconf.errors import OmegaConfBaseException

from torchgossip import RankLostError
from torchgossip.cli import _config, _process
from torchgossip.distributed import failures
from torchgossip.support import checks

_PACKAGE = Path(__file__).parent.parent
_EXPLAINED = (ValueError, TypeError, OSError, RankLostError)


class ReportedError(Exception):
    """The user has been told what went wrong."""


@contextmanager
def reported(with_traceback: bool) -> Iterator[None]:
    try:
        yield
    except ReportedError:
        raise
    except Exception as error:
        if with_traceback:
            traceback.print_exc()
        where = f" on rank {_process.rank()}" if _process.is_sharded() else ""
        print(f"Error{where}: {_message(error)}", file=sys.stderr, flush=True)
        raise ReportedError from None


def _message(error: BaseException) -> str:
    if isinstance(error, InstantiationException) and error.__cause__:
        return _message(error.__cause__)
    if isinstance(error, HydraException | OmegaConfBaseException):
        return _config_message(error)
    place = _users_line(error)
    if failures.is_out_of_memory(error):
        detail = ". ".join(str(error).partition("\n")[0].split(". ")[:2])[:200] or type(error).__name__
        return (
            f"Out of memory ({detail}). Lower batch_size or eval_batch_size, use executor=loop, fewer nodes or a "
            f"smaller model, or shard over more machines or GPUs. {place}"
        ).strip()
    if isinstance(error, _EXPLAINED) and not place:
        return str(error)
    name = "" if isinstance(error, _EXPLAINED) else f"{type(error).__name__}: "
    return f"{name}{error}\n{place}HYDRA_FULL_ERROR=1 shows the whole stack."


def _config_message(error: Exception) -> str:
    text = str(error).strip()
    if isinstance(error, MissingConfigException) and error.options:
        group, _, option = str(error.missing_cfg_file).rpartition("/")
        own = f" For your own class, write {group}._target_={option}." if "." in option else ""
        hint = own or checks.suggestion(option, error.options)
        return f"There is no {group}={option}.{hint} The options are {', '.join(error.options)}."
    if key := re.match(r"Could not override '([^']*)'", text):
        if key[1] in (known := _config.known_keys()):
            return f"'{key[1]}' belongs to another option or command than the one chosen. --cfg job lists the settings."
        hint = checks.suggestion(key[1], known)
        adding = f" To give your own class an argument, write +{key[1]}=…" if "." in key[1] else ""
        return f"There is no setting '{key[1]}'.{hint} --help lists the settings.{adding}"
    if isinstance(error, OmegaConfBaseException):
        where = f"{error.full_key}: " if error.full_key else ""
        return where + text.splitlines()[0]
    if isinstance(error, OverrideParseException):
        return (
            f"Cannot read the override {error.override!r}: {text.splitlines()[0]}. "
            "Write key=value, and quote a value with special characters twice: \"key='a=b'\"."
        )
    return text.split("\nConfig search path:")[0].strip()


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
