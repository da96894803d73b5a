"""Making what a config's `_target_` names."""

import copy
import inspect
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import hydra.utils
from hydra._internal.utils import _locate

from torchgossip.runs import configs
from torchgossip.support import checks

_NAMED = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
_RESERVED = ("_target_", "_partial_", "_convert_", "_recursive_", "_args_")


def factory(group: str, settings: dict[str, Any], **known: Callable[[], Any]) -> "partial[Any]":
    """The target with its settings bound.

    `known` offers what only the run can tell, such as `input_shape`. Each is computed and passed on only if
    the target has a parameter of that name, and the settings leave it open.
    """
    bound, named = _instantiated(group, settings), _named(_find(group, settings["_target_"]))
    return partial(bound, **{key: get() for key, get in known.items() if key in named and settings.get(key) is None})


def make(group: str, settings: dict[str, Any], *arguments: Any, **known: Callable[[], Any]) -> Any:
    """Call the target. None stands for no target."""
    if settings["_target_"] is None:
        return None
    bound = factory(group, settings, **known)
    parameters = list(_parameters(bound).values())[len(arguments) :]
    for parameter in parameters:
        if parameter.kind in _NAMED and parameter.default is parameter.empty:
            raise ValueError(f"{settings['_target_']} needs {parameter.name}. Add +{group}.{parameter.name}=…")
    return bound(*arguments)


def function(group: str, settings: dict[str, Any] | str) -> Callable[..., Any]:
    """A loss or a metric: a function as it is, or an instance of a class such as `nn.L1Loss`."""
    settings = settings if isinstance(settings, dict) else {"_target_": settings}
    if inspect.isclass(target := _find(group, settings.get("_target_"))):
        return make(group, settings)
    # Hydra has vetted the target. Its own partial would do so again at every call, which can outlast the call.
    bound = _instantiated(group, settings)
    return partial(target, *bound.args, **bound.keywords)


def allowing(*targets: str) -> AbstractContextManager[Any]:
    """From 1.4 on, Hydra wants to be told which targets it may make."""
    return getattr(hydra.utils, "execution_whitelist", nullcontext)(list(targets))


def accepted(group: str, path: str) -> set[str]:
    return set(_parameters(_find(group, path)))


def required(group: str, path: str | None) -> set[str]:
    parameters = {} if path is None else _parameters(_find(group, path))
    return {name for name, parameter in parameters.items() if parameter.default is parameter.empty}


def _instantiated(group: str, settings: dict[str, Any]) -> "partial[Any]":
    target = _find(group, settings["_target_"])
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in _parameters(target).values()):
        named = _named(target)
        for key in settings.keys() - {*named, *_RESERVED}:
            hint = checks.suggestion(key, named) or f" It takes {checks.some(named, 20) or 'no settings'}."
            raise ValueError(f"{group}.{key} is not an argument of {settings['_target_']}.{hint}")
    given = {key: value for key, value in settings.items() if key != "_target_"}
    if configs.is_built_in(settings["_target_"]) and not any(word in repr(given) for word in (*_RESERVED, "${")):
        return partial(target, **copy.deepcopy(given))  # as Hydra would, in a hundredth of the time
    with allowing(*_targets(settings)):
        return hydra.utils.instantiate(settings, _partial_=True, _convert_="all")


def _targets(value: Any) -> list[str]:
    """Every target that the user's settings name."""
    if isinstance(value, dict):
        return [value.get("_target_", "")] * isinstance(value.get("_target_"), str) + _targets(list(value.values()))
    return [target for item in value for target in _targets(item)] if isinstance(value, list) else []


def _named(target: Any) -> list[str]:
    return [name for name, parameter in _parameters(target).items() if parameter.kind in _NAMED]


def _find(group: str, path: Any) -> Any:
    try:
        target = _locate(path)
    except (ImportError, ValueError, AttributeError) as error:
        raise ValueError(
            f"Cannot import {group}._target_={path} ({error.__cause__ or str(error).splitlines()[0]}). Write it as "
            "module.Name, for a module that is installed or in the current folder."
        ) from error
    if not callable(target):
        raise ValueError(f"{group}._target_={path} is not a class or a function. Name one inside it.")
    return target


def _parameters(target: Any) -> dict[str, inspect.Parameter]:
    try:
        return dict(inspect.signature(target).parameters)
    except ValueError:  # written in C, so it may take anything
        return {"settings": inspect.Parameter("settings", inspect.Parameter.VAR_KEYWORD)}
