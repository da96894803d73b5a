"""The average consensus problem."""

import dataclasses
from pathlib import Path
from typing import Any

import torch

from torchgossip.averaging import Spread
from torchgossip.distributed.ranks import Ranks
from torchgossip.gossip import RoundStats, averaging_step
from torchgossip.jobs import plugins, process, runner
from torchgossip.jobs.job import SimulatedJob, fingerprint, name_of, traffic
from torchgossip.jobs.watching import Watcher
from torchgossip.runs.configs import Config
from torchgossip.runs.metric_log import Row
from torchgossip.support import checks, seeds


def run(config: Config, folder: Path, watcher: Watcher) -> None:
    if process.is_sharded():
        raise ValueError("Only train runs on several ranks. Launch average without torchrun.")
    runner.run(AverageJob, config, folder, watcher)


class AverageJob(SimulatedJob):
    def __init__(self, config: Config, ranks: Ranks) -> None:
        super().__init__(config)
        self.scores = ["relative_mse", "relative_bias", "relative_variance"]
        self.columns = ["round", *self.scores, *(field.name for field in dataclasses.fields(RoundStats))]
        dtype = getattr(torch, checks.choice("dtype", config["dtype"], ("float64", "float32")))
        known = {
            "nodes": lambda: self.network.num_nodes,
            "dim": lambda: config["dim"],
            "seed": lambda: config["seed"],
        }
        with seeds.seeded(config["seed"]):
            self._x = torch.as_tensor(plugins.make("vectors", config["vectors"], **known)).to(ranks.device, dtype)
        self._start = Spread.of_inputs(self._x, self.gossip)
        self._source, self._bits = name_of(config["vectors"]), config["gossip"]["bits"]
        if "path" in config["vectors"]:
            self.fingerprints["file of vectors"] = fingerprint(self._x)

    @property
    def round(self) -> int:
        return self.gossip.round

    @property
    def diverged(self) -> bool:
        return not self._x.isfinite().all()

    def advance(self, measure: bool) -> Row:
        self._x, stats = averaging_step(self.gossip, self._x)
        return vars(stats) | self.evaluate() if measure else {}

    def evaluate(self) -> Row:
        bias, variance = Spread.of(self._x).errors_since(self._start).relative()
        return {"relative_mse": bias + variance, "relative_bias": bias, "relative_variance": variance}

    def state_dict(self) -> dict[str, Any]:
        return {"nodes": {"parameters": self._x.cpu().clone()}, "gossip": self.gossip.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._x = state["nodes"]["parameters"].to(self._x)
        self.gossip.load_state_dict(state["gossip"])

    def facts(self) -> dict[str, str]:
        dtype = str(self._x.dtype).removeprefix("torch.")
        return (
            super().facts()
            | {"Vectors": f"{self._source}: dimension {self._x.shape[1]:,}, {dtype}"}
            | traffic(self._bits, self._x[0])
        )
