"""Making what a config's `_target_` names."""

import inspect
import pkgutil
from collections.abc import Callable
from functools import partial
from typing import Any

from omegaconf import OmegaConf

from torchgossip.runs import configs
from torchgossip.support import checks

_NAMED = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
_RESERVED = ("_target_", "_partial_", "_convert_", "_recursive_", "_args_")


def factory(group: str, settings: dict[str, Any], **known: Callable[[], Any]) -> "partial[Any]":
    """The target with its settings bound.

    `known` offers what only the run can tell, such as `input_shape`. Each is computed and passed on only if
    the target has a parameter of that name, and the settings leave it open.
    """
    bound, named = _bound(group, settings), _named(_find(group, settings["_target_"]))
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
    is_class = inspect.isclass(_find(group, settings.get("_target_")))
    return make(group, settings) if is_class else _bound(group, settings)


def accepted(group: str, path: str) -> set[str]:
    return set(_parameters(_find(group, path)))


def required(group: str, path: str | None) -> set[str]:
    parameters = {} if path is None else _parameters(_find(group, path))
    return {name for name, parameter in parameters.items() if parameter.default is parameter.empty}


def _bound(group: str, settings: dict[str, Any], convert: str = "all") -> "partial[Any]":
    target = _find(group, settings["_target_"])
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in _parameters(target).values()):
        named = _named(target)
        for key in settings.keys() - {*named, *_RESERVED}:
            hint = checks.suggestion(key, named) or f" It takes {checks.some(named, 20) or 'no settings'}."
            raise ValueError(f"{group}.{key} is not an argument of {settings['_target_']}.{hint}")
    made = partial(_made, recursive=settings.get("_recursive_", True), convert=convert)
    keywords = {key: made(f"{group}.{key}", value) for key, value in settings.items() if key not in _RESERVED}
    return partial(target, *(made(group, value) for value in settings.get("_args_", [])), **keywords)


def _made(group: str, value: Any, recursive: bool, convert: str) -> Any:
    """A copy of an argument, with the targets in it called as Hydra's `instantiate` would."""
    if configs.is_option(value) and recursive:
        bound = _bound(group, value, value.get("_convert_", convert))
        return bound if value.get("_partial_") else bound()
    if isinstance(value, dict):
        value = {key: _made(f"{group}.{key}", item, recursive, convert) for key, item in value.items()}
    elif isinstance(value, list):
        value = [_made(group, item, recursive, convert) for item in value]
    else:
        return value
    return OmegaConf.create(value, flags={"allow_objects": True}) if convert == "none" else value


def _named(target: Any) -> list[str]:
    return [name for name, parameter in _parameters(target).items() if parameter.kind in _NAMED]


def _find(group: str, path: Any) -> Any:
    try:
        target = _located(path)
    except Exception as error:
        raise ValueError(
            f"Cannot import {group}._target_={path} ({error}). Write it as "
            "module.Name, for a module that is installed or in the current folder."
        ) from error
    if not callable(target):
        raise ValueError(f"{group}._target_={path} is not a class or a function. Name one inside it.")
    return target


def _located(path: str) -> Any:
    """`pkgutil.resolve_name` alone would hide why a module's own imports fail."""
    try:
        return pkgutil.resolve_name(path)
    except AttributeError:
        parent, _, name = path.rpartition(".")
        return getattr(pkgutil.resolve_name(f"{parent}:"), name)


def _parameters(target: Any) -> dict[str, inspect.Parameter]:
    try:
        return dict(inspect.signature(target).parameters)
    except ValueError:  # written in C, so it may take anything
        return {"settings": inspect.Parameter("settings", inspect.Parameter.VAR_KEYWORD)}
