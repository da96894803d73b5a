"""The data of a training run, and its split between the nodes."""

import hashlib
import json
import os
import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property, partial
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch
from torch.utils.data import Subset

from torchgossip import data
from torchgossip.data import encoders, fitting, grouping, history, inspection, splitting
from torchgossip.data.preparation import Splits
from torchgossip.files import edition, headers, text
from torchgossip.jobs import plugins
from torchgossip.jobs.job import name_of, span
from torchgossip.pretrained import Pretrained
from torchgossip.runs import ENCODER, configs, encoder_state
from torchgossip.runs.configs import Config
from torchgossip.support import damage, layout

NAMED_DATASETS = {
    f"torchgossip.data.{name}" for name in ("digits", "mnist", "fashion_mnist", "cifar10", "cifar100", "fortunes")
}
_FILE_READERS = {"torchgossip.data.npz", "torchgossip.data.table"}
_FOLDER_READERS = {"torchgossip.data.fortunes", "torchgossip.data.image_folder"}
_UNHEEDED = ("group", "drop", "categorical", "numeric", "task", "clip")  # beside an encoder, before edition 3
_FOR_QUANTITIES = re.compile(r"torch(gossip)?\..*\.(mse|(smooth_?)?l1|huber)(_?loss)?", re.IGNORECASE)


class Data:
    """`train`, `test`, and the `shards` of `train`. It draws from the global generators.

    Args:
        nodes: the shards' labels.
        shared: the encoder that all sites use, in place of one that is fitted to this data.
        pretrained: the model whose tokenizer or image processor prepares the data.
        earlier: the rows of the run that this one starts from.

    Attributes:
        encoder: None for a dataset of the user's own.
    """

    _last: ClassVar[dict[str, "_Loaded"]] = {}  # a sweep reads and prepares a built-in dataset or a file once

    def __init__(
        self,
        config: Config,
        nodes: Sequence[Any],
        shared: Any = None,
        pretrained: Pretrained | None = None,
        earlier: history.History | None = None,
    ) -> None:
        self._config = config
        with edition.of(config), splitting.blind(bool(config.get("privacy"))):
            self._loaded = self._load(_settings(config, shared), shared, pretrained, earlier)
        (self.train, self.test), self.encoder = self._loaded.splits, self._loaded.encoder
        inspection.length(self.train, "The dataset")
        self._partition = partition_for(self.train, config["partition"])
        known = {
            "nodes": lambda: len(nodes),
            "node_labels": lambda: list(nodes),
            "seed": lambda: config["seed"],
        }
        self.shards = plugins.make("partition", self._partition, self.train, **known)
        is_ours = config["data"]["_target_"] in _FILE_READERS | _FOLDER_READERS
        is_blind = name_of(config["partition"]) in ("iid", "dirichlet", "label_shards", "label_groups")
        if is_ours and is_blind and grouping.groups(self.train) is not None:
            sites = "data.group" if config["data"].get("group") else "the folders of sites, or their files"
            warnings.warn(
                f"This partition ignores {sites}. For a node per group, set partition=by_group.", stacklevel=1
            )

    def _load(self, settings: Config, shared: Any, pretrained: Pretrained | None, earlier: Any) -> "_Loaded":
        load = partial(_Loaded, settings, self._config["seed"], shared, pretrained, earlier)
        if (files := _stamps(settings)) is None:
            return load()
        preparation = [shared and shared.state_dict(), pretrained and [pretrained.base.reference(), pretrained.sizes]]
        preparation += [earlier and layout.digest(earlier), bool(self._config.get("privacy"))]
        if (key := json.dumps([settings, edition.current(), files, preparation])) not in self._last:
            self._last.clear()
            with warnings.catch_warnings(record=True) as raised:
                warnings.simplefilter("always", UserWarning)
                self._last[key] = load()
            self._last[key].raised = raised
        for warning in self._last[key].raised:
            warnings.warn(warning.message, stacklevel=1)
        return self._last[key]

    def facts(self) -> dict[str, str]:
        """For the banner."""
        name, sizes = name_of(self._config["data"]), torch.tensor([len(shard) for shard in self.shards])
        facts = {"Data": f"{name}: {span(sizes)} samples per node ({name_of(self._partition)})"}
        summary = self.encoder.summary if self.encoder else {}
        return facts | {f"  {name}": line for name, line in summary.items()}

    def fingerprints(self) -> dict[str, str]:
        """Of a table, so that a resume notices a changed cell."""
        return self._loaded.fingerprints

    def history(self, validation: Sequence[Any], earlier: history.History | None) -> history.History | None:
        """Which part each row has, with these held back from the shards."""
        held = [history.digests(part) for part in validation]
        known = np.concatenate([np.zeros(0, np.int64), *(part for part in held if part is not None)])
        return history.of(self.train, self.test, known, earlier)


