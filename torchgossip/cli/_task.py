"""The data and the model of a training run, sized to each other."""

import warnings
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import Dataset, Subset

from torchgossip import Network
from torchgossip.cli import _plugins
from torchgossip.cli._config import Config
from torchgossip.cli._data import Data
from torchgossip.cli._job import fingerprint, name_of
from torchgossip.data import inspection
from torchgossip.support import layout, seeds
from torchgossip.training import evaluating, require_memory
from torchgossip.training.batches import Batch, Reader

_CPU = torch.device("cpu")


class Task:
    def __init__(self, config: Config, network: Network) -> None:
        self._config = config
        with seeds.seeded(seeds.derive(config["seed"], "dataset")):
            self.data = Data(config, network)
            self.train, self.test, self.shards = self.data.train, self.data.test, self.data.shards
            self._sample = self._batch(self.train, Reader(_CPU, torch.float32))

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
            require_memory(sum(p.nbytes for p in layout.trainable(outline).values()), nodes, device)
        with seeds.seeded(seeds.derive(self._config["seed"], "initialisation")):
            model = _plugins.make("model", settings, **known)
        return model.to(device) if isinstance(model, nn.Module) else model

    @torch.no_grad()
    def check(self, model: nn.Module) -> None:
        """Refuse now what would fail at a rare label, or at the first evaluation."""
        first = next(iter(layout.trainable(model).values()))
        with seeds.seeded(0, first.device), evaluating([model]):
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
        return reader.read(dataset, torch.arange(2) % inspection.length(dataset, "The dataset"), seed=0)

    @property
    def _has_classes(self) -> bool:
        target = self._sample[-1]
        return isinstance(target, Tensor) and target.ndim == 1 and not target.is_floating_point()

    @cached_property
    def _labels(self) -> list[Tensor]:
        return [found for found in map(inspection.targets, (self.train, self.test)) if found is not None]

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
