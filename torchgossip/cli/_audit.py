"""torchgossip audit."""

import hashlib
import inspect
import json
import shlex
import signal
import sys
import time
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from torchgossip.auditing import page, threats
from torchgossip.auditing.plan import ISOLATED, Plan, Trial
from torchgossip.auditing.verdict import judge
from torchgossip.cli import _audit_request, _config, _errors, _plugins, _pool, _process
from torchgossip.cli._audit_request import Request
from torchgossip.cli._config import Config
from torchgossip.cli._display import Display
from torchgossip.cli._train import TrainJob
from torchgossip.rules import Rule, VectorRule
from torchgossip.runs import run_folder, storage
from torchgossip.training import has_classes

_SOURCE = ".source"


def run(arguments: list[str]) -> None:
    if _process.is_sharded():
        raise ValueError("An audit shares its runs out over the cores itself. Launch it without torchrun.")
    request, display = _audit_request.read(arguments), Display(brief=False)
    config = request.config(ISOLATED, threats.OWN if request.attack else threats.NONE)
    with _process.joined(config) as ranks:
        job = TrainJob(config, ranks)  # so that a mistake shows once, and before any run
    rules = {name: _made(request, name) for name in request.rules}
    rules, skipped = threats.usable(rules, job.network, job.gossip.link_loss, request.chosen)
    seeds = range(config["seed"], config["seed"] + request.seeds)
    plan = Plan(list(rules), threats.threats(has_classes(job._trainer.task), bool(request.attack)), seeds)
    jobs = request.jobs or (_pool.cores() if ranks.device.type == "cpu" else 1)
    if config["threads"] is None:  # they affect rounding, and so the figure that the overrides repeat
        request = replace(request, shared=[*request.shared, f"threads={max(1, _pool.cores() // jobs)}"])
    facts = {key: value for key, value in job.facts().items() if key not in ("Rule", "Attack")}
    facts |= {"Rules": ", ".join(rules), "Attacks": ", ".join(map(str, plan.threats))}
    del job

    display.say("torchgossip audit", "bold")
    display.table(facts | {"Runs": f"{plan.size}, {jobs} at a time, in {request.folder}"})
    _prepare_folder(request, rules, display)
    with display.counting("Run", plan.size) as show, closing(_pool.Pool(jobs)) as pool:
        _Launcher(request, plan, _lighter_logs(config), pool, jobs).run(show)
    result = judge(plan, skipped, request.overrides)
    page.write(request.folder, result, facts)
    display.say(f"\n{result}\n")
    board = f"{_process.program('tensorboard')} --logdir {shlex.quote(str(request.folder))}"
    display.table({"Page": str(request.folder / page.PAGE), "Curves": board})


def _made(request: Request, name: str) -> Rule | VectorRule:
    rule = _plugins.make("rule", request.config(name, threats.NONE)["rule"])
    if not isinstance(rule, Rule | VectorRule):
        raise TypeError(f"{name} is not a rule. Derive it from tg.rules.Rule or tg.rules.VectorRule.")
    return rule


def _lighter_logs(config: Config) -> list[str]:
    """Only the last round is judged, so `train`'s own defaults give way to fewer scores."""
    defaults = _config._packaged("train")
    lighter = {"eval_every": max(1, -(-config["rounds"] // 4)), "log_every": max(1, config["rounds"] // 30)}
    return [f"{key}={value}" for key, value in lighter.items() if config[key] == defaults[key]]


def _prepare_folder(request: Request, rules: dict[str, Rule | VectorRule], display: Display) -> None:
    """Refuse a folder whose summary is another's, and set aside the runs of a rule whose code has changed."""
    summary = request.folder / storage.SUMMARY
    if summary.exists() and not (request.folder / page.PAGE).exists():
        raise ValueError(f"{summary} is not an audit's, and would be lost. Choose another hydra.run.dir.")
    for name, rule in rules.items():
        folder, source = request.rule_folder(name), _source_digest(rule)
        if (folder / _SOURCE).exists() and (folder / _SOURCE).read_text() != source:
            aside = Path(f"{request.folder.resolve()}-outdated", f"{folder.name}-{time.time_ns()}")
            aside.parent.mkdir(exist_ok=True)
            folder.rename(aside)
            display.say(f"The code of {name} has changed, so it is audited afresh. Its old runs are in {aside}.")
        folder.mkdir(parents=True, exist_ok=True)
        storage.write_text(folder / _SOURCE, source)
    summary.unlink(missing_ok=True)


def _source_digest(rule: object) -> str:
    """Of the files outside this package that define the rule, or a rule within it."""
    kinds = [kind for part in (rule, *vars(rule).values()) for kind in type(part).__mro__]
    modules = {inspect.getmodule(kind) for kind in kinds if issubclass(kind, Rule | VectorRule)}
    own = [module for module in modules if module and module.__name__.partition(".")[0] != "torchgossip"]
    files = sorted(filter(None, (getattr(module, "__file__", None) for module in own)))
    return hashlib.sha256(b"".join(Path(file).read_bytes() for file in files)).hexdigest()


class _Launcher:
    """Keeps the pool busy until the plan is done. Each run is `train` in a folder of its own, so it resumes."""

    def __init__(self, request: Request, plan: Plan, extra: list[str], pool: _pool.Pool, jobs: int) -> None:
        self._request, self._plan, self._extra, self._pool, self._jobs = request, plan, extra, pool, jobs
        self._running: dict[Future[_pool.Outcome], Trial] = {}
        self._said: set[str] = set()

    def run(self, show: Callable[[int], None]) -> None:
        while pending := self._plan.pending():
            waiting = [trial for trial in pending if trial not in self._running.values()]
            for trial in waiting[: self._jobs - len(self._running)]:
                folder = json.dumps(str(self._request.run_folder(trial)), ensure_ascii=False)
                line = ["train", *self._request.overrides(trial), *self._extra, f"hydra.run.dir={folder}"]
                self._running[self._pool.submit(line)] = trial
            for future in wait(self._running, return_when=FIRST_COMPLETED).done:
                self._note(self._running.pop(future), future)
            show(len(self._plan.summaries))

    def _note(self, trial: Trial, future: "Future[_pool.Outcome]") -> None:
        try:
            code, errors = future.result()
        except BrokenExecutor:
            raise OSError(
                "A worker process ended. If it ran out of memory, lower audit.jobs. The same command goes on from here."
            ) from None
        if code > 128:
            raise KeyboardInterrupt if code == 128 + signal.SIGINT else SystemExit(code)
        if code:
            print(f"{errors.strip()}\nIt ended the run of {trial.rule} under {trial.threat}.", file=sys.stderr)
            raise _errors.ReportedError
        for line in errors.splitlines():
            if line not in self._said:  # each run would repeat a warning
                print(line, file=sys.stderr)
                self._said.add(line)
        self._plan.summaries[trial] = run_folder.read_summary(self._request.run_folder(trial)) or {}
