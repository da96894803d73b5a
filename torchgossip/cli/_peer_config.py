"""The configs of `peer` and `trial`: that of `train`, and a few keys of their own under `peer`."""

import copy
from typing import Any

from hydra.conf import HydraConf
from omegaconf import DictConfig, OmegaConf, open_dict

from torchgossip.cli import _config
from torchgossip.jobs import process
from torchgossip.jobs.peer.job import WAITS
from torchgossip.runs.configs import Config

OWN_KEYS = {
    "peer": ("roster", "name", "key", "listen", "proxy", "check", *WAITS, "settle", "secret", "shard", "exclude"),
    "trial": (*WAITS, "kill_at", "away", "simulate"),
}
_SIMULATED = {
    "topology": "The roster holds the graph",
    "attack": "A real node is honest; `torchgossip trial` runs attacks",
}


def plain(command: str, composed: DictConfig, context: HydraConf) -> Config:
    if process.is_sharded():
        raise ValueError(f"torchgossip {command} cannot run inside torchrun. Start it on its own.")
    typed = dict(override.lstrip("+").partition("=")[::2] for override in context.overrides.task)
    for key in typed:
        if command == "peer" and (reason := _SIMULATED.get(key.partition(".")[0])):
            raise ValueError(f"{reason}, so leave out {key}.")
    resolved: Any = OmegaConf.to_container(composed, resolve=True)
    own, rest = {key: resolved.get(key) for key in OWN_KEYS[command]}, copy.deepcopy(composed)
    for key in (key for key, value in own.items() if value == "???"):
        raise ValueError(f"{key} has no default. Give it on the command line: {key}=…")
    if "name" in typed and not isinstance(own["name"], str):  # Hydra reads 1.10 and 1_000 as numbers
        own["name"] = typed["name"]
    if "exclude" in typed and isinstance(own["exclude"], list):
        spelt = [name.strip() for name in typed["exclude"].strip("[]").split(",")]
        own["exclude"] = [spelt[k] if isinstance(n, int | float) else n for k, n in enumerate(own["exclude"])]
    if command == "peer" and own["shard"] is None and any(key.partition(".")[0] == "partition" for key in typed):
        own["shard"] = True
    with open_dict(rest):
        for key in own:
            rest.pop(key, None)
    config = _config.plain("train", rest, context)
    if config["gossip"]["link_loss"] != 0:
        raise ValueError("Real peers lose links for real, and cannot simulate it. Leave out gossip.link_loss.")
    return config | {"peer": own}
