"""One node of a roster."""

import warnings
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from torchgossip import Peer
from torchgossip.distributed.ranks import Ranks
from torchgossip.gossip.node import has_count, require_local
from torchgossip.jobs import peer_data, plugins, runner
from torchgossip.jobs.job import Job, fingerprint, name_of
from torchgossip.jobs.learner import Learner
from torchgossip.jobs.peer_log import Log
from torchgossip.jobs.scores import Scores
from torchgossip.jobs.watching import Watcher
from torchgossip.peers.identity.roster import Roster
from torchgossip.peers.identity.roster import name_of as node_name
from torchgossip.rules import Rule, VectorRule
from torchgossip.runs import configs
from torchgossip.runs.configs import Config
from torchgossip.runs.metric_log import Row
from torchgossip.support import checks, layout, seeds


def run(config: Config, folder: Path, watcher: Watcher, after_round: Callable[[int], None] | None = None) -> None:
    """The folder is that of a run of `train`. What a resumed node may change, such as its paths, is not stored."""
    own = config["peer"]
    stored = {key: value for key, value in config.items() if key != "peer"} | {
        "node": node_name(own["name"]),
        "shard": peer_data.is_sharded(config, own["shard"]),
        "topology": {"_target_": "roster"},
        "attack": own.get("attack", {"_target_": None}),  # known in a trial only
    }
    jobs: list[PeerJob] = []
    with ExitStack() as stack:

        def make(config: Config, ranks: Ranks) -> PeerJob:
            jobs.append(PeerJob(config, ranks, own, stack, watcher, after_round))
            return jobs[0]

        runner.run(make, stored, folder, watcher)
        if any((summary := jobs[0].log.summary()).values()):
            watcher.say("Neighbours, by number of exchanges", "bold")
            watcher.table(summary)


class PeerJob(Job):
    """Local training and a `Peer`, which listens from the first round until `stack` is closed."""

    name = "peer"

    def __init__(
        self,
        config: Config,
        ranks: Ranks,
        own: Config,
        stack: ExitStack,
        watcher: Watcher,
        after_round: Callable[[int], None] | None,
    ) -> None:
        roster, name = Roster.read(str(own["roster"])), config["node"]
        row, rule = roster.row(name), make_rule(config)
        require_local(rule)
        holders = own.get("names") or list(roster.sites)  # a trial's attackers get no shard
        data = peer_data.settings(config, holders, row, own["encoder"])
        self._learner = Learner(config | data, [name], ranks, first=row)
        self._local, self._scores = self._learner.local, Scores(config, self._learner)
        self._model = layout.model_on_row(self._local.recipe.model, self._local.executor.x[0])
        self._round, self._diverged, self.scores = 0, False, self._scores.columns
        self._steps = checks.count("gossip.steps", config["gossip"]["steps"], 1)
        self._peer = Peer(
            self._model,
            str(own["roster"]),
            name,
            rule,
            own["deadline"],
            key=None if own["key"] is None else str(own["key"]),
            grace=own["grace"],
            step_size=config["gossip"]["step_size"],
            weights=config["weights"],
            seed=config["seed"],
            rounds=config["rounds"] * self._steps,
        )
        self.network = roster.network(config["weights"])
        self.fingerprints = {"graph": fingerprint(self.network.edges)} | self._learner.fingerprints
        self.log = Log(sorted(self._peer.neighbours, key=roster.row), watcher.say)
        self.columns = ["round", "loss", "learning_rate", "threshold", *self.scores, *self.log.columns]
        self._given, self._after_round = config, after_round
        self._stack: ExitStack | None = stack
        self._about = _about(config, roster, rule, self._peer)

    @property
    def round(self) -> int:
        return self._round

    @property
    def diverged(self) -> bool:
        return self._diverged

    def advance(self, measure: bool) -> Row:
        if self._stack is not None:
            self._stack.enter_context(self._peer)
            self._stack = None
        x, coming, row = self._local.executor.x, self._round + 1, {"learning_rate": self._local.learning_rate}
        with seeds.borrowed_globals(x.device):
            row["loss"] = self._local.step(self._round)
        if x.isfinite().all():
            row |= self._gossip()
        self._round, self._diverged = max(coming, self._peer.round // self._steps), not x.isfinite().all()
        self._local.skip(self._round - coming)
        if coming < self.round == self._given["rounds"]:  # the runner did not know that this is the last
            row |= self.evaluate()
        if self._after_round:
            self._after_round(self.round)
        return row | {"round": self.round}

    def _gossip(self) -> Row:
        first, loss = True, partial(self._local.latest_loss, self._model, self._round)
        while first or self._peer.round % self._steps:
            stats, first = self._peer.gossip(loss, reset=first), False
            row = self.log.note(stats)
        return row | {"threshold": stats.threshold}

    def evaluate(self) -> Row:
        return self._scores.row()

    def state_dict(self) -> dict[str, Any]:
        own = {"round": self._round, "diverged": self._diverged, "peer": self._peer.state_dict()}
        return own | self._local.state_dict() | self._learner.stored() | {"neighbours": self.log.totals}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._round, self._diverged = state["round"], state["diverged"]
        self._local.load_state_dict(state)
        self._peer.load_state_dict(state["peer"])
        self.log.totals |= {name: totals for name, totals in state["neighbours"].items() if name in self.log.totals}

    def facts(self) -> dict[str, str]:
        config, facts = self._given, self._learner.facts()
        whose = f"a shard ({name_of(config['partition'])})" if config["shard"] else "all of the training part"
        facts["Data"] = f"{name_of(config['data'])}: {len(self._learner.data.shards[0]):,} samples, {whose}"
        return self._about | facts


def make_rule(config: Config) -> Rule | VectorRule:
    """Nobody knows the true count, so `byzantine` is what the rule assumes, unless it has a count of its own."""
    rule = plugins.make("rule", config["rule"])
    if isinstance(rule, Rule | VectorRule) and not has_count(rule):
        rule.assumed_byzantine = checks.counts("byzantine", config["byzantine"]).tolist()
    return rule


def _about(config: Config, roster: Roster, rule: Rule | VectorRule, peer: Peer) -> dict[str, str]:
    count, assumed = len(peer.neighbours), int(rule.assumed_counts(roster.network())[roster.row(peer.name)])
    if 0 < count < 2 * assumed:
        warnings.warn(
            f"{peer.name} assumes that {assumed} of its {count} neighbours may be Byzantine, so a robust rule will "
            f"hardly let it learn from them. Set byzantine={count // 2}, or add links.",
            stacklevel=1,
        )
    names = checks.some(sorted(peer.neighbours, key=roster.row), 12) or "none"
    return {
        "Node": f"{peer.name}, one of {len(roster.sites):,}, on {roster.sites[peer.name].address}",
        "Neighbours": f"{names}; {assumed} may be Byzantine",
        "Rule": configs.name(config["rule"]) + f", step size {peer.step_size:.4g}" * isinstance(rule, Rule),
    }
