"""Running a job in its folder: start or resume, log, save, and stop well."""

import signal
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from torchgossip.distributed.ranks import Ranks
from torchgossip.jobs import process
from torchgossip.jobs.job import Job
from torchgossip.jobs.loop import Loop
from torchgossip.jobs.scores import Scored
from torchgossip.jobs.signals import Deferral
from torchgossip.jobs.watching import Watcher
from torchgossip.report import network_picture
from torchgossip.runs.configs import Config
from torchgossip.runs.metric_log import Row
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
        summary = Loop(job, config, ranks, folder, untrained).run(signals, watcher)
        if folder:
            job.write_page(path, summary, folder.rows)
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
