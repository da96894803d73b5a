"""The data of a training run, and its split between the nodes."""

import hashlib
import json
import re
import warnings
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import torch

from torchgossip import data
from torchgossip.data import inspection
from torchgossip.data.preparation import Splits
from torchgossip.jobs import plugins
from torchgossip.jobs.job import name_of, span
from torchgossip.runs.configs import Config

NAMED_DATASETS = {f"torchgossip.data.{name}" for name in ("digits", "mnist", "fashion_mnist", "cifar10", "cifar100")}
_FILE_READERS = {"torchgossip.data.npz", "torchgossip.data.table"}
_FOR_QUANTITIES = re.compile(r"torch(gossip)?\..*\.(mse|(smooth_?)?l1|huber)(_?loss)?", re.IGNORECASE)


class Data:
    """`train`, `test`, and the `shards` of `train`. `nodes` are their labels. It draws from the global generators."""

    _last: ClassVar[dict[str, "_Loaded"]] = {}  # a sweep reads a built-in dataset or a file once

    def __init__(self, config: Config, nodes: Sequence[Any]) -> None:
        self._config = config
        self._loaded = self._load(_settings(config))
        self.train, self.test = self._loaded.splits
        inspection.length(self.train, "The dataset")
        known = {
            "nodes": lambda: len(nodes),
            "node_labels": lambda: list(nodes),
            "seed": lambda: config["seed"],
        }
        self.shards = plugins.make("partition", config["partition"], self.train, **known)
        is_grouped = config["data"]["_target_"] in _FILE_READERS and config["data"].get("group") is not None
        if is_grouped and name_of(config["partition"]) in ("iid", "dirichlet", "label_shards", "label_groups"):
            warnings.warn(
                "This partition ignores data.group. For a node per group, set partition=by_group.", stacklevel=1
            )

    def _load(self, settings: Config) -> "_Loaded":
        if (key := _key(settings)) is None:
            return _Loaded(_splits(settings, self._config["seed"]), [])
        if key not in self._last:
            self._last.clear()
            with warnings.catch_warnings(record=True) as raised:
                warnings.simplefilter("always", UserWarning)
                self._last[key] = _Loaded(_splits(settings, self._config["seed"]), raised)
        for warning in self._last[key].raised:
            warnings.warn(warning.message, stacklevel=1)
        return self._last[key]

    def facts(self) -> dict[str, str]:
        """For the banner."""
        config, sizes = self._config, torch.tensor([len(shard) for shard in self.shards])
        facts = {"Data": f"{name_of(config['data'])}: {span(sizes)} samples per node ({name_of(config['partition'])})"}
        summary = self._loaded.encoder.summary if self._loaded.encoder else {}
        return facts | {f"  {name}": line for name, line in summary.items()}

    def stored(self) -> dict[str, Any]:
        """What a checkpoint's state keeps of the data."""
        return {"encoder": self._loaded.encoder.state_dict()} if self._loaded.encoder else {}

    def fingerprints(self) -> dict[str, str]:
        """Of a table, so that a resume notices a changed cell."""
        return {"table": self._loaded.digest} if self._loaded.encoder else {}


class _Loaded:
    """The splits, and the warnings that reading them raised."""

    def __init__(self, splits: Splits, raised: list[warnings.WarningMessage]) -> None:
        self.splits, self.raised = splits, raised
        self.encoder: Any = None
        if (encoder := getattr(splits[0], "encoder", None)) is not None:
            from torchgossip.data.tabular import TableEncoder

            self.encoder = encoder if isinstance(encoder, TableEncoder) else None

    @cached_property
    def digest(self) -> str:
        digest = hashlib.sha256(self.encoder.signature().encode())
        for split in self.splits:
            for tensor in getattr(split, "tensors", ()):
                digest.update(tensor.detach().cpu().contiguous().numpy().data)
        return digest.hexdigest()[:16]


def _settings(config: Config) -> Config:
    """What the loss implies: the label that an npz file leaves alone, and whether a table's target is a quantity."""
    settings, ignored = config["data"], config["loss"].get("ignore_index")
    if settings["_target_"] == "torchgossip.data.npz" and ignored is not None:
        return {"ignore_index": ignored} | settings
    is_open = settings["_target_"] == "torchgossip.data.table" and settings.get("task") is None
    if is_open and _FOR_QUANTITIES.fullmatch(str(config["loss"].get("_target_"))):
        return settings | {"task": "regression"}
    return settings


def _key(settings: Config) -> str | None:
    """All that the splits depend on, or None if that cannot be told."""
    if settings["_target_"] in NAMED_DATASETS:
        return json.dumps(settings)
    if settings["_target_"] in _FILE_READERS and (path := Path(str(settings.get("path"))).expanduser()).is_file():
        status = path.stat()
        return json.dumps([settings, str(path.resolve()), status.st_size, status.st_mtime_ns, status.st_ctime_ns])
    return None


def _splits(settings: Config, seed: int) -> Splits:
    """A target that returns one dataset has a share of it held out."""
    fraction = settings.get("test_fraction", 0.2)
    if "test_fraction" not in plugins.accepted("data", settings["_target_"]):
        settings = {key: value for key, value in settings.items() if key != "test_fraction"}
    made = plugins.make("data", settings, seed=lambda: seed)
    if isinstance(made, tuple | list) and len(made) == 2:  # random_split returns a list
        return made[0], made[1]
    inspection.length(made, f"What {settings['_target_']} returns, unless it is (train, test),")
    return data.split(made, fraction)
