"""What each process of a trial does."""

import os
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torchgossip.cli import _display, _errors, _peer, _process
from torchgossip.cli._config import Config
from torchgossip.cli._train import TrainJob
from torchgossip.gossip.shadow import Shadow
from torchgossip.peers.attacker import Attacker
from torchgossip.training.single import skip_to


@dataclass(frozen=True)
class Plan:
    config: Config  # of `train`, for the whole network
    own: Config  # the trial's own settings
    roster: Path
    byzantine: list[int]  # for each row of the roster
    folders: dict[str, Path]  # of the honest nodes


def honest(plan: Plan, name: str, log: Path, progress: Any, kill_at: int | None) -> None:
    """As `torchgossip peer` on a shard. It tells its round to `progress`, and dies without warning at `kill_at`."""

    def after_round(round: int) -> None:
        before, progress.value = progress.value or round - 1, round
        if kill_at is not None and before < kill_at <= round:
            os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))

    own = {key: plan.own[key] for key in ("deadline", "grace")} | {"key": None, "encoder": None, "shard": True}
    own |= {"roster": plan.roster, "name": name, "names": list(plan.folders), "attack": plan.config["attack"]}
    with _writing_to(log):
        _peer.run(_for_nodes(plan) | {"peer": own}, plan.folders[name], _display.Display(brief=False), after_round)


def byzantine(plan: Plan, name: str, log: Path) -> None:
    """It runs the simulator alongside, on what the honest nodes serve it, so it has every attack and its search."""
    with _writing_to(log), _process.joined(plan.config) as ranks:
        schedule = plan.config["schedule"]
        horizon = {"horizon": plan.config["rounds"]} if schedule.get("horizon", 0) is None else {}
        _ShadowJob(plan.config | {"schedule": schedule | horizon}, ranks).attack(plan, name)


class _ShadowJob(TrainJob):
    def attack(self, plan: Plan, name: str) -> None:
        trainer, steps = self._trainer, plan.config["gossip"]["steps"]
        rows = {node: row for row, node in enumerate(plan.folders)}
        patience = plan.own["deadline"], plan.own["grace"]
        with Attacker(trainer.node_model(0), plan.roster, name, rows, *patience) as attacker:
            trainer.gossip = shadow = Shadow(self.gossip, attacker.hear, attacker.send)
            while shadow.round < plan.config["rounds"] * steps:
                trainer.step()
                skip_to(trainer, shadow.round // steps)


def _for_nodes(plan: Plan) -> Config:
    """Counts for each node get entries for the attackers, which come last in the roster."""
    rule, extra = plan.config["rule"], len(plan.byzantine) - len(plan.folders)
    if isinstance(assumed := rule.get("assumed_byzantine"), list):
        rule = rule | {"assumed_byzantine": assumed + [0] * extra}
    is_listed = isinstance(plan.config["byzantine"], list)
    return plan.config | {"rule": rule} | ({"byzantine": plan.byzantine} if is_listed else {})


@contextmanager
def _writing_to(log: Path) -> Iterator[None]:
    with open(log, "a") as file:
        os.dup2(file.fileno(), 1)
        os.dup2(file.fileno(), 2)
    if os.getcwd() not in sys.path:  # so that `_target_` finds the user's modules
        sys.path.insert(0, os.getcwd())
    warnings.showwarning = _display.warning
    try:
        with _errors.reported(os.environ.get("HYDRA_FULL_ERROR") == "1"):
            yield
    except _errors.ReportedError:
        raise SystemExit(1) from None
    except KeyboardInterrupt:
        raise SystemExit(130) from None
