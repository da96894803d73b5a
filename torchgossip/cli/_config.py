"""From Hydra's composed config to the plain dict that a run uses and stores."""

import math
import re
from functools import cache
from importlib import resources
from typing import Any

import yaml
from hydra.conf import HydraConf
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from torchgossip.jobs import plugins
from torchgossip.runs import configs, earlier
from torchgossip.runs.configs import Config
from torchgossip.support import checks

_OPTIMIZER_NUMBERS = ("lr", "momentum", "dampening", "weight_decay", "eps")
_COUNTS = {
    "rounds": 1,
    "log_every": 1,
    "eval_batch_size": 1,
    "eval_every": 0,
    "checkpoint_every": 0,
    "seed": 0,
}


def plain(command: str, composed: DictConfig, context: HydraConf) -> Config:
    raw: Any = OmegaConf.to_container(composed)
    config: Any = OmegaConf.to_container(composed, resolve=True)
    config = {"command": command} | {k: v for k, v in config.items() if k != "command" and k[0] != "_"}
    named = {override.lstrip("+").partition("=")[0] for override in context.overrides.task}
    for group in _groups(command):
        if not isinstance(config.get(group), dict) or "_target_" not in config[group]:
            raise ValueError(f"{group} needs a _target_. Choose an option with {group}=…; --help lists them.")
        option = _packaged(f"{group}/{context.runtime.choices.get(group)}")
        replaced = option and config[group]["_target_"] != option["_target_"]
        if replaced and context.mode == RunMode.MULTIRUN and group in (context.sweeper.get("params") or ()):
            raise ValueError(
                f"This experiment sweeps {group}, so {group}._target_ would replace every option. Put the "
                f"_target_ in DIR/{group}/mine.yaml, and use --config-dir DIR {group}=mine."
            )
        config[group] = _without_leftovers(group, config[group], raw[group], option, named)
    _check(command, config)
    is_open = command == "train" and config["privacy"]["epsilon"] is None
    if is_open and config.pop("privacy") != _packaged("train")["privacy"] and "privacy.epsilon" not in named:
        raise ValueError("There is no privacy without a budget. Set privacy.epsilon too.")
    if command == "train" and context.runtime.choices.get("experiment") is None:
        config |= _implied(config, {key.lstrip("~").partition(".")[0] for key in named}, named)
    if context.runtime.choices.get("rule") == "advised" and not any(key.startswith("rule._") for key in named):
        config[configs.UNCHOSEN] = _advised_keys(named)
    return {key: config[key] for key in sorted(config, key=lambda key: isinstance(config[key], dict))}


def _implied(config: Config, groups: set[str], named: set[str]) -> Config:
    """In the groups that the user left alone: an earlier run's model, and a node for each of several files."""
    implied: Config = {}
    if config["init"] is not None and "model" not in groups:
        model = earlier.opened(config["init"]).config["model"]
        is_ours = str(model["_target_"]).startswith("torchgossip.models.")
        if is_ours and not any(map(configs.is_option, model.values())):
            implied["model"] = model
        elif model["_target_"] is not None:  # no code is run because a file names it
            raise ValueError(f"The earlier run's model is your own. Name it again: model._target_={model['_target_']}")
    if isinstance(paths := config["data"].get("path"), list) and config["data"]["_target_"].startswith("torchgossip."):
        if "partition" not in groups:
            implied["partition"] = _packaged("partition/by_group")
        topology = config["topology"] if named & {"topology", "topology._target_"} else _packaged("topology/complete")
        if "nodes" in topology:
            is_typed = named & {"topology.nodes", "_size.nodes"}
            implied["topology"] = topology | {"nodes": config["topology"]["nodes"] if is_typed else len(paths)}
    return implied


def _advised_keys(named: set[str]) -> list[str]:
    """The advice changes between releases, so a stored run keeps its own rule, but for the settings that are typed."""
    if not any(key.startswith("rule.") for key in named):
        return ["rule"]
    return [key for key in ("rule._target_", "rule.doubt", "rule.every") if key not in named]


