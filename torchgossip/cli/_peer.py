"""torchgossip peer."""

import warnings
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from torchgossip import Peer
from torchgossip.cli import _peer_data, _plugins, _runner
from torchgossip.cli._config import Config
from torchgossip.cli._display import Display
from torchgossip.cli._job import fingerprint, name_of
from torchgossip.cli._peer_log import Log
from torchgossip.cli._train import TrainJob
from torchgossip.distributed.ranks import Ranks
from torchgossip.peers import has_count, require_local
from torchgossip.peers.roster import Roster
from torchgossip.peers.roster import name_of as node_name
from torchgossip.rules import Rule, VectorRule
from torchgossip.runs import configs
from torchgossip.runs.metric_log import Row
from torchgossip.support import checks
from torchgossip.training.single import SingleNode, skip_to

# The trainer sees a network of one node, and the peer does the gossip.
_ALONE = {
    "topology": {"_target_": "torchgossip.topologies.complete", "nodes": 1},
    "rule": {"_target_": "torchgossip.rules.Isolated"},
    "attack": {"_target_": None},
    "byzantine": 0,
    "gossip": {"steps": 0, "step_size": "auto", "link_loss": 0.0, "kernel": "auto"},
}


def run(config: Config, folder: Path, display: Display, after_round: Callable[[int], None] | None = None) -> None:
    """The folder is that of a run of `train`. What a resumed node may change, such as its paths, is not stored."""
    own = config["peer"]
    stored = {key: value for key, value in config.items() if key != "peer"} | {
        "node": node_name(own["name"]),
        "shard": _peer_data.is_sharded(config, own["shard"]),
        "topology": {"_target_": "roster"},
        "attack": own.get("attack", {"_target_": None}),  # known in a trial only
    }
    jobs: list[PeerJob] = []
    with ExitStack() as stack:

        def make(config: Config, ranks: Ranks) -> PeerJob:
            jobs.append(PeerJob(config, ranks, own, stack, display, after_round))
            return jobs[0]

        _runner.run(make, stored, folder, _NodeDisplay(display.brief))
        if any((summary := jobs[0].log.summary()).values()):
            display.say("Neighbours, by number of exchanges", "bold")
            display.table(summary)


class _NodeDisplay(Display):
    def setup(self, command: str, facts: Callable[[], Mapping[str, str]], round: int) -> None:
        super().setup("peer", facts, round)


class PeerJob(TrainJob):
    """It starts to listen in its first round, and until `stack` is closed."""

    def __init__(
        self,
        config: Config,
        ranks: Ranks,
        own: Config,
        stack: ExitStack,
        display: Display,
        after_round: Callable[[int], None] | None,
    ) -> None:
        roster, name = Roster.read(str(own["roster"])), config["node"]
        row, rule = roster.row(name), make_rule(config)
        require_local(rule)
        holders = own.get("names") or list(roster.sites)  # a trial's attackers get no shard
        data = _peer_data.settings(config, holders, row, own["encoder"])
        super().__init__(config | _ALONE | data, ranks)
        self._node = SingleNode(self._trainer, self._task.shards[0], row, config["batch_size"])
        self._steps = checks.count("gossip.steps", config["gossip"]["steps"], 1)
        self._peer = Peer(
            self._node.model,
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
        self.fingerprints["graph"] = fingerprint(self.network.edges)
        self.log = Log(sorted(self._peer.neighbours, key=roster.row), display.say)
        self.columns = ["round", "loss", "learning_rate", "threshold", *self.scores, *self.log.columns]
        self._given, self._after_round = config, after_round
        self._stack: ExitStack | None = stack
        self._about = _about(config, roster, rule, self._peer)

    def advance(self, measure: bool) -> Row:
        if self._stack is not None:
            self._stack.enter_context(self._peer)
            self._stack = None
        trainer, record = self._trainer, self._trainer.step()
        row = {"loss": record.loss, "learning_rate": record.learning_rate}
        if not trainer.diverged:
            row |= self._gossip()
            skip_to(trainer, self._peer.round // self._steps)
            trainer.diverged = not trainer.parameters.isfinite().all()
        if record.round < self.round == self._given["rounds"]:  # the runner did not know that this is the last
            row |= self.evaluate()
        if self._after_round:
            self._after_round(self.round)
        return row | {"round": self.round}

    def _gossip(self) -> Row:
        first = True
        while first or self._peer.round % self._steps:
            stats, first = self._peer.gossip(self._node.loss, reset=first), False
            row = self.log.note(stats)
        return row | {"threshold": stats.threshold}

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"peer": self._peer.state_dict(), "neighbours": self.log.totals}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self._peer.load_state_dict(state["peer"])
        self.log.totals |= {name: totals for name, totals in state["neighbours"].items() if name in self.log.totals}

    def facts(self) -> dict[str, str]:
        config, facts = self._given, super().facts()
        whose = f"a shard ({name_of(config['partition'])})" if config["shard"] else "all of the training part"
        facts["Data"] = f"{name_of(config['data'])}: {len(self._task.shards[0]):,} samples, {whose}"
        return self._about | {k: v for k, v in facts.items() if k not in ("Network", "Byzantine", "Rule", "Attack")}


def make_rule(config: Config) -> Rule | VectorRule:
    """Nobody knows the true count, so `byzantine` is what the rule assumes, unless it has a count of its own."""
    rule = _plugins.make("rule", config["rule"])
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
