"""What a node trains on: its shard of a dataset that all sites have, or data of its own."""

import json
import os
from pathlib import Path
from typing import Any

from torch.utils.data import Dataset

from torchgossip import data, load_run
from torchgossip.data.preparation import Splits
from torchgossip.files import text
from torchgossip.jobs import plugins
from torchgossip.jobs.data import NAMED_DATASETS
from torchgossip.runs.configs import Config
from torchgossip.support import checks

_TABLE = "torchgossip.data.table"
_NOTATION = ("missing", "separator", "decimal", "encoding", "header", "sheet", "day_first")


def is_sharded(config: Config, shard: Any) -> bool:
    return config["data"]["_target_"] in NAMED_DATASETS if shard is None else checks.flag("shard", shard)


def settings(config: Config, names: list[str], row: int, encoder: Any) -> Config:
    """The `data`, `partition` and `model` with which this node trains on its own part alone."""
    partition = json.dumps(config["partition"]) if config["shard"] else None  # as text, or Hydra would call it
    found = {"partition": {"_target_": f"{__name__}.own_part", "partition": partition, "names": names, "row": row}}
    if config["data"]["_target_"] != _TABLE:
        if encoder is not None:
            raise ValueError("An encoder is for tables. Set data=table, or leave it out.")
        return found
    if encoder is None:
        if config["shard"] or len(names) == 1:
            return found
        raise ValueError(
            "Each site would encode its table in its own way, and the models would not fit together. Run "
            "`torchgossip train data=table …` on rows that all may see, and give every site that run's folder as "
            "encoder=FOLDER. If all sites hold this very table, set shard=true."
        )
    model, classes = config["model"], _encoder(str(encoder)).classes
    accepted = plugins.accepted("model", model["_target_"]) if classes else set()
    sizes = {key: len(classes) for key in {"outputs", "num_classes"} & accepted if model.get(key) is None}
    kept = {key: config["data"].get(key) for key in ("path", "target", "test_fraction", *_NOTATION)}
    return found | {
        "data": {"_target_": f"{__name__}.table", "encoder": str(encoder), **kept},
        "model": model | sizes,  # a site may lack some classes
    }


def own_part(dataset: Dataset[Any], partition: str | None, names: list[str], row: int, seed: int) -> list[Any]:
    if partition is None:
        return [dataset]
    known = {"nodes": lambda: len(names), "node_labels": lambda: names, "seed": lambda: seed}
    return [plugins.make("partition", json.loads(partition), dataset, **known)[row]]


def table(encoder: str, path: str, target: Any, test_fraction: float, **notation: Any) -> Splits:
    return data.table(path, target, test_fraction=test_fraction, encoder=_encoder(encoder), **notation)


def _encoder(source: str | os.PathLike[str]) -> Any:
    """From a run, or from its `state_dict()` as JSON."""
    from torchgossip.data.tabular import TableEncoder

    path = Path(source).expanduser()
    if path.suffix.lower() != ".json":
        return load_run(path).encoder
    try:
        return TableEncoder.from_state_dict(json.loads(text.decode(path.read_bytes())))
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is not a table's encoder. Write run.encoder.state_dict() to it as JSON.") from error
