"""What each process of a trial does."""

import os
import signal
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torchgossip.gossip.shadow import Shadow
from torchgossip.jobs import errors, peer, process
from torchgossip.jobs.peer.job import WAITS, DivergedError, PeerJob
from torchgossip.jobs.train import TrainJob
from torchgossip.jobs.watching import Watcher
from torchgossip.peers import terms
from torchgossip.peers.attacker import Attacker
from torchgossip.runs.configs import Config


@dataclass(frozen=True)
class Cast:
    config: Config  # of `train`, for the whole network
    own: Config  # the trial's own settings
    roster: Path
    byzantine: list[int]  # for each row of the roster
    folders: dict[str, Path]  # of the honest nodes
    watcher: type[Watcher]  # each of them makes one, for its log


def honest(cast: Cast, name: str, log: Path, rounds: dict[str, Any], kill_at: int | None) -> None:
    """As `torchgossip peer` on a shard. It tells its round to `rounds`, and dies without warning at `kill_at`.

    It stays until all have ended, so that a node that was killed late still finds its neighbours.
    """
    progress, last = rounds[name], cast.config["rounds"]

    def after_round(round: int) -> None:
        before, progress.value = progress.value or round - 1, round
        if kill_at is not None and before < kill_at <= round:
            progress.value = kill_at
            os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))

    def may_leave() -> bool:
        return progress.value < last or all(round.value >= last for round in rounds.values())

    def prepare(job: PeerJob) -> None:
        job.after_round, job.may_leave = after_round, may_leave

    own = {key: cast.own[key] for key in WAITS} | dict.fromkeys(("key", "listen", "proxy", "exclude"))
    own |= {"shard": True, "check": False, "secret": False, "settle": 0}
    own |= {"roster": cast.roster, "name": name, "names": list(cast.folders), "attack": cast.config["attack"]}
    with _writing_to(log), suppress(DivergedError):  # that is the trial's result
        peer.run(
            _for_nodes(cast) | _own_budget(cast, name) | {"peer": own}, cast.folders[name], cast.watcher(), prepare
        )


def byzantine(cast: Cast, name: str, log: Path) -> None:
    """It runs the simulator alongside, on what the honest nodes serve it, so it has every attack and its search."""
    with _writing_to(log), process.joined(cast.config) as ranks:
        _attack(TrainJob(cast.config, ranks), cast, name)


def _attack(job: TrainJob, cast: Cast, name: str) -> None:
    trainer, steps = job.trainer, cast.config["gossip"]["steps"]
    rows = {node: row for row, node in enumerate(cast.folders)}
    bits, waits = cast.config["gossip"].get("bits"), {key: cast.own[key] for key in WAITS}
    said = {terms.CARRIED: ""} if cast.config["init"] else {}
    with Attacker(trainer.node_model(0), cast.roster, name, rows, bits, said, **waits) as attacker:
        trainer.gossip = shadow = Shadow(job.gossip, attacker.hear, attacker.send)
        while shadow.round < cast.config["rounds"] * steps:
            trainer.step()
            job.learner.local.skip(shadow.round // steps - trainer.round)
            trainer.round = shadow.round // steps


def _for_nodes(cast: Cast) -> Config:
    """Counts for each node get entries for the attackers, which come last in the roster."""
    rule, extra = cast.config["rule"], len(cast.byzantine) - len(cast.folders)
    if isinstance(assumed := rule.get("assumed_byzantine"), list):
        rule = rule | {"assumed_byzantine": assumed + [0] * extra}
    is_listed = isinstance(cast.config["byzantine"], list)
    return cast.config | {"rule": rule} | ({"byzantine": cast.byzantine} if is_listed else {})


def _own_budget(cast: Cast, name: str) -> Config:
    settings = cast.config.get("privacy")
    if not settings or not isinstance(settings["epsilon"], list):
        return {}
    return {"privacy": settings | {"epsilon": [settings["epsilon"][[*cast.folders].index(name)]]}}


@contextmanager
def _writing_to(log: Path) -> Iterator[None]:
    with open(log, "a") as file:
        os.dup2(file.fileno(), 1)
        os.dup2(file.fileno(), 2)
    try:
        with errors.reported():
            yield
    except errors.ReportedError:
        raise SystemExit(1) from None
    except KeyboardInterrupt:
        raise SystemExit(130) from None
