"""Putting signals off until a run has saved."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

# With these, job schedulers warn of a time-out or a pre-emption.
_WARNINGS = tuple(getattr(signal, name) for name in ("SIGUSR1", "SIGUSR2") if hasattr(signal, name))


def warnings() -> list[int]:
    """Those that this process does not ignore."""
    return [number for number in _WARNINGS if signal.getsignal(number) not in (signal.SIG_IGN, None)]


@contextmanager
def handling(numbers: list[int], handler: Callable[[int, Any], None]) -> Iterator[dict[int, Any]]:
    """Yields the handlers that it has displaced. Outside the main thread, it can do nothing."""
    is_main = threading.current_thread() is threading.main_thread()
    displaced = {number: signal.signal(number, handler) for number in numbers if is_main}
    try:
        yield displaced
    finally:
        for number, before in displaced.items():
            signal.signal(number, before)


class Deferral(ExitStack):
    """Until it is closed, signals are only noted. A second Ctrl-C stops at once.

    Args:
        is_cancelled: a request to stop that does not come as a signal.

    Attributes:
        ending: what to raise once the run's folder is in order, if `answer` has decided to stop.
    """

    def __init__(self, is_cancelled: Callable[[], bool] = lambda: False) -> None:
        super().__init__()
        self.ending: BaseException | None = None
        self._noted: list[int] = []
        self._is_cancelled = is_cancelled
        displaced = self.enter_context(handling([signal.SIGINT, signal.SIGTERM, *warnings()], self._note))
        self._owners = {number: handler for number, handler in displaced.items() if _decides(number, handler)}

    @property
    def is_pending(self) -> bool:
        return bool(self._noted) or self._is_cancelled()

    def answer(self, finished: bool = False) -> bool:
        """Whether the run, which has just saved, must stop. A finished run has no need to be requeued."""
        while self._noted and self.ending is None:
            if (number := self._noted[0]) not in self._owners:
                self.ending = SystemExit(128 + number)  # which also ends a sweep
                break
            del self._noted[0]
            try:
                if not finished:
                    self._owners[number](number, None)
            except BaseException as ending:  # submitit requeues the job, and exits
                self.ending = ending
        if self.ending is None and self._is_cancelled():
            self.ending = SystemExit(128 + signal.SIGINT)
        return self.ending is not None

    def _note(self, number: int, frame: Any) -> None:
        if number == signal.SIGINT and number in self._noted:
            raise KeyboardInterrupt
        self._noted.append(number)


def _decides(number: int, handler: Any) -> bool:
    """Whether it is for an earlier handler to say if the run goes on.

    A pre-empted job gets SIGTERM first. submitit lets that pass, as only the warning after it requeues the job.
    """
    is_submitit = str(getattr(handler, "__module__", "")).startswith("submitit")
    return callable(handler) and (number in _WARNINGS or is_submitit)
