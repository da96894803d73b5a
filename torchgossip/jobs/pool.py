"""Running training jobs side by side, in processes that end with this one."""

import contextlib
import io
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

from torchgossip.jobs import errors, process, runner, signals
from torchgossip.jobs.train import TrainJob
from torchgossip.jobs.watching import Watcher
from torchgossip.runs import run_folder
from torchgossip.runs.configs import Config

_Outcome = tuple[int, str]  # an exit code, and what the run wrote to standard error
_WORKER_ENDED = "A worker process ended. If it ran out of memory, lower audit.jobs. The same command goes on from here."


class Pool(contextlib.ExitStack):
    """With one job, runs take place in this process, as they are submitted. Closing lets runs save and end."""

    def __init__(self, jobs: int) -> None:
        super().__init__()
        self._others, self._said = set(multiprocessing.active_children()), set[str]()
        self._executor: Executor | None = None
        if jobs > 1:  # spawned, since neither OpenMP nor CUDA survives a fork
            self._executor = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), _watch_parent)
            self.enter_context(signals.handling([signal.SIGTERM, *signals.warnings()], _end))
            self.callback(self._stop, self._executor)
            for _ in range(jobs):  # the workers start while the caller sets up
                self._executor.submit(_warm_up)

    def submit(self, config: Config, folder: Path, name: str) -> "Future[Mapping[str, Any]]":
        """The run's summary, or else why it has none."""
        summary: Future[Mapping[str, Any]] = Future()

        def settle(outcome: Callable[[], _Outcome]) -> None:
            try:
                self._check(outcome, name)
                summary.set_result(run_folder.read_summary(folder) or {})
            except BaseException as error:
                summary.set_exception(error)

        if self._executor is None:
            settle(partial(_quietly, config, folder))
        else:
            try:
                self._executor.submit(_in_worker, config, folder).add_done_callback(lambda done: settle(done.result))
            except BrokenExecutor:
                raise OSError(_WORKER_ENDED) from None
        return summary

    def _check(self, outcome: Callable[[], _Outcome], name: str) -> None:
        try:
            code, text = outcome()
        except BrokenExecutor:
            raise OSError(_WORKER_ENDED) from None
        if code > 128:
            raise KeyboardInterrupt if code == 128 + signal.SIGINT else SystemExit(code)
        if code:
            raise ValueError(f"{text.strip().replace('Error: ', '', 1)}\nIt ended the run of {name}.")
        for line in (line for line in text.splitlines() if line not in self._said):  # each run would repeat a warning
            print(line, file=sys.stderr)
            self._said.add(line)

    def _stop(self, executor: Executor) -> None:
        for worker in set(multiprocessing.active_children()) - self._others:
            worker.terminate()
        executor.shutdown(cancel_futures=True)


def cores() -> int:
    affinity: Callable[[int], Any] | None = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def _end(number: int, frame: Any) -> None:
    raise SystemExit(128 + number)


def _warm_up() -> None:
    process.load("torch._dynamo")  # any optimizer of PyTorch's would, and more slowly


def _quietly(config: Config, folder: Path) -> _Outcome:
    _warm_up()
    with contextlib.redirect_stderr(io.StringIO()) as text:
        try:
            with errors.reported():
                runner.run(partial(TrainJob, nodes_only=True), config, folder.absolute(), Watcher(brief=True))
        except errors.ReportedError:
            return 1, text.getvalue()
        except SystemExit as stop:
            return stop.code if isinstance(stop.code, int) else 1, text.getvalue()
    return 0, text.getvalue()


def _in_worker(config: Config, folder: Path) -> _Outcome:
    code, text = _quietly(config, folder)
    if code > 128:  # the run has noted a signal that was meant to end this process
        os._exit(code)
    return code, text


def _watch_parent() -> None:
    """An orphan would hold the lock of its run's folder."""

    def wait() -> None:
        if (parent := multiprocessing.parent_process()) is not None:
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_DFL)  # an idle worker ends without a traceback
    threading.Thread(target=wait, daemon=True).start()
