"""Finding the runs under a folder, and naming their rules and attacks."""

import inspect
import os
from collections import defaultdict
from dataclasses import dataclass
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

    @property
    def status(self) -> str:
        return self.summary.get("status", "running or killed")

    @property
    def has_ended(self) -> bool:
        return self.status in ("finished", "diverged")

    def rows(self) -> list[metric_log.Row]:
        try:
            return [row for row in metric_log.read_csv(self.path / storage.METRICS) if "round" in row]
        except (OSError, ValueError, TypeError):  # missing, or saved again by a spreadsheet
            return []


def collect(folder: Path) -> list[Result]:
    if not folder.is_dir():
        raise ValueError(f"There is no folder {folder}. Give the one that a sweep wrote (hydra.sweep.dir).")
    paths = sorted(Path(root) for root, _, files in os.walk(folder) if storage.CONFIG in files)
    found = {path: config for path in paths if (config := run_folder.read_config(path / storage.CONFIG))}
    if not found:
        raise ValueError(f"There are no runs in {folder}. Give the folder that a sweep wrote (hydra.sweep.dir).")
    short = {axis: _short_names({config[axis]["_target_"] for config in found.values()}) for axis in _AXES[:2]}
    return [
        Result(
            name=path.relative_to(folder).as_posix() if path != folder else path.resolve().name,
            path=path,
            rule=_label(config["rule"], short["rule"], rules),
            attack=_label(config["attack"], short["attack"], attacks),
            byzantine=tuple(counts) if isinstance(counts := config["byzantine"], list) else counts,
            seed=config["seed"],
            settings=_other_settings(config),
            summary=run_folder.read_summary(path) or {},
        )
        for path, config in found.items()
    ]


def _other_settings(config: dict[str, Any]) -> dict[str, Any]:
    flat = configs.flatten({key: value for key, value in config.items() if key not in _AXES})
    return {
        key.removesuffix("._target_"): v for key, v in flat.items() if key not in configs.INCIDENTAL and v is not None
    }


def _short_names(targets: set[str | None]) -> dict[str, str]:
    """The class name, or the whole path where two classes share one."""
    paths = defaultdict(list)
    for target in filter(None, targets):
        paths[target.rpartition(".")[2]].append(target)
    return {target: name if len(same) == 1 else target for name, same in paths.items() for target in same}


def _label(settings: dict[str, Any], names: dict[str, str], module: Any) -> str:
    """With the settings that are not defaults. A user's class is never imported, so all of its settings show."""
    if (target := settings["_target_"]) is None:
        return NO_ATTACK
    package, _, name = target.rpartition(".")
    built_in = getattr(module, name, None) if package == module.__name__ else None
    defaults = {key: p.default for key, p in inspect.signature(built_in).parameters.items()} if built_in else {}
    shown = [
        f"{k}={v}" for k, v in sorted(settings.items()) if k != "_target_" and not configs.same(v, defaults.get(k))
    ]
    return names[target] + f"({', '.join(shown)})" * bool(shown)