def history_of(config: Config, encoder: Any, fingerprints: dict[str, str]) -> history.History | None:
    """Of a run that stored none, if its table is still as it was. No code that its settings name is run."""
    if config["data"]["_target_"] != "torchgossip.data.table" or any(map(configs.is_option, config["data"].values())):
        return None
    with suppress(ValueError), warnings.catch_warnings(action="ignore"), edition.of(configs.upgrade(config)):
        loaded = _Loaded(_settings(config, encoder), config["seed"], encoder, None, None)
        if loaded.fingerprints["table"] == fingerprints.get("table"):
            return history.of(*loaded.splits, np.zeros(0, np.int64), None)
    return None


def takes_an_encoder(settings: Config) -> bool:
    return "encoder" in plugins.accepted("data", settings["_target_"])


def partition_for(dataset: Any, partition: Config) -> Config:
    """A language model's texts have no labels for the default partition to go by, so they are dealt out evenly."""
    is_unlabelled = getattr(getattr(dataset, "encoder", None), "continues_texts", False)
    if is_unlabelled and partition["_target_"] == "torchgossip.partitions.dirichlet":
        return {"_target_": "torchgossip.partitions.iid"}
    return partition


def shared_encoder(source: str | os.PathLike[str]) -> Any:
    """The encoder of a run's data, from the run or from its encoder's `state_dict()` as JSON."""
    path = Path(source).expanduser()
    path = path / ENCODER if (path / ENCODER).is_file() else path
    is_json = path.suffix.lower() == ".json"
    state = None if is_json else encoder_state(path)
    if is_json and not path.is_file():
        raise ValueError(f"There is no encoding at {path}. Make one with `torchgossip encoding`.")
    if is_json:
        damage.check_json(path, path.read_bytes())
    try:
        return encoder_of(state or json.loads(text.decode(path.read_bytes())))
    except Exception as error:
        raise ValueError(f"{path} is not an encoder. Make one with `torchgossip encoding`.") from error


def encoder_of(state: dict[str, Any]) -> Any:
    return encoders.from_state_dict(state.get("data", state))  # each site's pretrained model adds its own part


class _Loaded:
    """The splits, ready for the model, and the warnings that reading them raised."""

    def __init__(self, settings: Config, seed: int, shared: Any, pretrained: Pretrained | None, earlier: Any) -> None:
        self.raised: list[warnings.WarningMessage] = []
        splits = read(settings, seed, shared)
        if settings["_target_"] in NAMED_DATASETS - _FOLDER_READERS:
            history.number(splits, settings["_target_"])
        if earlier is not None:
            is_drawn = settings["_target_"] == "torchgossip.data.table" and not settings.get("test_path")
            whole = getattr(splits[0], "dataset", None)
            is_drawn = is_drawn or all(type(part) is Subset and part.dataset is whole for part in splits)
            splits = history.split_again(splits, earlier, settings.get("test_fraction") or 0.2, is_drawn)
        self._read = splits
        self.splits = splits if pretrained is None else pretrained.prepare(*splits)
        for prepared, source in zip(self.splits, splits, strict=True) if pretrained else ():
            history.pass_on(source, prepared)
        encoder = getattr(self.splits[0], "encoder", None)
        self.encoder: Any = encoder if isinstance(encoder, encoders.Encoder) or _is_of_a_table(encoder) else None

    @cached_property
    def fingerprints(self) -> dict[str, str]:
        if not _is_of_a_table(encoder := getattr(self._read[0], "encoder", None)):
            return {}
        digest = hashlib.sha256(encoder.signature().encode())  # type: ignore[union-attr]
        for split in self._read:
            for tensor in getattr(split, "tensors", ()):
                digest.update(tensor.detach().cpu().contiguous().numpy().data)
            if (texts := getattr(split, "texts", None)) is not None:
                targets = inspection.listed_labels(split)
                digest.update(json.dumps([texts, None if targets is None else targets.tolist()]).encode())
        return {"table": digest.hexdigest()[:16]}


