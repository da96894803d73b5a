"""The data and the model of a training run, sized to each other."""

import json
import warnings
from functools import cached_property
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.utils.data import Dataset, Subset

from torchgossip import _layout, _seeds, data
from torchgossip.cli import _plugins
from torchgossip.cli._config import Config
from torchgossip.cli._job import fingerprint, name_of
from torchgossip.data import _inspection
from torchgossip.data._preparation import Splits
from torchgossip.training import _setup
from torchgossip.training._batches import Batch, Reader
from torchgossip.training._executor import evaluating

_CPU = torch.device("cpu")
_NAMED_DATASETS = {f"torchgossip.data.{name}" for name in ("digits", "mnist", "fashion_mnist", "cifar10", "cifar100")}


class Task:
    _last: ClassVar[dict[str, Splits]] = {}  # a sweep reads a built-in dataset once

    def __init__(self, config: Config, nodes: int) -> None:
        self._config, seed = config, config["seed"]
        with _seeds.seeded(_seeds.derive(seed, "dataset")):
            self.train, self.test = self._splits(config["data"])
            self._sample = self._batch(self.train, Reader(_CPU, torch.float32))
            self.shards = _plugins.make(
                "partition", config["partition"], self.train, nodes=lambda: nodes, seed=lambda: seed
            )

    def _splits(self, settings: Config) -> Splits:
        if settings["_target_"] not in _NAMED_DATASETS:
            return _load(settings, self._config["seed"])
        if (key := json.dumps(settings)) not in self._last:
            self._last.clear()
            self._last[key] = _load(settings, self._config["seed"])
        return self._last[key]

    def fingerprint(self) -> str:
        rows = [torch.as_tensor(shard.indices) for shard in self.shards if isinstance(shard, Subset)]
        sizes = torch.tensor([len(shard) for shard in self.shards])
        return fingerprint(sizes, *rows, *(self._labels[:1] if self._has_classes else ()))

    def model(self, nodes: int, device: torch.device) -> nn.Module:
        """`nodes` is how many copies this process will hold."""
        known = {"input_shape": self._input_shape, "outputs": self._outputs, "num_classes": self._outputs}
        settings = self._config["model"]
        if str(settings["_target_"]).startswith("torchgossip.models."):
            build = _plugins.factory("model", settings, **known)
            with torch.device("meta"):  # to refuse a huge one before it is allocated
                outline = build()
            _setup.require_memory(sum(p.nbytes for p in _layout.trainable(outline).values()), nodes, device)
        with _seeds.seeded(_seeds.derive(self._config["seed"], "initialisation")):
            model = _plugins.make("model", settings, **known)
        return model.to(device) if isinstance(model, nn.Module) else model

    @torch.no_grad()
    def check(self, model: nn.Module) -> None:
        """Refuse now what would fail at a rare label, or at the first evaluation."""
        first = next(iter(_layout.trainable(model).values()))
        with _seeds.seeded(0, first.device), evaluating([model]):
            *inputs, _ = self._batch(self.test, Reader(first.device, first.dtype))
            try:
                output = model(*inputs)
            except Exception as error:
                raise ValueError(
                    f"The model does not fit the test set: {error}. Prepare it like the training set."
                ) from error
        if self._has_classes and isinstance(output, Tensor) and output.ndim == 2:
            scores, classes = output.shape[1], self._outputs()
            loss = name_of(self._config["loss"])
            if scores < classes and loss in ("auto", "cross_entropy", "CrossEntropyLoss"):
                raise ValueError(
                    f"The model gives {scores} outputs, but the data has {classes} classes. Widen its last layer."
                )

    @staticmethod
    def _batch(dataset: Dataset[Any], reader: Reader) -> Batch:
        return reader.read(dataset, torch.arange(2) % _inspection.length(dataset, "The dataset"), seed=0)

    @property
    def _has_classes(self) -> bool:
        target = self._sample[-1]
        return isinstance(target, Tensor) and target.ndim == 1 and not target.is_floating_point()

    @cached_property
    def _labels(self) -> list[Tensor]:
        return [found for found in map(_inspection.targets, (self.train, self.test)) if found is not None]

    def _input_shape(self) -> tuple[int, ...]:
        if not isinstance(self._sample[0], Tensor):
            raise ValueError("Cannot size the model, as a sample's input is not a tensor. Set +model.input_shape.")
        return tuple(self._sample[0].shape[1:])

    def _outputs(self) -> int:
        target = self._sample[-1]
        if not isinstance(target, Tensor):
            raise ValueError("Cannot size the model, as a sample's target is not a number. Number the classes from 0.")
        if target.is_floating_point():
            return target[0].numel()
        classes = 1 + max(int(labels.max()) for labels in self._labels)
        if self._has_classes and classes > sum(map(len, self._labels)):
            warnings.warn(
                f"The integer targets make {classes:,} classes, more than there are samples. "
                "For a regression, store them as floats.",
                stacklevel=1,
            )
        return classes


def _load(settings: Config, seed: int) -> Splits:
    """A target that returns one dataset has a share of it held out."""
    fraction = settings.get("test_fraction", 0.2)
    if "test_fraction" not in _plugins.accepted("data", settings["_target_"]):
        settings = {key: value for key, value in settings.items() if key != "test_fraction"}
    made = _plugins.make("data", settings, seed=lambda: seed)
    if isinstance(made, tuple | list) and len(made) == 2:  # random_split returns a list
        return made[0], made[1]
    _inspection.length(made, f"What {settings['_target_']} returns, unless it is (train, test),")
    return data.split(made, fraction)
