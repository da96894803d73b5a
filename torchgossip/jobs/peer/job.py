"""One node of a roster: local training, composed with a `Peer`."""

import math
import time
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any, Self

from torchgossip.distributed.ranks import Ranks
from torchgossip.gossip.node import has_count, require_local
from torchgossip.jobs import plugins
from torchgossip.jobs.job import Job, name_of, traffic
from torchgossip.jobs.peer import data
from torchgossip.jobs.peer.log import Log
from torchgossip.jobs.peer.notes import SiteNotes
from torchgossip.jobs.scores import Scores
from torchgossip.jobs.watching import Watcher
from torchgossip.peers import CutOff
from torchgossip.peers.attended import AttendedPeer
from torchgossip.peers.identity.roster import Roster
from torchgossip.rules import Rule, VectorRule
from torchgossip.runs import configs
from torchgossip.runs.configs import Config
from torchgossip.runs.metric_log import Row
from torchgossip.support import checks, layout, seeds

WAITS = "deadline", "grace", "quorum", "patience"


class _SignalledError(Exception):
    """It ends a wait."""


class PeerJob(Job):
    """Its peer is connected from the first round until the run has finished, or the `with` block ends.

    The config's `rounds` include those that only settle.

    Attributes:
        after_round, may_leave: for a trial, which follows its nodes and keeps them until all have finished.
    """

    name = "peer"

    def __init__(self, config: Config, ranks: Ranks, own: Config, folder: Path, watcher: Watcher) -> None:
        roster, name = Roster.read(str(own["roster"])), config["node"]
        roster.row(name)
        rule, self._training_rounds = make_rule(config), config["rounds"] - own["settle"]
        require_local(rule)
        holders = own.get("names") or list(roster.sites)  # a trial's attackers get no shard
        self._notes = SiteNotes(
            folder, name, holders if config["shard"] else None, checks.flag("secret", own["secret"])
        )
        training = config | {"rounds": self._training_rounds}
        self._learner = data.learner(training, ranks, list(roster.sites), self._notes, own["encoder"])
        self._local, self.scoring = self._learner.local, Scores(config, self._learner)
        self._model = layout.model_on_row(self._local.recipe.model, self._local.executor.x[0])
        self._round, self._diverged, self.scores = 0, False, self.scoring.columns
        self._steps = checks.count("gossip.steps", config["gossip"]["steps"], 1)
        self._stepped: Row | None = None  # if the coming round's local steps are done
        self.peer = AttendedPeer(
            self._model,
            str(own["roster"]),
            name,
            rule,
            key=None if own["key"] is None else str(own["key"]),
            step_size=config["gossip"]["step_size"],
            weights=config["weights"],
            seed=config["seed"],
            rounds=config["rounds"] * self._steps,
            listen=own["listen"],
            bits=config["gossip"].get("bits"),
            by_size=config["gossip"].get("by_size") or False,
            shared=data.shared(training, own["settle"], self._learner),
            **{key: own[key] for key in WAITS},
        )
        self.peer.on_wait = self._wait
        self.network, self.fingerprints = roster.network(config["weights"]), self._learner.fingerprints
        self.log = Log(sorted(self.peer.neighbours, key=roster.row), watcher.say)
        self._config, self._may_be_alone = config, own["quorum"] == 0 or not self.peer.neighbours
        self._about = _about(config, roster, rule, self.peer)
        self._connection: ExitStack | None = None
        self.after_round: Callable[[int], None] = lambda round: None
        self.may_leave: Callable[[], bool] = lambda: True
        self._list_columns()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        if self._connection:
            self._connection.__exit__(*error)

    @property
    def round(self) -> int:
        return self._round

    @property
    def diverged(self) -> bool:
        return self._diverged

    def advance(self, measure: bool) -> Row | None:
        if self._connection is None:
            self._notes.save()
            self._connection = ExitStack()
            self._connection.enter_context(self.peer)
        x, coming = self._local.executor.x, self._round + 1
        self._stepped = row = self.step_locally() if self._stepped is None else self._stepped
        try:
            row = row | (self._gossip() if x.isfinite().all() else {})
        except (CutOff, _SignalledError) as error:
            self.failure = error if isinstance(error, CutOff) else None
            return None
        self._round, self._diverged = max(coming, self.peer.round // self._steps), not x.isfinite().all()
        self._local.skip(max(0, min(self._round, self._training_rounds) - coming))
        self._stepped = None
        if coming < self.round == self._config["rounds"]:  # the runner did not know that this is the last
            row |= self.evaluate()
        self.after_round(self.round)
        return row | {"round": self.round}

    def step_locally(self) -> Row:
        if self._round >= self._training_rounds:
            return {"loss": math.nan, "learning_rate": 0.0}
        with seeds.borrowed_globals(self._local.executor.x.device):
            return {"learning_rate": self._local.learning_rate, "loss": self._local.step(self._round)}

    def _gossip(self) -> Row:
        peer, steps, loss = self.peer, self._steps, partial(self._local.latest_loss, self._model, self._round)
        while True:
            stats = peer.gossip(loss, reset=peer.round % steps == 0)
            row = self.log.note(stats)
            if peer.round % steps == 0:
                break
        if peer.round == self._config["rounds"] * steps and not (self.log.has_heard or self._may_be_alone):
            peer.round = self._round * steps
            problems = {name: one.problem for name, one in stats.neighbours.items()}
            raise CutOff(f"{peer.name} came to its last round without having heard any neighbour.", problems)
        return row | {"threshold": stats.threshold}

    def _wait(self, problems: dict[str, str]) -> None:
        if self.is_signalled():
            raise _SignalledError
        self.log.wait(self.peer.round + 1, problems)

    def evaluate(self) -> Row:
        return self.scoring.row()

    def summary(self) -> dict[str, Any]:
        """A run that has ended first sees its last message off, so that all its bytes are counted."""
        if self._connection and (self._diverged or self._round == self._config["rounds"]):
            while not (self.may_leave() or self.is_signalled()):
                time.sleep(0.01)
            self._connection.close()
        return {"bytes_per_link": round(self.peer.bytes_per_link), "neighbours": self.log.summary()}

    def state_dict(self) -> dict[str, Any]:
        own = {"round": self._round, "diverged": self._diverged, "stepped": self._stepped}
        own |= {"peer": self.peer.state_dict(), "neighbours": self.log.totals, "distances": self.log.distances}
        return own | self._local.state_dict() | self._learner.stored()

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._round, self._diverged, self._stepped = state["round"], state["diverged"], state.get("stepped")
        self._local.load_state_dict(state)
        self.peer.load_state_dict(state["peer"])
        self.log.resume(state["neighbours"], state.get("distances", {}))
        self._list_columns()

    def facts(self) -> dict[str, str]:
        config, facts = self._config, self._learner.facts()
        whose = f"a shard ({name_of(config['partition'])})" if config["shard"] else "all of the training part"
        facts["Data"] = f"{name_of(config['data'])}: {len(self._learner.data.shards[0]):,} samples, {whose}"
        facts["Training"] += ", drawn from this site's secret" * (self._notes.secret is not None)
        if settle := config["rounds"] - self._training_rounds:
            facts["Training"] += f"; then {settle:,} rounds to settle"
        return self._about | facts | traffic(config["gossip"].get("bits"), self._local.executor.x[0])

    def _list_columns(self) -> None:
        self.columns = ["round", "loss", "learning_rate", "threshold", *self.scores, *self.log.columns]


def make_rule(config: Config) -> Rule | VectorRule:
    """Nobody knows the true count, so `byzantine` is what the rule assumes, unless it has a count of its own."""
    rule = plugins.make("rule", config["rule"])
    if isinstance(rule, Rule | VectorRule) and not has_count(rule):
        rule.assumed_byzantine = checks.counts("byzantine", config["byzantine"]).tolist()
    return rule


def _about(config: Config, roster: Roster, rule: Rule | VectorRule, peer: AttendedPeer) -> dict[str, str]:
    count, assumed = len(peer.neighbours), int(rule.assumed_counts(roster.network())[roster.row(peer.name)])
    if 0 < count < 2 * assumed:
        warnings.warn(
            f"{peer.name} assumes that {assumed} of its {count} neighbours may be Byzantine, so a robust rule will "
            f"hardly let it learn from them. Set byzantine={count // 2}, or add links.",
            stacklevel=1,
        )
    names, address = checks.some(sorted(peer.neighbours, key=roster.row), 12), roster.sites[peer.name].address
    return {
        "Node": f"{peer.name}, one of {len(roster.sites):,}, {f'on {address}' if address else 'only dialling out'}",
        "Neighbours": f"{names or 'none'}; {assumed} may be Byzantine",
        "Rule": configs.name(config["rule"]) + f", step size {peer.step_size:.4g}" * isinstance(rule, Rule),
    }
