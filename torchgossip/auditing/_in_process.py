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
from torchgossip.auditing.plan import ISOLATED, ORACLE, Trial, usual_seeds
from torchgossip.auditing.result import AuditResult
from torchgossip.gossip import Gossip
from torchgossip.network import Network
from torchgossip.rules import Isolated, Oracle, Rule, VectorRule
from torchgossip.support import checks
from torchgossip.training import Trainer
from torchgossip.training.scoring.sheet import ScoreSheet
from torchgossip.training.trainer import listen_in, local_of, personal_of, trainer_of

AnyRule = Rule | VectorRule

_BATCH_SIZE = 512  # of an evaluation


class _Usual(int):
    """A default that can be told from the same number when it is given."""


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
    seeds: int = _Usual(usual_seeds(quick=False)),
    step_size: float | str = "auto",
    link_loss: float = 0.0,
    bits: int | None = None,
    by_size: bool = False,
    folder: str | os.PathLike[str] | None = None,
    progress: Callable[[int, int], object] | None = None,
    score: str | Callable[..., Any] | None = None,
    quick: bool = False,
    **training: Any,
) -> AuditResult:
    """Train with each rule under a fixed set of adaptive attacks, one run after another, and find its worst case.

    Args:
        model, shards, training: as for a `Trainer`, whose other arguments `training` holds.
        test: what the runs are scored on.
        rules: named by their classes, or by the keys of a dict. By default a shortlist.
        attack: one of your own, to join the set under the name `own`.
        seeds: how many, from `seed` on. They vary batches and attacks, but not the shards or the initial model.
        step_size, link_loss, bits, by_size: as for a `Gossip`.
        folder: where to write `audit.html` and `summary.json`.
        progress: is told how many runs have ended, and how many there will be.
        score: what to rank by: `"accuracy"`, `"balanced_accuracy"`, `"auroc"`, `"perplexity"`, `"loss"`, or a metric,
            itself or by its name in `metrics`. By default it follows from the task and the test set.
        quick: about a third of the runs: fewer attacks, and one seed unless `seeds` is given.
    """
    checks.count("rounds", rounds, 1)
    quick, metrics = checks.flag("quick", quick), dict(training.pop("metrics", None) or {})
    if callable(function := score):
        metrics[score := _name_of(function)] = function
    baselines: dict[str, AnyRule] = {ORACLE: Oracle(), ISOLATED: Isolated()}

    def trainer(rule: AnyRule, attack: Attack | None, seed: int) -> Trainer:
        gossip = Gossip(network, rule, attack, step_size, seed, link_loss=link_loss, bits=bits, by_size=by_size)
        return Trainer(model, shards, gossip, seed=seed, **training)

    def sheet(trainer: Trainer, score: Any) -> ScoreSheet:
        return ScoreSheet(local_of(trainer), test, metrics, score, _BATCH_SIZE, nodes_only=True)

    def run(trial: Trial) -> dict[str, Any]:
        made = attack if trial.threat == threats.OWN else trial.threat.make()
        trained = trainer((driver.rules | baselines)[trial.rule], made, trial.seed)
        if trial.rule == ISOLATED and local_of(trained).is_private:  # a site that stays alone needs no noise
            trained = trainer_of(local_of(trained).twin(), None, trained.gossip, 1)
        leak = listen_in(trained, test, rounds) if made is None and trial.rule != ISOLATED else None
        trained.fit(rounds)
        found = (leak.summary() if leak else {}) | {"privacy": trained.spent}
        return _summary(trained, sheet(trained, driver.plan.score.column), test) | found

    count = usual_seeds(quick) if isinstance(seeds, _Usual) else checks.count("seeds", seeds, 1)
    example = trainer(baselines[ISOLATED], attack, seed)
    given = {"chosen": rules is not None, "own": attack is not None, "quick": quick}
    driver = Audit(example, sheet(example, score), _named(rules), range(seed, seed + count), **given)
    del example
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


def _name_of(metric: Callable[..., Any]) -> str:
    name = getattr(getattr(metric, "func", metric), "__name__", type(metric).__name__)
    return name if name.isidentifier() and name != "loss" else "score"


def _summary(trainer: Trainer, sheet: ScoreSheet, test: Dataset[Any]) -> dict[str, Any]:
    """As a run of `train` would write it."""
    personal = None if isinstance(trainer.gossip.rule, Isolated) else personal_of(trainer)  # that is the baseline
    if trainer.diverged and personal is None:
        return {"status": "diverged"}
    summary: dict[str, Any] = {"status": "diverged" if trainer.diverged else "finished"}
    summary |= sheet.row(personal.finished() if personal else None) | sheet.summary()
    summary |= {"personal": {}} if personal else {}
    if isinstance(trainer.gossip.attack, Backdoor):
        summary["backdoor_success"] = float(trainer.backdoor_success(test, _BATCH_SIZE).mean())
    return summary
