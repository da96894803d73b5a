"""Stopping a sweep under joblib so that every run saves.

joblib kills all workers as soon as the sweep's process is interrupted, or one of them ends. So no signal
ends any of them at once. Whoever gets one leaves a note for the others, and waits until none of them is in a run.
"""

import importlib
import os
import shutil
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from multiprocessing import resource_tracker
from pathlib import Path
from typing import Any

from filelock import FileLock

from torchgossip.jobs import signals

_NOTE = "stop"
_desk: Path | None = None  # during a worker's run: the folder that holds the note, and a lock for each worker


@contextmanager
def supervising(sweep: Path) -> Iterator[None]:
    """In the sweep's process, from before the workers start."""
    desk = _desk_of(sweep, os.getpid())
    shutil.rmtree(desk, ignore_errors=True)
    desk.mkdir(parents=True)
    heard: list[int] = []
    before = set(desk.parent.iterdir())

    def stop(number: int, frame: Any) -> None:
        heard.append(number)
        if len(heard) == 1:
            print("Waiting for the runs to save. Ctrl-C again stops at once.", file=sys.stderr, flush=True)
            _stop_all(desk)
        elif number != signal.SIGINT:  # `timeout` and job schedulers may send one twice
            return
        raise KeyboardInterrupt if number == signal.SIGINT else SystemExit(128 + number)

    try:
        with signals.handling([signal.SIGINT, *_endings()], stop), _deaf_children():
            yield
    finally:
        shutil.rmtree(desk, ignore_errors=True)
        for folder in set(desk.parent.glob("*")) - before:  # a worker may be killed just after Hydra has made its own
            with suppress(OSError):  # unless it is empty
                folder.rmdir()


@contextmanager
def supervised(sweep: Path) -> Iterator[None]:
    """Around one run of a sweep. It does nothing unless this process is a worker."""
    global _desk
    if not (desk := _desk_of(sweep, os.getppid())).is_dir():
        yield
        return
    _listen(sweep)
    try:
        with FileLock(desk / f"{os.getpid()}.lock"):
            _desk = desk
            if is_cancelled():
                raise SystemExit(128 + signal.SIGINT)
            yield
    except SystemExit:
        _stop_all(desk)
        raise
    finally:
        _desk = None


def is_cancelled() -> bool:
    """Whether this is a worker whose sweep has been interrupted."""
    return _desk is not None and (_desk / _NOTE).exists()


def _stop_all(desk: Path) -> None:
    with suppress(FileNotFoundError):  # the sweep has ended meanwhile
        (desk / _NOTE).touch()
        for lock in desk.glob("*.lock"):
            with FileLock(lock):
                pass


def _endings() -> list[int]:
    return [signal.SIGTERM, *signals.warnings()]


def _listen(sweep: Path) -> None:
    """For the rest of a worker's life, as it may be idle while others save."""

    def hear(number: int, frame: Any) -> None:
        try:
            (_desk_of(sweep, os.getppid()) / _NOTE).touch()
        except FileNotFoundError:  # its sweep has ended, or was killed
            os._exit(128 + number)

    for number in _endings():
        signal.signal(number, hear)
    if hasattr(signal, "pthread_sigmask"):
        signal.pthread_sigmask(signal.SIG_UNBLOCK, _endings())


def _desk_of(sweep: Path, process: int) -> Path:
    return sweep.absolute() / f".workers-{process}"


@contextmanager
def _deaf_children() -> Iterator[None]:
    """Processes inherit the blocked signals of the thread that starts them. Another thread hears them for us."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    resource_tracker.ensure_running()  # starting either tracker would unblock the signal again
    with suppress(ImportError):
        importlib.import_module("joblib.externals.loky.backend.resource_tracker").ensure_running()
    done = threading.Event()
    threading.Thread(target=done.wait, daemon=True).start()
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT, *_endings()])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
        done.set()
