"""The audit as a function."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from torch import nn
from torch.utils.data import Dataset

from torchgossip.attacks import Attack, Backdoor
from torchgossip.auditing import page, threats
from torchgossip.auditing.driver import Audit
from torchgossip.auditing.plan import ISOLATED, ORACLE, Trial
from torchgossip.auditing.verdict import AuditResult
from torchgossip.gossip import Gossip
from torchgossip.network import Network
from torchgossip.rules import Isolated, Oracle, Rule, VectorRule
from torchgossip.support import checks
from torchgossip.training import Trainer

AnyRule = Rule | VectorRule


def audit(
    model: nn.Module,
    shards: Sequence[Dataset[Any]],
    test: Dataset[Any],
    network: Network,
    rules: Sequence[AnyRule] | Mapping[str, AnyRule] | None = None,
    rounds: int = 300,
    *,
    attack: Attack | None = None,
    seed: int = 0,
    seeds: int = 3,
    step_size: float | str = "auto",
    link_loss: float = 0.0,
    folder: str | os.PathLike[str] | None = None,
    progress: Callable[[int, int], object] | None = None,
    **training: Any,
) -> AuditResult:
    """Train with each rule under a fixed set of adaptive attacks, one run after another, and find its worst case.

    Args:
        model, shards, training: as for a `Trainer`, whose other arguments `training` holds.
        test: what the runs are scored on.
        rules: named by their classes, or by the keys of a dict. By default a shortlist.
        attack: one of your own, to join the set under the name `own`.
        seeds: how many, from `seed` on. They vary batches and attacks, but not the shards or the initial model.
        step_size, link_loss: as for a `Gossip`.
        folder: where to write `audit.html` and `summary.json`.
        progress: is told how many runs have ended, and how many there will be.
    """
    checks.count("rounds", rounds, 1)
    baselines: dict[str, AnyRule] = {ORACLE: Oracle(), ISOLATED: Isolated()}

    def trainer(rule: AnyRule, attack: Attack | None, seed: int) -> Trainer:
        gossip = Gossip(network, rule, attack, step_size, seed, link_loss=link_loss)
        return Trainer(model, shards, gossip, seed=seed, **training)

    def run(trial: Trial) -> dict[str, Any]:
        made = attack if trial.threat == threats.OWN else trial.threat.make()
        return _summary(trainer((driver.rules | baselines)[trial.rule], made, trial.seed), rounds, test)

    all_seeds = range(seed, seed + checks.count("seeds", seeds, 1))
    driver = Audit(
        trainer(baselines[ISOLATED], attack, seed), _named(rules), rules is not None, all_seeds, attack is not None
    )
    result = driver.run(run, lambda done: progress and progress(done, driver.plan.size))
    if folder is not None:
        facts = {"Network": repr(network), "Model": type(model).__name__, "Rounds": f"{rounds:,}"}
        page.write(Path(folder).expanduser(), result, facts)
    return result


def _named(rules: Sequence[AnyRule] | Mapping[str, AnyRule] | None) -> dict[str, AnyRule]:
    if rules is None:
        return {name: kind() for name, kind in threats.SHORTLIST.items()}
    if isinstance(rules, Mapping):
        named = dict(rules)
    else:
        listed = list(rules) if isinstance(rules, list | tuple) else [rules]
        named = {type(rule).__name__: rule for rule in listed}  # type: ignore[misc]
        if len(named) < len(listed):
            raise ValueError("Two of the rules are of one class. Name them in a dict: {'mine': rule, ...}.")
    for name, rule in named.items():
        if not isinstance(rule, Rule | VectorRule):
            raise TypeError(f"Each rule must be an instance of tg.rules.Rule or VectorRule, like GCR(), not {rule!r}.")
        if name in (ORACLE, ISOLATED):
            raise ValueError(f"{name!r} names a baseline of every audit. Give the rule another name.")
    return named


def _summary(trainer: Trainer, rounds: int, test: Dataset[Any]) -> dict[str, Any]:
    trainer.fit(rounds)
    if trainer.diverged:
        return {"status": "diverged"}
    scores = trainer.evaluate(test)
    summary = {"accuracy_mean": scores.accuracy, "test_loss_mean": scores.loss}
    if isinstance(trainer.gossip.attack, Backdoor):
        summary["backdoor_success"] = trainer.backdoor_success(test)
    return {"status": "finished"} | {key: float(values.mean()) for key, values in summary.items()}
