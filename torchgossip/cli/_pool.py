"""Running whole commands side by side, in processes that end with this one."""

import contextlib
import importlib
import io
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable
from concurrent.futures import Executor, Future, ProcessPoolExecutor
from typing import Any, NamedTuple


class Outcome(NamedTuple):
    code: int
    errors: str  # what the command wrote to standard error


class Pool:
    """With one job, commands run in this process, as they are submitted."""

    def __init__(self, jobs: int) -> None:
        self._others = set(multiprocessing.active_children())
        self._executor: Executor | None = None
        if jobs > 1:  # spawned, since neither OpenMP nor CUDA survives a fork
            self._executor = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), _watch_parent)

    def submit(self, arguments: list[str]) -> "Future[Outcome]":
        if self._executor is not None:
            return self._executor.submit(_in_worker, arguments)
        done: Future[Outcome] = Future()
        done.set_result(_quietly(arguments))
        return done

    def close(self) -> None:
        """Runs that are under way save, and end."""
        if self._executor is not None:
            for worker in set(multiprocessing.active_children()) - self._others:
                worker.terminate()
            self._executor.shutdown(cancel_futures=True)


def cores() -> int:
    affinity: Callable[[int], Any] | None = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def _quietly(arguments: list[str]) -> Outcome:
    code, errors = 0, io.StringIO()
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(errors):
        try:
            importlib.import_module("torchgossip.cli").main(arguments)  # which is what has led here
        except SystemExit as stop:
            code = stop.code if isinstance(stop.code, int) else 1
    return Outcome(code, errors.getvalue())


def _in_worker(arguments: list[str]) -> Outcome:
    outcome = _quietly(arguments)
    if outcome.code > 128:  # the run has noted a signal that was meant to end this process
        os._exit(outcome.code)
    return outcome


def _watch_parent() -> None:
    """An orphan would hold the lock of its run's folder."""

    def wait() -> None:
        if (parent := multiprocessing.parent_process()) is not None:
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_DFL)  # an idle worker ends without a traceback
    threading.Thread(target=wait, daemon=True).start()
