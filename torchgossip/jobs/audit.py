"""An audit whose runs are jobs of `train`, each in a folder of its own, so that it resumes."""

import hashlib
import inspect
import time
from concurrent.futures import Future
from dataclasses import replace
from pathlib import Path
from typing import Protocol

from torchgossip.auditing import page, threats
from torchgossip.auditing.driver import Audit, Summary
from torchgossip.auditing.plan import ISOLATED, Trial
from torchgossip.auditing.result import AuditResult
from torchgossip.jobs import plugins, process
from torchgossip.jobs.pool import Pool
from torchgossip.jobs.train import TrainJob
from torchgossip.jobs.watching import Watcher
from torchgossip.rules import Rule, VectorRule
from torchgossip.runs import configs, frozen, resuming, run_folder, storage
from torchgossip.runs.configs import Config
from torchgossip.training.scoring import progress

_SOURCE = ".source"


class Brief(Protocol):
    """What is to be audited. `chosen` tells whether the user named the rules, and `attack` whether they bring one."""

    rules: dict[str, list[str]]
    chosen: bool
    attack: list[str]
    seeds: range
    quick: bool
    jobs: int
    folder: Path

    def config(self, trial: Trial) -> Config: ...

    def overrides(self, trial: Trial) -> list[str]: ...

    def command(self, rule: str) -> str: ...

    def rule_folder(self, rule: str) -> Path: ...


def run(request: Brief, watcher: Watcher) -> AuditResult:
    shared = resuming.inherited(request.folder)
    with Pool(request.jobs) as pool, progress.told_to(watcher.scoring):
        audit, facts = _set_up(request, shared)
        watcher.say("torchgossip audit", "bold")
        watcher.table(facts | {"Runs": f"{audit.plan.size}, {request.jobs} at a time, in {request.folder}"})
        _prepare_folder(request, audit.rules, watcher)

        def start(trial: Trial) -> "Future[Summary]":
            config = request.config(trial) | shared
            config["score"] = config.get("score") or audit.plan.score.column
            return pool.submit(config, _run_folder(request, trial, config), f"{trial.rule} under {trial.threat}")

        with watcher.counting("Run", audit.plan.size) as show:
            result = audit.run(start, show, request.jobs, request.overrides)
    result = replace(result, command=request.command(result.choice or ISOLATED))
    page.write(request.folder, result, facts)
    return result


def _set_up(request: Brief, shared: Config) -> tuple[Audit, dict[str, str]]:
    """With one job made, so that a mistake shows once, and before any run."""
    config = request.config(Trial(ISOLATED, threats.OWN if request.attack else threats.NONE, request.seeds[0])) | shared
    with process.joined(config) as ranks:
        job, rules = TrainJob(config, ranks), {name: _made(request, name) for name in request.rules}
        given = {"chosen": request.chosen, "own": bool(request.attack), "quick": request.quick}
        audit = Audit(job.trainer, job.scoring, rules, request.seeds, **given)
    facts = {key: value for key, value in job.facts().items() if key not in ("Rule", "Attack", "  First text")}
    attacks = ", ".join(map(str, audit.plan.threats)) + " (quick)" * request.quick
    return audit, facts | {"Rules": ", ".join(audit.rules), "Attacks": attacks, "Score": audit.plan.score.name}


def _run_folder(request: Brief, trial: Trial, config: Config) -> Path:
    """A run from a release in which this attack was weaker stays as it is, and the new one goes beside it."""
    folder = request.rule_folder(trial.rule) / f"{str(trial.threat).replace(' ', '_')},seed={trial.seed}"
    stored = run_folder.read_config(folder / storage.CONFIG)
    if stored is None or trial.threat == threats.OWN:
        return folder
    changes = configs.changes({"attack": stored["attack"]}, {"attack": config["attack"]})
    digest = hashlib.sha256(repr(changes).encode()).hexdigest()[:8]
    return folder.with_name(f"{folder.name},{digest}") if changes else folder


def _made(request: Brief, name: str) -> Rule | VectorRule:
    rule = plugins.make("rule", request.config(Trial(name, threats.NONE, request.seeds[0]))["rule"])
    if not isinstance(rule, Rule | VectorRule):
        raise TypeError(f"{name} is not a rule. Derive it from tg.rules.Rule or tg.rules.VectorRule.")
    return rule


def _prepare_folder(request: Brief, rules: dict[str, Rule | VectorRule], watcher: Watcher) -> None:
    """Refuse a folder whose summary is another's, and set aside the runs of a rule whose code has changed."""
    summary = request.folder / storage.SUMMARY
    if summary.exists() and not (request.folder / page.PAGE).exists():
        raise ValueError(f"{summary} is not an audit's, and would be lost. Choose another hydra.run.dir.")
    for name, rule in rules.items():
        folder, source = request.rule_folder(name), _source_digest(rule)
        if (folder / _SOURCE).exists() and (folder / _SOURCE).read_bytes() != source.encode():
            aside = Path(f"{request.folder.resolve()}-outdated", f"{folder.name}-{time.time_ns()}")
            aside.parent.mkdir(exist_ok=True)
            folder.rename(aside)
            watcher.say(
                f"The code of {name} has changed, or {folder / _SOURCE} is damaged, so it is audited afresh. "
                f"Its old runs are in {aside}."
            )
        folder.mkdir(parents=True, exist_ok=True)
        storage.write_text(folder / _SOURCE, source)
    summary.unlink(missing_ok=True)
    frozen.share_within(request.folder)


def _source_digest(rule: object) -> str:
    """Of the files outside this package that define the rule, or a rule within it."""
    kinds = [kind for part in (rule, *vars(rule).values()) for kind in type(part).__mro__]
    modules = {inspect.getmodule(kind) for kind in kinds if issubclass(kind, Rule | VectorRule)}
    own = [module for module in modules if module and module.__name__.partition(".")[0] != "torchgossip"]
    files = sorted(filter(None, (getattr(module, "__file__", None) for module in own)))
    return hashlib.sha256(b"".join(Path(file).read_bytes() for file in files)).hexdigest()
