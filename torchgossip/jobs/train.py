"""Simulated training under attack."""

import dataclasses
from functools import partial
from pathlib import Path
from typing import Any

from torchgossip.attacks import Backdoor
from torchgossip.distributed.ranks import Ranks
from torchgossip.jobs import crowding, runner
from torchgossip.jobs.job import SimulatedJob, traffic
from torchgossip.jobs.learner import Learner
from torchgossip.jobs.mixing import MixingCount
from torchgossip.jobs.scores import Scores
from torchgossip.jobs.watching import Watcher
from torchgossip.rules import Isolated
from torchgossip.runs.configs import Config
from torchgossip.runs.metric_log import Row
from torchgossip.support import checks
from torchgossip.training.trainer import RoundRecord, listen_in, mixed_nodes, trainer_of


def run(config: Config, folder: Path, watcher: Watcher) -> None:
    runner.run(TrainJob, config, folder, watcher)


class TrainJob(SimulatedJob):
    def __init__(self, config: Config, ranks: Ranks, nodes_only: bool = False) -> None:
        super().__init__(config, crowding.network_for_training(config))
        self._steps, self._bits = checks.count("gossip.steps", config["gossip"]["steps"]), config["gossip"].get("bits")
        self._batch_size = config["eval_batch_size"]
        self.learner = Learner(config, self.network.nodes, ranks)
        self._new_scoring = partial(Scores, config, self.learner, self.network.nodes, nodes_only)
        if nodes_only and isinstance(self.gossip.rule, Isolated):  # an audit's baseline is the models alone themselves
            self.learner.personal = None
            if self.learner.local.is_private:  # a site that stays alone needs no noise
                self.learner.local = self.learner.local.twin()
        listens = nodes_only and self.gossip.attack is None and not isinstance(self.gossip.rule, Isolated)
        self._rounds_heard = config["rounds"] if listens else 0
        self.personal = self.learner.personal
        self._compose()
        is_alone = isinstance(self.gossip.rule, Isolated) or not (self._steps and self.network.num_edges)
        self._mixing = MixingCount(self.network.nodes, config["rounds"], not (is_alone or nodes_only))
        self.fingerprints |= self.learner.fingerprints
        self.scores = self.scoring.columns + ["backdoor_success"] * isinstance(self.gossip.attack, Backdoor)
        self.columns = [field.name for field in dataclasses.fields(RoundRecord)] + self.scores
        self.columns += self.scoring.columns_alone

    def _compose(self) -> None:
        self.trainer = trainer_of(self.learner.local, self.personal, self.gossip, self._steps)
        self.scoring = self._new_scoring()
        self._leak = listen_in(self.trainer, self.learner.data.test, self._rounds_heard) if self._rounds_heard else None

    @property
    def round(self) -> int:
        return self.trainer.round

    @property
    def diverged(self) -> bool:
        return self.trainer.diverged

    def advance(self, measure: bool) -> Row:
        row = {}
        if measure:
            row = vars(self.trainer.step())
        else:
            self.trainer.fit(1)
        self._mixing.note(mixed_nodes(self.trainer), self.round)
        return row

    def evaluate(self) -> Row:
        row, is_shared = self.scoring.current(), not (self.personal and self.personal.choices)
        if "backdoor_success" in self.scores:
            success = self.trainer.backdoor_success(self.learner.data.test, self._batch_size, shared=is_shared)
            row["backdoor_success"] = float(success.mean())
        return row

    def summary(self) -> dict[str, Any]:
        spent = self.learner.local.spent()
        own = ({"privacy": spent} if spent else {}) | (self._leak.summary() if self._leak else {})
        return {"mixed_rounds": self._mixing.least} | super().summary() | own

    def status(self) -> dict[str, Any]:
        """Only rank 0 is asked, and answers for its own nodes."""
        spent = [account.spent(exactly=False) for account in self.learner.local.accounts if account]
        return {"privacy": max(spent, key=lambda own: own["epsilon"])} if spent else {}

    def state_dict(self) -> dict[str, Any]:
        leak = {"leak": self._leak.state_dict()} if self._leak else {}
        return self.trainer.state_dict() | self.learner.stored() | self._mixing.state_dict() | leak

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.learner.prepare_for(state)
        self._compose()
        self.trainer.load_state_dict(state)
        self._mixing.load_state_dict(state)
        if self._leak and "leak" in state:
            self._leak.load_state_dict(state["leak"])

    def facts(self) -> dict[str, str]:
        return super().facts() | self.learner.facts() | traffic(self._bits, self.trainer.parameters[0])
