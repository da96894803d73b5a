"""Refusing more nodes than the data can feed, before minutes go into their graph."""

import warnings
from collections.abc import Sequence
from typing import Any

from torchgossip import Network
from torchgossip.jobs.data import Data
from torchgossip.jobs.job import make_network
from torchgossip.runs.configs import Config
from torchgossip.support import seeds

_MANY = 1000  # up to here, a graph and its spectrum take less time than reading the data again might


def network_for_training(config: Config) -> Network:
    planned = _planned_nodes(config["topology"])
    _try_partition(config, range(planned))
    network = make_network(config)
    if not planned:
        _try_partition(config, network.nodes)
    return network


def _planned_nodes(topology: Config) -> int:
    """0 if only the graph itself can tell."""
    if not str(topology["_target_"]).startswith("torchgossip.topologies."):
        return 0
    rows = topology.get("rows", topology.get("nodes"))
    columns = (topology.get("columns") or rows) if "rows" in topology else 1
    return rows * columns if isinstance(rows, int) and isinstance(columns, int) else 0


def _try_partition(config: Config, nodes: Sequence[Any]) -> None:
    if len(nodes) > _MANY and config["model"]["_target_"] != "torchgossip.models.Pretrained":
        with warnings.catch_warnings(action="ignore"), seeds.seeded(seeds.derive(config["seed"], "dataset")):
            Data(config, nodes)
