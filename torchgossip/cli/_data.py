"""The data of a training run, and its split between the nodes."""

import json
from typing import Any, ClassVar

import torch

from torchgossip import Network, data
from torchgossip.cli import _plugins
from torchgossip.cli._config import Config
from torchgossip.cli._job import name_of, span
from torchgossip.data import inspection
from torchgossip.data.preparation import Splits

_NAMED_DATASETS = {f"torchgossip.data.{name}" for name in ("digits", "mnist", "fashion_mnist", "cifar10", "cifar100")}


class Data:
    """`train`, `test`, and the `shards` of `train`. It draws from the global generators."""

    _last: ClassVar[dict[str, Splits]] = {}  # a sweep reads a built-in dataset once

    def __init__(self, config: Config, network: Network) -> None:
        self._config = config
        self.train, self.test = self._splits(config["data"])
        inspection.length(self.train, "The dataset")
        known = {"nodes": lambda: network.num_nodes, "seed": lambda: config["seed"]}
        self.shards = _plugins.make("partition", config["partition"], self.train, **known)

    def _splits(self, settings: Config) -> Splits:
        if settings["_target_"] not in _NAMED_DATASETS:
            return _load(settings, self._config["seed"])
        if (key := json.dumps(settings)) not in self._last:
            self._last.clear()
            self._last[key] = _load(settings, self._config["seed"])
        return self._last[key]

    def facts(self) -> dict[str, str]:
        """For the banner."""
        config, sizes = self._config, torch.tensor([len(shard) for shard in self.shards])
        return {"Data": f"{name_of(config['data'])}: {span(sizes)} samples per node ({name_of(config['partition'])})"}

    def stored(self) -> dict[str, Any]:
        """What a checkpoint's state keeps of the data."""
        return {}


def _load(settings: Config, seed: int) -> Splits:
    """A target that returns one dataset has a share of it held out."""
    fraction = settings.get("test_fraction", 0.2)
    if "test_fraction" not in _plugins.accepted("data", settings["_target_"]):
        settings = {key: value for key, value in settings.items() if key != "test_fraction"}
    made = _plugins.make("data", settings, seed=lambda: seed)
    if isinstance(made, tuple | list) and len(made) == 2:  # random_split returns a list
        return made[0], made[1]
    inspection.length(made, f"What {settings['_target_']} returns, unless it is (train, test),")
    return data.split(made, fraction)
