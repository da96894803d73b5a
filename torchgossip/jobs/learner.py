"""The data and the model of a training run, sized to each other."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import nn
from torch.utils.data import Subset

from torchgossip.data import inspection, splitting
from torchgossip.data.encoders import ArrayEncoder, Encoder
from torchgossip.distributed.ranks import Ranks
from torchgossip.files import edition
from torchgossip.jobs import plugins, privacy, process
from torchgossip.jobs.data import Data
from torchgossip.jobs.job import fingerprint, name_of, span
from torchgossip.jobs.start import Start
from torchgossip.pretrained import Pretrained
from torchgossip.runs.configs import Config
from torchgossip.support import checks, layout, seeds
from torchgossip.training.personal import Personal, hold_back
from torchgossip.training.privacy import AT_ONCE
from torchgossip.training.scoring.scorer import Scorer
from torchgossip.training.steps.arguments import require_memory
from torchgossip.training.steps.local import LocalTraining, Settings
from torchgossip.training.task.model_sizes import Sizes

_AS_GIVEN = ("batch_size", "local_steps", "seed", "max_grad_norm", "executor", "precision", "compile")
_HIGHEST_RATE = 5e-4  # for Adam on all weights of a text model
_OUTPUT_NAMES = ("outputs", "num_classes")


class Learner:
    """Makes the local training that a config describes. A dataset's labels are read at most once.

    Args:
        labels: of the nodes that get a shard.
        first: the row of the first of them in the whole network.
        private_seed: behind batches and dropout, in place of the config's. The split and the first weights keep that.
        is_real: whether private steps must draw from a cryptographic generator.

    Attributes:
        start: its shared encoding, and the earlier run.
        fingerprints: of the shards and their classes.
        personal: with that setting, each node's own models.
    """

    def __init__(
        self,
        config: Config,
        labels: Sequence[Any],
        ranks: Ranks,
        first: int = 0,
        private_seed: int | None = None,
        is_real: bool = False,
    ) -> None:
        self._config, self._ranks, self.start = config, ranks, (start := Start(config))
        self._nodes, self._pretrained = range(first, first + len(labels)), _pretrained(config)
        own = {} if private_seed is None else {"seed": private_seed}
        private = {"privacy": privacy.budgets(config, len(labels)), "spent": privacy.spent_before(start)}
        self._settings = replace(_settings(config | own, self._pretrained), is_secret=is_real, **private)  # type: ignore[arg-type]
        with inspection.remembering(), seeds.seeded(seeds.derive(config["seed"], "dataset")):
            self.data = Data(config, labels, start.encoder, self._pretrained, start.history)
            if self._pretrained:  # a sweep's data was prepared once, by an equal one that has seen its classes
                self._pretrained = self.data.encoder.pretrained
                self._settings = replace(self._settings, collate_fn=self.data.encoder.pretrained.collate_fn)
            if getattr(self.data.encoder, "text", None) and _is_built_in(config["model"]) and not config["collate_fn"]:
                raise ValueError("data.text needs a model that reads text. Set model=pretrained and model.name.")
            if any(private["privacy"] or ()):
                privacy.check(config, start, self.data, is_real)
            self._shards, self._validation = self.data.shards, None
            if checks.flag("personal", config.get("personal", False)):
                with splitting.blind(bool(config.get("privacy"))):
                    parts = hold_back(self._shards, self._nodes, self._settings.seed, start.history)
                self._shards, self._validation = parts
            self._sizes = Sizes(self.data.train, self.data.test, self._settings.loss, self._settings.collate_fn)
            self.local = self._sized() if self._asks_for_outputs() else self._local(None)
            Scorer(self.local, {}).check(self.data.test)
            self._sizes.check(self.local.recipe.task)
            self.fingerprints = {"data": self._fingerprint()} | self.data.fingerprints() | start.fingerprints
        self.personal = Personal(self.local, self._validation) if self._validation else None
        if self._pretrained:
            self.fingerprints["base model"] = self.data.encoder.digest

    def stored(self) -> dict[str, Any]:
        """What a checkpoint keeps on top of the local training's state. A pretrained base is kept by name only."""
        encoder = self._encoder
        state = {"outputs": self._outputs, "history": self._history, "class_counts": self.local.class_counts()}
        state |= {} if encoder is None else {"encoder": encoder.state_dict()}
        if self._pretrained:
            state |= {"base": self._pretrained.base.reference(), "frozen": {}}
        return state

    @cached_property
    def _history(self) -> Any:
        return self.data.history(self._validation or (), self.start.history)

    @cached_property
    def _encoder(self) -> Any:
        """The data's, which now learns what the outputs stand for. A user's own arrays are taken as they come."""
        encoder, task = self.data.encoder, self.local.recipe.task
        if encoder is None and (shape := self._sizes.array_shape()) is not None:
            encoder = ArrayEncoder(shape)
        if not isinstance(encoder, Encoder):
            return encoder
        return encoder.as_trained(task.kind, task.classes, task.axis, task.threshold)

    def prepare_for(self, state: dict[str, Any]) -> None:
        """Runs of the first release have outputs up to a label that the loss ignores, such as 255, and keep them."""
        outputs = self._sizes.outputs_with_the_ignored_label() if self._asks_for_outputs() else None
        stored = self._ranks.share(state["nodes"]["parameters"].shape[1] if self._ranks.rank == 0 else 0)
        if outputs and stored > self.local.executor.x.shape[1]:
            self.local = self._local(outputs)

    def facts(self) -> dict[str, str]:
        config, executor, ranks = self._config, self.local.executor, self._ranks
        sharding = f", {ranks.size} ranks" * (ranks.size > 1)
        options = ", bf16" * (config["precision"] == "bf16") + ", compiled" * config["compile"]
        model = self._pretrained or name_of(config["model"])
        facts = self.data.facts() | {
            "Model": f"{model}: {executor.x.shape[1]:,} parameters{_for(executor.recipe.task)}",
            "Training": f"{config['rounds']:,} rounds of {name_of(config['optimizer'])}, batch size "
            f"{config['batch_size']}, {executor.name} on {ranks.device}{options}{sharding}",
        }
        if earlier := self.start.earlier:
            facts["Start"] = f"the model in {earlier.path}"
            if self.start.history:
                facts["Start"] += ", whose training rows are neither tested nor held back"
        if self._validation:
            held = span(torch.tensor([len(part) for part in self._validation]))  # type: ignore[arg-type]
            facts["Personal"] = f"{held} samples are held back, to choose the shared model, a tuned one or one alone"
        return facts | privacy.facts(self.local)

    def _asks_for_outputs(self) -> bool:
        if self._pretrained:
            return not self.data.encoder.continues_texts
        settings = self._config["model"]
        accepted = plugins.accepted("model", settings["_target_"]) if settings["_target_"] else set()
        return any(name in accepted and settings.get(name) is None for name in _OUTPUT_NAMES)

    def _sized(self) -> LocalTraining:
        """With the first number of outputs that the labels and the loss accept."""
        refusals, shared, earlier = [], self.start.encoder, self.start.earlier
        classes = shared and shared.classes  # this site may lack some
        usual = [len(classes), 1][: 1 + (len(classes) == 2)] if classes else self._sizes.outputs()
        for outputs in [earlier.outputs] if earlier and earlier.outputs else usual:
            try:
                local = self._local(outputs)
            except ValueError as refusal:
                refusals.append(refusal)
                continue
            if self._sizes.has_one_class_each and outputs > self._sizes.samples():
                warnings.warn(
                    f"The integer targets make {outputs:,} classes, more than there are samples. "
                    "For a regression, set loss=mse.",
                    stacklevel=1,
                )
            return local
        raise refusals[-1 if self._sizes.knows_the_loss and not earlier else 0]

    def _local(self, outputs: int | None) -> LocalTraining:
        model, classes, self._outputs = self._model(outputs), self._sizes.classes(), outputs
        if self.start.earlier and isinstance(model, nn.Module):
            self.start.earlier.load_into(model, self.data.encoder.digest if self._pretrained else None)
        return LocalTraining(model, self._shards, self._nodes, self._settings, classes, self._ranks.group)

    def _model(self, outputs: int | None) -> nn.Module:
        settings, device = self._config["model"], self._ranks.device
        seed = seeds.derive(self._config["seed"], "initialisation")
        if self._pretrained:
            with seeds.seeded(seed):
                model = self._pretrained.model(outputs).to(device)
            is_in_pieces = self._settings.privacy and not self._config.get("personal")
            at_once = min(self._settings.batch_size, AT_ONCE) if is_in_pieces else self._settings.batch_size
            self._pretrained.check_memory(model, self.data.train, at_once)
            return model
        known: dict[str, Any] = {"input_shape": self._sizes.input_shape}
        if outputs is not None:
            known |= dict.fromkeys(_OUTPUT_NAMES, lambda: outputs)
        if _is_built_in(settings):
            build = plugins.factory("model", settings, **known)
            with torch.device("meta"):  # to refuse a huge one before it is allocated
                outline = build()
            nodes = len(self._ranks.own(len(self.data.shards)))
            require_memory(sum(p.nbytes for p in layout.trainable(outline).values()), nodes, device)
        with seeds.seeded(seed):
            model = plugins.make("model", settings, **known)
        return model.to(device) if isinstance(model, nn.Module) else model

    def _fingerprint(self) -> str:
        rows = [torch.as_tensor(shard.indices) for shard in self.data.shards if isinstance(shard, Subset)]
        sizes = torch.tensor([len(shard) for shard in self.data.shards])
        is_listed = self._settings.collate_fn is None or inspection.listed_labels(self.data.train) is not None
        labels = inspection.targets(self.data.train) if self._sizes.has_one_class_each and is_listed else None
        return fingerprint(sizes, *rows, *([] if labels is None else [labels]))


