"""Hydra's complaints, in our words."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf.errors import OmegaConfBaseException

from torchgossip.cli import _config
from torchgossip.support import checks


@contextmanager
def reworded() -> Iterator[None]:
    try:
        yield
    except (HydraException, OmegaConfBaseException) as error:
        raise ValueError(_config_message(error)) from error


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
