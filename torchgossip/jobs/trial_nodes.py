"""What each process of a trial does."""

import os
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torchgossip.gossip.shadow import Shadow
from torchgossip.jobs import errors, peer, process
from torchgossip.jobs.train import TrainJob
from torchgossip.jobs.watching import Watcher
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


def honest(cast: Cast, name: str, log: Path, progress: Any, kill_at: int | None) -> None:
    """As `torchgossip peer` on a shard. It tells its round to `progress`, and dies without warning at `kill_at`."""

    def after_round(round: int) -> None:
        before, progress.value = progress.value or round - 1, round
        if kill_at is not None and before < kill_at <= round:
            os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))

    own = {key: cast.own[key] for key in ("deadline", "grace")} | {"key": None, "encoder": None, "shard": True}
    own |= {"roster": cast.roster, "name": name, "names": list(cast.folders), "attack": cast.config["attack"]}
    with _writing_to(log):
        peer.run(_for_nodes(cast) | {"peer": own}, cast.folders[name], cast.watcher(), after_round)


def byzantine(cast: Cast, name: str, log: Path) -> None:
    """It runs the simulator alongside, on what the honest nodes serve it, so it has every attack and its search."""
    with _writing_to(log), process.joined(cast.config) as ranks:
        schedule = cast.config["schedule"]
        horizon = {"horizon": cast.config["rounds"]} if schedule.get("horizon", 0) is None else {}
        _attack(TrainJob(cast.config | {"schedule": schedule | horizon}, ranks), cast, name)


def _attack(job: TrainJob, cast: Cast, name: str) -> None:
    trainer, steps = job.trainer, cast.config["gossip"]["steps"]
    rows = {node: row for row, node in enumerate(cast.folders)}
    with Attacker(trainer.node_model(0), cast.roster, name, rows, cast.own["deadline"], cast.own["grace"]) as attacker:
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
