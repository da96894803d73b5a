"""The configs of an audit's runs, composed as quickly as a sweep's."""

import os
import sys
from importlib import resources

import hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from torchgossip.cli import _config, _main
from torchgossip.cli._composing import SweepLoader
from torchgossip.runs.configs import Config


class Composer:
    """`shared` is what all runs have in common. The current folder becomes importable, as in a run."""

    def __init__(self, shared: list[str]) -> None:
        if os.getcwd() not in sys.path:
            sys.path.insert(0, os.getcwd())
        with hydra.initialize_config_dir(str(resources.files("torchgossip.conf")), **_main._BEHAVIOUR):
            self._first = hydra.compose("train", shared, return_hydra_config=True)
            self._loader = SweepLoader(GlobalHydra.instance().config_loader().get_search_path())
        if self._first.hydra.mode == RunMode.MULTIRUN:
            raise ValueError("This experiment is a sweep, and an audit is of one setting. Run it with train instead.")
        self.shared = _plain(self._first)

    def config(self, overrides: list[str]) -> Config:
        return _plain(self._loader.load_sweep_config(self._first, overrides))


def _plain(composed: DictConfig) -> Config:
    HydraConfig.instance().set_config(composed)
    settings = OmegaConf.masked_copy(composed, [str(key) for key in composed if key != "hydra"])
    return _config.plain("train", settings, composed.hydra)