def _is_of_a_table(encoder: Any) -> bool:
    if encoder is None or isinstance(encoder, encoders.Encoder):
        return False
    from torchgossip.data.tabular import TableEncoder

    return isinstance(encoder, TableEncoder)


def _settings(config: Config, shared: Any) -> Config:
    """What the loss implies: the label that an npz file leaves alone, and whether a table's target is a quantity."""
    settings, ignored = config["data"], config["loss"].get("ignore_index")
    if shared is not None and settings["_target_"] == "torchgossip.data.table" and not edition.since(3):
        _warn_of_unheeded(settings, shared)
        return {key: value for key, value in settings.items() if key not in _UNHEEDED}
    if settings["_target_"] == "torchgossip.data.npz" and ignored is not None:
        return {"ignore_index": ignored} | settings
    is_open = settings["_target_"] == "torchgossip.data.table" and settings.get("task") is None
    if is_open and _FOR_QUANTITIES.fullmatch(str(config["loss"].get("_target_"))):
        return settings | {"task": "regression"}
    return settings


def _warn_of_unheeded(settings: Config, shared: Any) -> None:
    from torchgossip.data.tabular import listed

    for name in listed(settings.get("drop")):
        if headers.find(name, getattr(shared, "columns", ())):
            fitting.overruled(f"data.drop names the column {name!r}, but the shared encoding takes it")


def _stamps(settings: Config) -> list[Any] | None:
    """What changes with the files that the splits are read from, or None if that cannot be told."""
    if settings["_target_"] in _FOLDER_READERS:
        root = Path(str(settings.get("root"))).expanduser()
        paths = sorted(Path(folder, name) for folder, _, names in os.walk(root, followlinks=True) for name in names)
        if settings.get("table") and not (root / settings["table"]).is_file():
            paths.append(Path(settings["table"]).expanduser())
    elif settings["_target_"] in _FILE_READERS:
        given = [settings[key] for key in ("path", "test_path") if settings.get(key)]
        paths = [
            Path(str(path)).expanduser() for each in given for path in (each if isinstance(each, list) else [each])
        ]
    else:
        return [] if settings["_target_"] in NAMED_DATASETS else None
    if not paths or not all(path.is_file() for path in paths):
        return None
    return [
        [os.path.abspath(path), (s := path.stat()).st_ino, s.st_size, s.st_mtime_ns, s.st_ctime_ns] for path in paths
    ]


def read(settings: Config, seed: int, shared: Any) -> Splits:
    """A target that returns one dataset has a share of it held out."""
    fraction = settings.get("test_fraction", 0.2)
    if "test_fraction" not in plugins.accepted("data", settings["_target_"]):
        settings = {key: value for key, value in settings.items() if key != "test_fraction"}
    if shared is not None and not takes_an_encoder(settings):
        raise ValueError("An encoder is for data=table, npz or image_folder. Choose one of those, or leave it out.")
    made = plugins.make("data", settings, seed=lambda: seed, **({"encoder": lambda: shared} if shared else {}))
    if isinstance(made, tuple | list) and len(made) == 2:  # random_split returns a list
        return made[0], made[1]
    inspection.length(made, f"What {settings['_target_']} returns, unless it is (train, test),")
    return data.split(made, fraction)
