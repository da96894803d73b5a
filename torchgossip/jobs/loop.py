"""Taking a job through its phases, with its logs and checkpoints."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from torchgossip import __version__
from torchgossip.distributed.ranks import Ranks
from torchgossip.jobs.job import Job
from torchgossip.jobs.scores import Scored
from torchgossip.jobs.signals import Deferral
from torchgossip.jobs.watching import Watcher
from torchgossip.runs import checkpoints
from torchgossip.runs.configs import Config
from torchgossip.runs.metric_log import Row
from torchgossip.runs.phases import FINISHING, Phases
from torchgossip.runs.pulse import Pulse
from torchgossip.runs.run_folder import RunFolder
from torchgossip.training.personal import Personal
from torchgossip.training.scoring import progress


class Loop:
    """What is `kept` goes into every checkpoint, and into the summary."""

    def __init__(self, job: Job, config: Config, ranks: Ranks, folder: RunFolder | None, kept: dict[str, Row]) -> None:
        self._job, self._config, self._ranks, self._folder, self._kept = job, config, ranks, folder, kept
        self._scores: Row = dict.fromkeys(job.scores, math.nan)
        self._scored_round: float | None = None
        self._phases = Phases.of(config)
        self._pulse = Pulse(folder.path, self._status) if folder else None
        for row in folder.rows if folder else ():
            self._note(row)

    def run(self, signals: Deferral, watcher: Watcher) -> dict[str, Any]:
        """Returns the summary."""
        job, personal = self._job, self._job.personal
        job.is_signalled, job.on_wait = lambda: signals.is_pending, self._beat
        self._beat()
        with progress.told_to(partial(self._scoring, watcher)):
            was_over = self._is_over()  # it lacks its summary or a score, or `rounds` was lowered to the saved round
            with watcher.progress(job.round, self._phases.rounds) as show:
                stopped = self._take_rounds(signals, show)
            if not stopped:
                job.leave()
            if personal is not None and not stopped:
                stopped = self._finish_alone(personal, signals, watcher)
            if not stopped and (was_over or personal is not None):
                self._note({"round": job.round} | job.evaluate())
            scoring = job.scoring.summary() if isinstance(job, Scored) else {}
        status = "cut off" if job.failure else "interrupted" if stopped else "diverged" if job.diverged else "finished"
        details = {"scored_round": self._scored_round, "version": __version__}
        return {"status": status, "round": job.round} | self._scores | scoring | self._kept | job.summary() | details

    def _take_rounds(self, signals: Deferral, show: Callable[[int, Row], None]) -> bool:
        """Whether it had to stop."""
        job = self._job
        while not self._is_over():
            self._round()
            signalled = self._ranks.any(signals.is_pending)
            is_due = job.saves_each_round or self._is_due("checkpoint_every", job.round)
            if signalled or job.failure or self._is_over() or is_due:
                self._save()
            elif job.round == 1:  # rather now than after hours of work
                self._ranks.on_first(partial(checkpoints.storable, job.state_dict()))
            show(job.round, self._scores)
            is_last = self._is_over() and job.personal is None
            if (signalled and not is_last and self._ranks.any(signals.answer())) or job.failure:
                return True
        return False

    def _finish_alone(self, personal: Personal, signals: Deferral, watcher: Watcher) -> bool:
        """Whether it had to stop. Its checkpoints take the place of the last round's."""
        personal.plan(self._phases.training)
        total = personal.rounds_left
        with watcher.counting(f"{FINISHING.capitalize()}:", total) as show:
            while personal.rounds_left:
                personal.finish_a_round()
                left, signalled = personal.rounds_left, self._ranks.any(signals.is_pending)
                if signalled or not left or self._is_due("checkpoint_every", left):
                    self._save()
                self._step()
                show(total - left)
                if signalled and left and self._ranks.any(signals.answer()):
                    return True
        return False

    def _round(self) -> None:
        job, coming = self._job, self._job.round + 1
        scored = coming == self._phases.rounds or self._is_due("eval_every", coming)
        logged = scored or self._is_due("log_every", coming)
        if (measured := job.advance(measure=logged)) is None:
            return
        row = {"round": coming} | measured
        if scored or job.diverged:
            row |= job.evaluate()
        self._note(row)
        if self._folder and (logged or job.diverged):
            self._folder.log(row)
        self._step()

    def _note(self, row: Row) -> None:
        if any(not math.isnan(row.get(score, math.nan)) for score in self._job.scores):
            self._scores = {score: row.get(score, math.nan) for score in self._job.scores}
            self._scored_round = row["round"]

    def _save(self) -> None:
        job, folder, state = self._job, self._folder, self._job.state_dict() | self._kept
        self._ranks.on_first(lambda: folder.save(job.round, state, job.fingerprints) if folder else None)

    def _status(self) -> dict[str, Any]:
        job, is_over = self._job, self._is_over()
        left = 0 if is_over else self._phases.rounds - job.round
        if is_over and job.personal is not None:
            left = job.personal.rounds_left
        where = {"round": job.round, "phase": FINISHING if is_over else self._phases.after(job.round)}
        return where | {"rounds_left": left, "scores": self._scores, "scored_round": self._scored_round} | job.status()

    def _step(self) -> None:
        if self._pulse:
            self._pulse.step()

    def _beat(self) -> None:
        if self._pulse:
            self._pulse.beat()

    def _scoring(self, watcher: Watcher, what: str, done: int, total: int) -> None:
        watcher.scoring(what, done, total)
        self._beat()

    def _is_over(self) -> bool:
        return self._job.diverged or self._job.round >= self._phases.rounds

    def _is_due(self, key: str, round: int) -> bool:
        return (every := self._config.get(key, 0)) > 0 and round % every == 0
