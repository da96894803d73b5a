"""Finding the runs under a folder, and naming their rules and attacks."""

import inspect
import os
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from torchgossip import attacks, rules
from torchgossip.runs import configs, metric_log, run_folder, storage

NO_ATTACK = "no attack"

_AXES = ("rule", "attack", "byzantine", "seed")


@dataclass(frozen=True)
class Result:
    """One run's folder. `settings` is everything but the four axes that a report compares along."""

    name: str
    path: Path
    rule: str
    attack: str
    byzantine: int | tuple[int, ...]
    seed: int
    settings: dict[str, Any]
    summary: dict[str, Any]
    held: bool = False  # at a relative scale, as an audit does with each rule's own worst attack

    @property
    def status(self) -> str:
        return self.summary.get("status", "running or killed")

    @property
    def has_ended(self) -> bool:
        return self.status in ("finished", "diverged")

    @cached_property
    def rows(self) -> list[metric_log.Row]:
        return run_folder.read_rows(self.path)


def collect(folder: Path) -> list[Result]:
    if not folder.is_dir():
        raise ValueError(f"There is no folder {folder}. Give the one that a sweep wrote (hydra.sweep.dir).")
    paths = sorted(Path(root) for root, _, files in os.walk(folder) if storage.CONFIG in files)
    stored = {path: run_folder.read_config(path / storage.CONFIG) for path in paths}
    found = {path: configs.upgrade(config) for path, config in stored.items() if config}
    if not found:
        raise ValueError(f"There are no runs in {folder}. Give the folder that a sweep wrote (hydra.sweep.dir).")
    short = {axis: _short_names([config[axis] for config in found.values()]) for axis in _AXES[:2]}
    return [
        Result(
            name=path.relative_to(folder).as_posix() if path != folder else path.resolve().name,
            path=path,
            rule=_label(config["rule"], short["rule"]),
            attack=_label(config["attack"], short["attack"]),
            byzantine=tuple(counts) if isinstance(counts := config["byzantine"], list) else counts,
            seed=config["seed"],
            settings=_other_settings(config),
            summary=run_folder.read_summary(path) or {},
            held=config["attack"].get("relative") is True,
        )
        for path, config in found.items()
    ]


def _other_settings(config: dict[str, Any]) -> dict[str, Any]:
    flat = configs.flatten({key: value for key, value in config.items() if key not in _AXES})
    return {
        key.removesuffix("._target_"): v for key, v in flat.items() if key not in configs.INCIDENTAL and v is not None
    }


def _short_names(options: list[dict[str, Any]]) -> dict[str, str]:
    """The class name, or the whole path where two classes share one."""
    paths = defaultdict(set)
    for option in options:
        for key, target in configs.flatten(option, ".").items():
            if key.endswith("._target_"):
                paths[configs.class_name(str(target))].add(str(target))
    return {target: name if len(same) == 1 else target for name, same in paths.items() for target in same}


def _label(option: dict[str, Any], names: dict[str, str]) -> str:
    return NO_ATTACK if option["_target_"] is None else configs.name(option, names.__getitem__, _chosen)


def _chosen(option: dict[str, Any]) -> list[str]:
    """The settings that are not defaults. A user's class is never imported, so all of its settings show."""
    package, _, name = str(option["_target_"]).rpartition(".")
    defaults = {"_target_": option["_target_"]}
    for group, module in (("rule", rules), ("attack", attacks)):
        if package == module.__name__ and hasattr(module, name):
            signature = {key: p.default for key, p in inspect.signature(getattr(module, name)).parameters.items()}
            defaults = signature | configs.upgrade({group: defaults})[group]
    return [
        f"{key}={value}"
        for key, value in sorted(option.items())
        if not configs.is_option(value) and not configs.same(value, defaults.get(key))
    ]
