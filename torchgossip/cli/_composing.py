"""Where we compose configs otherwise than Hydra does: `+key=value` always works, and sweeps are quick.

Hydra reads and merges some thirty files for each run, twice over, which takes longer than a short run does.
Most runs differ only in values and in built-in options, so they can be copies of one composition.
"""

import copy
import dataclasses
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra.core.config_search_path import ConfigSearchPath
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, OverrideType
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf


@contextmanager
def adding_freely() -> Iterator[None]:
    """Hydra refuses to add a key that exists. So every new key of ours would break the commands that had added it."""
    apply = ConfigLoaderImpl._apply_overrides_to_config

    def forced(overrides: list[Override], config: DictConfig) -> None:
        apply([dataclasses.replace(o, type=OverrideType.FORCE_ADD) if o.is_add() else o for o in overrides], config)

    loader: Any = ConfigLoaderImpl
    loader._apply_overrides_to_config = staticmethod(forced)
    try:
        yield
    finally:
        loader._apply_overrides_to_config = staticmethod(apply)


class SweepLoader(ConfigLoaderImpl):
    """It gives the configs that Hydra would, and leaves to Hydra whatever it is not sure of."""

    def __init__(self, config_search_path: ConfigSearchPath) -> None:
        super().__init__(config_search_path)
        self._base: DictConfig | None = None  # the first run's options, before any value is overridden
        self._choices: list[Override] = []
        self._swappable: set[str] = set()
        self._options: dict[str, Any] = {}

    @adding_freely()  # in a launcher's worker too
    def load_sweep_config(self, master_config: DictConfig, sweep_overrides: list[str]) -> DictConfig:
        overrides = [_parsed(line) for line in sweep_overrides]
        choices = [override for override in overrides if self._is_choice(override)]
        if master_config.hydra.searchpath or any(o.is_hydra_override() or o.is_sweep_override() for o in overrides):
            return super().load_sweep_config(master_config, sweep_overrides)
        if self._base is None:
            self._choices = choices
            self._base = super().load_sweep_config(master_config, [str(choice.input_line) for choice in choices])
            self._swappable = self._lone_groups(self._base)
        if (swaps := self._swaps(choices)) is None:
            return super().load_sweep_config(master_config, sweep_overrides)

        config = copy.deepcopy(self._base)
        for group, option in swaps.items():
            config[group] = self._option(group, option)
            config.hydra.runtime.choices[group] = option
        self._apply_overrides_to_config([override for override in overrides if override not in choices], config)
        _note(overrides, config)
        OmegaConf.copy_cache(from_config=master_config, to_config=config)
        return config

    def _is_choice(self, override: Override) -> bool:
        return self.repository.group_exists(override.key_or_group) and not isinstance(override.value(), dict)

    def _swaps(self, choices: list[Override]) -> dict[str, str] | None:
        """The options that differ from the first run's. None unless each can simply take the other's place."""
        groups = [choice.key_or_group for choice in choices]
        if groups != [choice.key_or_group for choice in self._choices] or len(set(groups)) < len(groups):
            return None
        differing = [new for new, old in zip(choices, self._choices, strict=True) if new.input_line != old.input_line]
        for choice in differing:
            group, option = choice.key_or_group, choice.value()
            is_plain = choice.type == OverrideType.CHANGE and choice.package is None and isinstance(option, str)
            if not (is_plain and group in self._swappable and self._option(group, str(option)) is not None):
                return None
        return {choice.key_or_group: str(choice.value()) for choice in differing}

    def _option(self, group: str, option: str) -> Any:
        """The settings of an option whose file holds nothing else, or None."""
        if (path := f"{group}/{option}") not in self._options:
            found = self.repository.load_config(path)
            is_plain = found is not None and not found.defaults_list and found.header.get("package") is None
            self._options[path] = OmegaConf.to_container(found.config) if found and is_plain else None
        return self._options[path]

    def _lone_groups(self, base: DictConfig) -> set[str]:
        """The groups that one option fills alone, and that no other file's choice depends on."""
        overrides = [*base.hydra.overrides.hydra, *base.hydra.overrides.task]
        writers: dict[str, list[str]] = {}
        for default in self.compute_defaults_list(base.hydra.job.config_name, overrides, RunMode.RUN).defaults:
            package, path = default.package or "", str(default.config_path)
            if package.partition(".")[0] == "hydra":
                continue
            found = self.repository.load_config(path)
            if found is None or "${" in repr(found.defaults_list):
                return set()
            for key in [package.partition(".")[0]] if package else map(str, found.config):
                writers.setdefault(key, []).append(path)
        chosen = {group: base.hydra.runtime.choices.get(group) for group in writers}
        lone = {group for group, option in chosen.items() if writers[group] == [f"{group}/{option}"]}
        return {group for group in lone if self._option(group, chosen[group]) is not None}


@lru_cache(maxsize=4096)
def _parsed(line: str) -> Override:
    return OverridesParser.create().parse_overrides([line])[0]


def _note(overrides: list[Override], config: DictConfig) -> None:
    """Hydra's own record of a run's overrides."""
    config.hydra.overrides.task = [override.input_line for override in overrides]
    if not OmegaConf.is_interpolation(config.hydra.job, "override_dirname"):  # as it is from Hydra 1.4 on
        style = config.hydra.job.config.override_dirname
        lines = sorted(str(o.input_line) for o in overrides if o.key_or_group not in style.exclude_keys)
        config.hydra.job.override_dirname = style.item_sep.join(lines).replace("=", style.kv_sep)
