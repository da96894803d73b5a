"""The data and the model of a training run, sized to each other."""

import warnings
from typing import Any

import torch
from torch import nn
from torch.utils.data import Subset

from torchgossip import Gossip, Trainer
from torchgossip.cli import _plugins
from torchgossip.cli._config import Config
from torchgossip.cli._data import Data
from torchgossip.cli._job import fingerprint
from torchgossip.data import inspection
from torchgossip.distributed.ranks import Ranks
from torchgossip.support import layout, seeds
from torchgossip.training import require_memory
from torchgossip.training.sizing import Sizes

_OUTPUT_NAMES = ("outputs", "num_classes")


class Task:
    """It makes the `trainer` from `settings`, which are its arguments. A dataset's labels are read at most once.

    Attributes:
        fingerprint: of the shards and their classes.
    """

    def __init__(self, config: Config, gossip: Gossip, ranks: Ranks, settings: dict[str, Any]) -> None:
        self._config, self._gossip, self._ranks, self._settings = config, gossip, ranks, settings
        with inspection.remembering(), seeds.seeded(seeds.derive(config["seed"], "dataset")):
            self.data = Data(config, gossip.network)
            self.train, self.test, self.shards = self.data.train, self.data.test, self.data.shards
            self._sizes = Sizes(self.train, self.test, settings["loss"], settings["collate_fn"])
            self.trainer = self._sized_trainer() if self._asks_for_outputs() else self._trainer(None)
            self._sizes.check(self.trainer)
            self.fingerprint = self._fingerprint()

    def resume(self, state: dict[str, Any]) -> Trainer:
        """Runs of the first release have outputs up to a label that the loss ignores, such as 255, and keep them."""
        outputs = self._sizes.outputs_with_the_ignored_label() if self._asks_for_outputs() else None
        stored = self._ranks.share(state["nodes"]["parameters"].shape[1] if self._ranks.rank == 0 else 0)
        if outputs and stored > self.trainer.parameters.shape[1]:
            self.trainer = self._trainer(outputs)
        self.trainer.load_state_dict(state)
        return self.trainer

    def _asks_for_outputs(self) -> bool:
        settings = self._config["model"]
        accepted = _plugins.accepted("model", settings["_target_"]) if settings["_target_"] else set()
        return any(name in accepted and settings.get(name) is None for name in _OUTPUT_NAMES)

    def _sized_trainer(self) -> Trainer:
        """With the first number of outputs that the labels and the loss accept."""
        refusals = []
        for outputs in self._sizes.outputs():
            try:
                trainer = self._trainer(outputs)
            except ValueError as refusal:
                refusals.append(refusal)
                continue
            if self._sizes.has_one_class_each and outputs > self._sizes.samples():
                warnings.warn(
                    f"The integer targets make {outputs:,} classes, more than there are samples. "
                    "For a regression, set loss=mse.",
                    stacklevel=1,
                )
            return trainer
        raise refusals[-1 if self._sizes.knows_the_loss else 0]

    def _trainer(self, outputs: int | None) -> Trainer:
        model, classes = self._model(outputs), self._sizes.classes()
        group = self._ranks.group
        return Trainer(model, self.shards, self._gossip, process_group=group, classes=classes, **self._settings)

    def _model(self, outputs: int | None) -> nn.Module:
        settings, device = self._config["model"], self._ranks.device
        known: dict[str, Any] = {"input_shape": self._sizes.input_shape}
        if outputs is not None:
            known |= dict.fromkeys(_OUTPUT_NAMES, lambda: outputs)
        if str(settings["_target_"]).startswith("torchgossip.models."):
            build = _plugins.factory("model", settings, **known)
            with torch.device("meta"):  # to refuse a huge one before it is allocated
                outline = build()
            nodes = len(self._ranks.own(len(self.shards)))
            require_memory(sum(p.nbytes for p in layout.trainable(outline).values()), nodes, device)
        with seeds.seeded(seeds.derive(self._config["seed"], "initialisation")):
            model = _plugins.make("model", settings, **known)
        return model.to(device) if isinstance(model, nn.Module) else model

    def _fingerprint(self) -> str:
        rows = [torch.as_tensor(shard.indices) for shard in self.shards if isinstance(shard, Subset)]
        sizes = torch.tensor([len(shard) for shard in self.shards])
        is_listed = self._settings["collate_fn"] is None or inspection.listed_labels(self.train) is not None
        labels = inspection.targets(self.train) if self._sizes.has_one_class_each and is_listed else None
        return fingerprint(sizes, *rows, *([] if labels is None else [labels]))