def _without_leftovers(group: str, settings: Config, raw: Any, option: Config, named: set[str]) -> Config:
    """Under another `_target_`, an option's defaults stay only where that class needs them."""
    if not option or not isinstance(raw, dict):
        return settings
    if settings["_target_"] != option["_target_"]:
        inherited = {k for k, v in option.items() if configs.same(raw.get(k), v) and f"{group}.{k}" not in named}
        unwanted = inherited - plugins.required(group, settings["_target_"])
        settings = {key: value for key, value in settings.items() if key not in unwanted}
    wrapped = [key for key in settings if configs.is_option(settings[key]) and configs.is_option(option.get(key))]
    return settings | {k: _without_leftovers(f"{group}.{k}", settings[k], raw[k], option[k], named) for k in wrapped}


def modes(overrides: list[str]) -> list[str]:
    """The override that a built-in experiment implies. From 1.4 on, Hydra takes no mode from its file."""
    chosen = [
        _packaged(override.replace("=", "/")) for override in overrides if re.fullmatch(r"experiment=\w+", override)
    ]
    return [f"hydra.mode={file['hydra']['mode']}" for file in chosen if "mode" in file.get("hydra", ())]


def known_keys() -> set[str]:
    """Every key of every command and option, for suggestions."""
    keys: set[str] = set()
    for entry in resources.files("torchgossip.conf").iterdir():
        if entry.name.endswith(".yaml"):
            keys |= configs.flatten(_packaged(entry.name.removesuffix(".yaml"))).keys()
        elif entry.is_dir() and entry.name[0] != "_":
            keys.add(entry.name)
            for option in entry.iterdir():
                keys |= {
                    f"{entry.name}.{key}" for key in _packaged(f"{entry.name}/{option.name.removesuffix('.yaml')}")
                }
    return {key for key in keys if not key.startswith(("_", "hydra.", "defaults"))}


def _check(command: str, config: Config) -> None:
    own = (_packaged("common") if "common" in _packaged(command)["defaults"] else {}) | _packaged(command)
    for prefix, given, known in (
        ("", config, {*own, *_groups(command)} - {"defaults", "hydra", "_size"}),
        *((f"{group}.", config.get(group, {}), set(own.get(group, ()))) for group in ("gossip", "privacy")),
    ):
        if not isinstance(given, dict):
            example = {"gossip.": "step_size", "privacy.": "epsilon"}[prefix]
            raise ValueError(
                f"{prefix[:-1]} holds several settings. Set one of them, such as {prefix}{example}={given}."
            )
        for key in given.keys() - known:
            if key == "experiment":
                raise ValueError("An experiment's file must start with the line '# @package _global_'. Add it.")
            raise ValueError(
                f"There is no setting '{prefix}{key}'.{checks.suggestion(key, known)} "
                "Keys of your own start with an underscore."
            )
        for key in known - given.keys():
            raise ValueError(f"The setting '{prefix}{key}' is needed. Do not remove it.")
    for key, value in configs.flatten(config).items():
        if isinstance(value, str) and value == "???":
            raise ValueError(f"{key} has no default. Give it on the command line: {key}=…")
        is_text = isinstance(value, str) and key.removeprefix("optimizer.") in _OPTIMIZER_NUMBERS
        if key.startswith("optimizer.") and (is_text or (isinstance(value, float) and not math.isfinite(value))):
            raise ValueError(f"{key} must be a finite number, but is {value}.")  # PyTorch lets a NaN pass
        if key in _COUNTS:
            checks.count(key, value, _COUNTS[key])


def _groups(command: str) -> list[str]:
    entries = [entry for entry in _packaged(command)["defaults"] if isinstance(entry, dict)]
    return [group for entry in entries for group in entry if group != "experiment" and " " not in group]


@cache
def _packaged(name: str) -> Config:
    """A file of `conf/`, or nothing for an option of the user's own."""
    file = resources.files("torchgossip.conf").joinpath(f"{name}.yaml")
    return yaml.safe_load(file.read_bytes()) if file.is_file() else {}
