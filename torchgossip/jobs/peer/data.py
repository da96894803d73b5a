"""What a node trains on, and what of that all sites must agree on."""

import json
from typing import Any

from torch.utils.data import Dataset

from torchgossip.distributed.ranks import Ranks
from torchgossip.jobs import plugins
from torchgossip.jobs.data import NAMED_DATASETS, partition_for
from torchgossip.jobs.job import name_of
from torchgossip.jobs.learner import Learner
from torchgossip.jobs.peer.notes import SiteNotes
from torchgossip.peers import terms
from torchgossip.runs import configs
from torchgossip.runs.configs import Config
from torchgossip.support import checks

_LOCAL_TO_A_SITE = "name", "revision", "outputs", "num_classes"  # of a model. Its weights and its shapes tell
_MOST_CLASSES = 1000  # that are compared one by one


def is_sharded(config: Config, shard: Any) -> bool:
    return config["data"]["_target_"] in NAMED_DATASETS if shard is None else checks.flag("shard", shard)


def learner(config: Config, ranks: Ranks, sites: list[str], notes: SiteNotes, is_real: bool) -> Learner:
    """On the node's shard of a dataset that all sites have, or on data of its own."""
    name, holders = config["node"], notes.holders or sites
    has_features = config["data"]["_target_"] == "torchgossip.data.table" and not config["data"].get("text")
    if has_features and not (config["encoder"] or config["init"] or config["shard"] or len(sites) == 1):
        raise ValueError(
            "Each site would encode its table in its own way, and the models would not fit together. Run "
            "`torchgossip encoding` on rows that all may see, and give every site its file as encoder=FILE. "
            "If all sites hold this very table, set shard=true."
        )
    partition = json.dumps(config["partition"]) if config["shard"] else None  # as text, or Hydra would call it
    part = {"_target_": f"{__name__}.own_part", "partition": partition, "names": holders, "row": holders.index(name)}
    return Learner(config | {"partition": part}, [name], ranks, sites.index(name), notes.secret, is_real)


def own_part(dataset: Dataset[Any], partition: str | None, names: list[str], row: int, seed: int) -> list[Any]:
    if partition is None:
        return [dataset]
    known = {"nodes": lambda: len(names), "node_labels": lambda: names, "seed": lambda: seed}
    return [plugins.make("partition", partition_for(dataset, json.loads(partition)), dataset, **known)[row]]


def shared(config: Config, learner: Learner) -> dict[str, Any]:
    """Besides what every `Peer` compares. The rule, the loss and the optimizer are a site's own business."""
    model = {key: value for key, value in config["model"].items() if key not in _LOCAL_TO_A_SITE}
    found = {"model": _described(model)} | {key: config[key] for key in ("seed", "rounds", "settle")}
    found |= {"gossip.steps": config["gossip"]["steps"], "partition": _described(config["partition"])}
    found |= {} if config["shard"] else {"partition": None}
    found[terms.INITIAL] = terms.rough_digest([learner.local.executor.x[0]])  # now, before any step or checkpoint
    if learner.start.earlier:
        found |= {terms.INITIAL: None, terms.CARRIED: ""}
    if config["data"]["_target_"] in NAMED_DATASETS:
        return found | {"data": name_of(config["data"])}
    return found | _encoding(learner)


def _encoding(learner: Learner) -> dict[str, Any]:
    """Classes are compared by number, since a site that lacks the last ones still numbers the rest alike."""
    encoder = learner.data.encoder
    classes = [*map(str, getattr(encoder, "classes", None) or learner.local.recipe.task.classes)]
    found: dict[str, Any] = {f"class {number}": name for number, name in enumerate(classes[:_MOST_CLASSES])}
    found |= {"classes": classes if len(classes) > _MOST_CLASSES else None}
    if encoder is not None:
        signature = encoder.signature().replace(repr(encoder.classes), "")
        found["encoder"] = terms.digest_of_text(signature)
    return found


def _described(option: Config) -> str:
    def details(option: Config) -> list[str]:
        given = {key: value for key, value in option.items() if not (value is None or configs.is_option(value))}
        return [f"{key}={value}" for key, value in sorted(given.items()) if key != "_target_"]

    return configs.name(option, details=details)