def _is_built_in(model: Config) -> bool:
    return str(model["_target_"]).startswith("torchgossip.models.")


def _pretrained(config: Config) -> Pretrained | None:
    if config["model"]["_target_"] != "torchgossip.models.Pretrained":
        return None
    if config["collate_fn"] is not None:
        raise ValueError("A pretrained model makes its own batches. Remove collate_fn.")
    if config["data"]["_target_"] == "torchgossip.data.image_folder" and config["data"].get("size", 32) != 32:
        raise ValueError("A pretrained model scales its own images. Set model.image_size in place of data.size.")
    with edition.of(config):
        pretrained = plugins.make("model", config["model"])
    process.load("peft")
    rate, is_adam = config["optimizer"].get("lr") or 0, "Adam" in name_of(config["optimizer"])
    if is_adam and rate > _HIGHEST_RATE and pretrained.sizes["lora"] is None and not pretrained.takes_images:
        warnings.warn(
            f"With all weights trained, a learning rate of {rate:g} is likely to undo the pretraining. "
            "Set optimizer.lr=3e-5, or model.lora=8.",
            stacklevel=1,
        )
    return pretrained


def _settings(config: Config, pretrained: Pretrained | None) -> Settings:
    collate_fn = config["collate_fn"] and plugins.function("collate_fn", config["collate_fn"])
    return Settings(
        optimizer=plugins.factory("optimizer", config["optimizer"]),
        loss=_loss(config["loss"]),
        collate_fn=pretrained.collate_fn if pretrained else collate_fn,
        scheduler=config["schedule"]["_target_"] and plugins.factory("schedule", config["schedule"]),
        **{key: config[key] for key in _AS_GIVEN},
    )


def _loss(settings: Config) -> Callable[..., Any]:
    """PyTorch's modules take their weights as tensors only."""
    is_torch = str(settings["_target_"]).startswith("torch.")
    given = [key for key in ("weight", "pos_weight") if is_torch and not isinstance(settings.get(key), dict | None)]
    tensors = {key: {"_target_": "torch.tensor", "_args_": [_numbers(key, settings[key])]} for key in given}
    return plugins.function("loss", settings | tensors)


def _numbers(key: str, values: Any) -> Any:
    return [_numbers(key, v) for v in values] if isinstance(values, list) else checks.number(f"loss.{key}", values)


def _for(task: Any) -> str:
    """The task, for the banner."""
    count = f"{len(task.classes):,} classes"
    if isinstance(task.classes, tuple) and task.classes != (0, 1):
        count += f" ({checks.some(task.classes, 4)})"
    names = {"regression": "a regression", "multi_label": "several labels per sample", "binary": f"{count}, one output"}
    names |= {"multi_class": count, "one_hot": f"{count}, one-hot", "per_token": f"{count} at each position"}
    if task.encoding and task.encoding.next_token:
        return ", for the next token"
    return f", for {names[task.kind]}" if task.kind in names else ""
