"""Running a job in its folder: start or resume, log, save, and stop well."""

import math
import signal
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from torchgossip import __version__
from torchgossip.distributed.ranks import Ranks
from torchgossip.jobs import process
from torchgossip.jobs.job import Job
from torchgossip.jobs.scores import Scored
from torchgossip.jobs.signals import Deferral
from torchgossip.jobs.watching import Watcher
from torchgossip.report import network_picture
from torchgossip.runs import checkpoints
from torchgossip.runs.configs import Config
from torchgossip.runs.metric_log import Row
from torchgossip.runs.phases import Phases
from torchgossip.runs.resuming import StoredRun
from torchgossip.runs.run_folder import RunFolder
from torchgossip.training.scoring import progress


def run(make_job: Callable[[Config, Ranks], Job], config: Config, path: Path, watcher: Watcher) -> None:
    with process.joined(config) as ranks, ExitStack() as stack:
        # Rank 0 alone holds the folder and reads the checkpoint.
        folder = ranks.on_first(lambda: stack.enter_context(RunFolder(path)))
        stored = ranks.on_first(lambda: StoredRun(path, config))
        config, done, resumes = ranks.share(
            (stored.config, stored.summary, stored.state is not None) if stored else ({}, None, False)
        )
        job = make_job(config, ranks)
        ranks.on_first(lambda: stored.check_inputs(job.fingerprints) if stored else None)
        if done is not None and (not isinstance(job, Scored) or job.scoring.would_repeat(done)):
            watcher.closing(done, path, earlier=True)
            job.judge(done)
            return
        untrained = _resume(job, stored) if resumes else {}
        watcher.setup(job.name or config["command"], job.facts, job.round)

        stack.enter_context(progress.told_to(watcher.scoring))
        if isinstance(job, Scored) and not resumes and job.scoring.scores_untrained:
            untrained = {"untrained": job.scoring.untrained()}
            watcher.untrained(untrained["untrained"])
        signals = stack.enter_context(Deferral(watcher.is_cancelled))
        if folder and stored:
            folder.begin(config, job.columns, stored.rows, network_picture.pixels(job.network))
        with watcher.progress(job.round, Phases.of(config).rounds) as show:
            summary = _Loop(job, config, ranks, folder, untrained).run(signals, show)
        if folder:
            folder.finish(summary)
        watcher.closing(summary, path)
    if job.failure:
        raise job.failure
    job.judge(summary)
    # A signal that came too late for this run still ends its sweep.
    if summary["status"] == "interrupted" or (watcher.brief and signals.answer(finished=True)):
        raise signals.ending or SystemExit(128 + signal.SIGTERM)  # the latter if another rank got the signal


def _resume(job: Job, stored: StoredRun | None) -> dict[str, Row]:
    """Returns the untrained model's scores, as the state has them."""
    job.load_state_dict(state := stored.take_state() if stored else {})
    return {"untrained": state["untrained"]} if "untrained" in state else {}


class _Loop:
    """What is `kept` goes into every checkpoint, and into the summary."""

    def __init__(self, job: Job, config: Config, ranks: Ranks, folder: RunFolder | None, kept: dict[str, Row]) -> None:
        self._job, self._config, self._ranks, self._folder, self._kept = job, config, ranks, folder, kept
        self._scores: Row = dict.fromkeys(job.scores, math.nan)
        self._scored_round: float | None = None
        self._last = Phases.of(config).rounds
        for row in folder.rows if folder else ():
            self._note(row)

    def run(self, signals: Deferral, show: Callable[[int, Row], None]) -> dict[str, Any]:
        job, stopped = self._job, False
        job.is_signalled = lambda: signals.is_pending
        if self._is_over():  # it lacks its summary or a score, or `rounds` was lowered to the saved round
            self._note({"round": job.round} | job.evaluate())
        while not (stopped or self._is_over()):
            self._round()
            signalled = self._ranks.any(signals.is_pending)
            if signalled or job.failure or self._is_over() or self._is_due("checkpoint_every", job.round):
                self._save()
            elif job.round == 1:  # rather now than after hours of work
                self._ranks.on_first(partial(checkpoints.storable, job.state_dict()))
            stopped = signalled and not self._is_over() and self._ranks.any(signals.answer())
            stopped |= job.failure is not None
            show(job.round, self._scores)
        status = "diverged" if job.diverged else "finished" if self._is_over() else "interrupted"
        details = {"scored_round": self._scored_round, "version": __version__}
        ending = {"status": "cut off" if job.failure else status, "round": job.round}
        scoring = job.scoring.summary() if isinstance(job, Scored) else {}
        return ending | self._scores | scoring | self._kept | job.summary() | details

    def _round(self) -> None:
        job, coming = self._job, self._job.round + 1
        scored = coming == self._last or self._is_due("eval_every", coming)
        logged = scored or self._is_due("log_every", coming)
        if (measured := job.advance(measure=logged)) is None:
            return
        row = {"round": coming} | measured
        if scored or job.diverged:
            row |= job.evaluate()
        self._note(row)
        if self._folder and (logged or job.diverged):
            self._folder.log(row)

    def _note(self, row: Row) -> None:
        if any(not math.isnan(row.get(score, math.nan)) for score in self._job.scores):
            self._scores = {score: row.get(score, math.nan) for score in self._job.scores}
            self._scored_round = row["round"]

    def _save(self) -> None:
        job, folder, state = self._job, self._folder, self._job.state_dict() | self._kept
        self._ranks.on_first(lambda: folder.save(job.round, state, job.fingerprints) if folder else None)

    def _is_over(self) -> bool:
        return self._job.diverged or self._job.round >= self._last

    def _is_due(self, key: str, round: int) -> bool:
        return (every := self._config.get(key, 0)) > 0 and round % every == 0
