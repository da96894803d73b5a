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
from torchgossip.jobs.peer import data, page
from torchgossip.jobs.peer.concerns import Concerns
from torchgossip.jobs.peer.log import Log
from torchgossip.jobs.peer.notes import SiteNotes
from torchgossip.jobs.peer.purse import Purse
from torchgossip.jobs.scores import Scores
from torchgossip.jobs.watching import Watcher
from torchgossip.peers import CutOff, PeerStats
from torchgossip.peers.attended import AttendedPeer
from torchgossip.peers.identity.roster import Roster
from torchgossip.peers.pulls import Pulls
from torchgossip.rules import Isolated, Rule, VectorRule
from torchgossip.runs import configs
from torchgossip.runs.configs import Config
from torchgossip.runs.metric_log import Row
from torchgossip.runs.phases import SETTLING, TRAINING, Phases
from torchgossip.support import checks, layout, seeds
from torchgossip.training.personal import SHARED

WAITS = "deadline", "grace", "quorum", "patience"


class DivergedError(ValueError):
    """A node's parameters are no longer finite."""


class _SignalledError(Exception):
    """It ends a wait."""


class PeerJob(Job):
    """Its peer is connected from the first round until the run has finished, or the `with` block ends.

    Attributes:
        after_round, may_leave: for a trial, which follows its nodes and keeps them until all have finished.
    """

    name = "peer"

    def __init__(self, config: Config, ranks: Ranks, own: Config, folder: Path, watcher: Watcher) -> None:
        roster, name = Roster.read(str(own["roster"])), config["node"]
        roster.row(name)
        rule, self._phases = make_rule(config), Phases.of(config)
        require_local(rule)
        holders = own.get("names") or list(roster.sites)  # a trial's attackers get no shard
        self._notes = SiteNotes(
            folder, name, holders if config["shard"] else None, checks.flag("secret", own["secret"])
        )
        self._learner = data.learner(config, ranks, list(roster.sites), self._notes, is_real="names" not in own)
        self._local, self.scoring = self._learner.local, Scores(config, self._learner, [name])
        self.personal, self._purse = self._learner.personal, Purse(self._local, folder)
        self.saves_each_round = self._local.is_private  # steps that a kill undoes stay spent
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
            rounds=self._phases.rounds * self._steps,
            listen=own["listen"],
            bits=config["gossip"].get("bits"),
            by_size=config["gossip"].get("by_size") or False,
            local_steps=config["local_steps"],
            exclude=own["exclude"],
            proxy=own["proxy"],
            shared=data.shared(config, self._learner),
            **{key: own[key] for key in WAITS},
        )
        self.peer.on_wait, self.peer.pulls = self._wait, Pulls([name, *self.peer.neighbours], self._local.executor.x[0])
        self._concerns, self._deadline = Concerns(self._local, self.peer.pulls), own["deadline"]
        self.network, self.fingerprints = roster.network(config["weights"]), self._learner.fingerprints
        self.log = Log(sorted(self.peer.neighbours, key=roster.row), watcher.event)
        self._config, self._mixed = config, {TRAINING: 0, SETTLING: 0}  # rounds
        self._may_be_alone = own["quorum"] == 0 or not self.peer.wanted or isinstance(rule, Isolated)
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

    @property
    def phase(self) -> str:
        return self._phases.after(self._round)

    def advance(self, measure: bool) -> Row | None:
        if self._connection is None:
            self._notes.save()
            self._connection = ExitStack()
            self._connection.enter_context(self.peer)
        x, coming = self._local.executor.x, self._round + 1
        row = {"loss": math.nan, "learning_rate": 0.0}
        if self.personal is not None:
            self.personal.reopen()
        if self.phase == TRAINING:
            self._stepped = row = self._stepped or self.step_locally()
            self._purse.save()
        try:
            row = row | (self._gossip() if x.isfinite().all() else {})
        except (CutOff, _SignalledError) as error:
            self.failure = self._noted(error) if isinstance(error, CutOff) else None
            return None
        self._round, self._diverged = max(coming, self.peer.round // self._steps), not x.isfinite().all()
        self._local.skip(max(0, min(self._round, self._phases.training) - coming))
        self._stepped = None
        if coming <= self._phases.training and not self._diverged:
            self._concerns.note(self._round, is_last=self.phase != TRAINING)
        if coming < self.round == self._phases.rounds:  # the runner did not know that this is the last
            row |= self.evaluate()
        self.after_round(self.round)
        return row | {"round": self.round}

    def step_locally(self) -> Row:
        if self.personal is not None:
            self.personal.follow()
        if self._purse.is_empty():
            self._local.skip(1)
            return {"learning_rate": self._local.learning_rate, "loss": math.nan}
        with seeds.borrowed_globals(self._local.executor.x.device):
            return {"learning_rate": self._local.learning_rate, "loss": self._local.step(self._round)}

    def _gossip(self) -> Row:
        peer, steps, loss = self.peer, self._steps, partial(self._local.latest_loss, self._model, self._round)
        is_training, mixed = self.phase == TRAINING, False
        if not is_training:
            peer.settle()
        while True:
            stats = peer.gossip(loss, reset=peer.round % steps == 0)
            row, mixed = self.log.note(stats, is_training), mixed or stats.mixed
            if peer.round % steps == 0:
                break
        self._mixed[self.phase] += mixed
        self.log.ways = peer.ways
        if peer.round == self._phases.rounds * steps and not self._may_be_alone:
            if not any(self._mixed.values()):
                peer.go_back(self._round * steps)
                raise self._never_mixed(stats)
            self._warn_at_the_end(stats, is_training)
        return row | {"threshold": stats.threshold}

    def _noted(self, error: CutOff) -> CutOff:
        self.log.problems |= error.problems
        if "quorum=0" not in str(error):
            error.args = (f"{error}\nThe same command tries again. To finish alone, add quorum=0 to it.",)
        return error

    def _never_mixed(self, stats: PeerStats) -> CutOff:
        problems = {
            name: one.problem or "answered, but its messages went unused" for name, one in stats.neighbours.items()
        }
        reason = f"{self.peer.name} came to its last round without having "
        if not self.log.has_heard:
            return CutOff(reason + "heard any neighbour.", problems)
        remedy = "Start afresh with more sites or a lower `byzantine`, or set quorum=0 to end this run alone."
        return CutOff(f"{reason}mixed once: it had too few messages for its rule. {remedy}", problems)

    def _warn_at_the_end(self, stats: PeerStats, is_training: bool) -> None:
        name, mixed, rounds = self.peer.name, self._mixed[TRAINING], self._phases.training
        if 2 * mixed < rounds:
            warnings.warn(f"{name} mixed in only {mixed:,} of the {rounds:,} rounds of training.", stacklevel=1)
        apart = [] if is_training else self.log.unsettled(stats)
        if apart:
            warnings.warn(
                f"{name} has not settled on one model with {checks.some(apart, 6)}. Unless that site is faulty, raise "
                "settle at all sites, and run the same commands again.",
                stacklevel=1,
            )

    def _wait(self, problems: dict[str, str]) -> None:
        if self.is_signalled():
            raise _SignalledError
        self.log.ways = self.peer.ways
        self.log.wait(self.peer.round + 1, problems)
        self.on_wait()

    def evaluate(self) -> Row:
        return self.scoring.current()

    def leave(self) -> None:
        """It sees its last message off, so that all its bytes are counted."""
        if self._connection:
            while not (self.may_leave() or self.is_signalled()):
                self.on_wait()
                time.sleep(0.01)
            self._connection.close()

    def summary(self, exactly: bool = True) -> dict[str, Any]:
        traffic: dict[str, Any] = {
            "mixed_rounds": sum(self._mixed.values()),
            "bytes_per_link": round(self.peer.bytes_per_link),
        }
        concerns = self._concerns.current
        traffic |= {"privacy": spent} if (spent := self._local.spent(exactly)) else {}
        return traffic | {"neighbours": self.log.summary(concerns), "concern": concerns.get(self.peer.name)}

    def status(self) -> dict[str, Any]:
        return self.summary(exactly=False) | {"waited": self.log.waited, "deadline": self._deadline}

    def write_page(self, folder: Path, summary: dict[str, Any], rows: list[Row]) -> None:
        page.write(folder, self.peer.name, summary, rows, self.facts())

    def judge(self, summary: dict[str, Any]) -> None:
        if summary["status"] == "diverged":
            is_left_one = summary.get("personal", {}).get(self.peer.name, {}).get("kept", SHARED) != SHARED
            left = "has only its model trained alone, which export writes" if is_left_one else "has no usable model"
            raise DivergedError(
                f"{self.peer.name} has diverged, and {left}. Lower optimizer.lr, set max_grad_norm or take a robust "
                "rule, and start in another hydra.run.dir."
            )

    def state_dict(self) -> dict[str, Any]:
        own = {"round": self._round, "diverged": self._diverged, "stepped": self._stepped}
        own |= {"peer": self.peer.state_dict(), "mixed": self._mixed} | self.log.state_dict()
        own |= {"concerns": self._concerns.state_dict()}
        own |= {} if self.personal is None else {"personal": self.personal.state_dict()}
        return own | self._local.state_dict() | self._learner.stored()

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._round, self._diverged, self._stepped = state["round"], state["diverged"], state.get("stepped")
        self._local.load_state_dict(state)
        self._purse.catch_up(has_checkpoint=True)
        self.peer.load_state_dict(state["peer"])
        self.log.load_state_dict(state)
        if "concerns" in state:
            self._concerns.load_state_dict(state["concerns"])
        if self.personal is not None:
            self.personal.load_state_dict(state["personal"])
        self._mixed = state.get("mixed", {TRAINING: min(self._round, self.log.most_used // self._steps), SETTLING: 0})
        if self.phase == TRAINING:
            self._mixed[SETTLING] = 0
        if self.peer.round >= (self._round + 1) * self._steps:  # it had settled, and is to train on
            self.peer.go_back(self._round * self._steps)
        self._list_columns()

    def facts(self) -> dict[str, str]:
        config, facts = self._config, self._learner.facts()
        whose = f"a shard ({name_of(config['partition'])})" if config["shard"] else "all of the training part"
        facts["Data"] = f"{name_of(config['data'])}: {len(self._learner.data.shards[0]):,} samples, {whose}"
        if self._notes.secret is not None:
            facts["Training"] += ", drawn from this site's secret"
        if self._phases.settling:
            facts["Settling"] = f"{self._phases.settling:,} more rounds, with exact messages and no local steps"
            if layout.local_state(self._model):
                facts["Settling"] += ". The model's buffers, such as BatchNorm's statistics, stay each site's own"
        return self._about | facts | traffic(config["gossip"].get("bits"), self._local.executor.x[0])

    def _list_columns(self) -> None:
        self.columns = ["round", "loss", "learning_rate", "threshold", *self.scores, *self.scoring.columns_alone]
        self.columns += self.log.columns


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
    facts = {
        "Node": f"{peer.name}, one of {len(roster.sites):,}, {f'on {address}' if address else 'only dialling out'}",
        "Neighbours": f"{names or 'none'}; {assumed} may be Byzantine",
        "Rule": configs.name(config["rule"]),
    }
    excluded = [name for name in peer.neighbours if name not in peer.wanted]
    if excluded:
        facts["Neighbours"] += f"; excluded: {checks.some(excluded)}"
    if isinstance(rule, Rule):
        facts["Rule"] += f", step size {peer.step_size:.4g}"
    return facts
