"""Starting a trial's processes, restarting those that are killed, and leaving none behind."""

import multiprocessing
import signal
import time
from collections import Counter
from multiprocessing import forkserver
from pathlib import Path
from typing import Any

from torchgossip.jobs.process import shown
from torchgossip.jobs.signals import Deferral
from torchgossip.jobs.trial import nodes
from torchgossip.jobs.watching import Watcher
from torchgossip.peers.identity import keys
from torchgossip.peers.identity.roster import Roster

_PRELOADED = [
    "torch._dynamo",
    "torchgossip.cli._display",
    "cryptography.x509",
    "torchgossip.jobs.trial.nodes",
    "torchgossip.runs._tensorboard",
]
_MOST_RESTARTS = 3
_SAVING = 5.0  # seconds. A node that is then still busy has its last checkpoint


class Supervisor:
    def __init__(self, cast: nodes.Cast, attackers: list[str], logs: Path, watcher: Watcher) -> None:
        self._cast, self._attackers, self._logs, self._watcher = cast, attackers, logs, watcher
        self._context, self._roster = _context(), Roster.read(cast.roster)
        self._rounds = {name: self._context.RawValue("q", 0) for name in cast.folders}
        self._running: dict[str, Any] = {}
        self._away: dict[str, int] = {}  # the killed, with the round at which each is started again
        self._restarts: Counter[str] = Counter()

    def run(self) -> dict[str, int]:
        """Until the honest nodes have ended. Returns how often each was restarted."""
        self._logs.mkdir(exist_ok=True)
        with Deferral() as signals:
            try:
                for place, name in enumerate([*self._rounds, *self._attackers]):
                    self._start(name, self._cast.own["kill_at"] if place == 0 else None)
                self._watcher.say(f"Started {', '.join(f'{n} (pid {p.pid})' for n, p in self._running.items())}.")
                with self._watcher.progress(0, self._cast.config["rounds"]) as show:
                    while (self._away or self._is_training()) and not signals.answer():
                        self._look()
                        show(self._reached(), {})
                        time.sleep(0.02)
            finally:
                self._stop(gently=signals.ending is not None)
        if signals.ending is not None:
            where = shown(self._logs.parent)
            self._watcher.say(f"Interrupted. The same command with hydra.run.dir={where} resumes.")
            raise signals.ending
        return dict(self._restarts)

    def _start(self, name: str, kill_at: int | None = None) -> None:
        arguments: tuple[Any, ...] = self._cast, name, self._log(name)
        if name in self._rounds:
            process = self._context.Process(target=nodes.honest, args=(*arguments, self._rounds, kill_at))
        else:
            process = self._context.Process(target=nodes.byzantine, args=arguments)
        process.start()
        self._running[name] = process

    def _look(self) -> None:
        for name, code in [(name, p.exitcode) for name, p in self._running.items() if p.exitcode is not None]:
            del self._running[name]
            if code in (-getattr(signal, "SIGKILL", 9), 128 + signal.SIGTERM) and self._restarts[name] < _MOST_RESTARTS:
                self._away[name] = min(self._reached() + self._cast.own["away"], self._cast.config["rounds"])
                self._watcher.event(f"Node {name} was killed in round {self._reached()}.")
            elif code != 0:
                raise ValueError(f"Node {name} failed. {self._last_words(name, code)}")
            elif name in self._rounds:
                self._rounds[name].value = self._cast.config["rounds"]  # even if it diverged: nobody need stay for it
        for name, round in list(self._away.items()):
            if self._reached() >= round or self._is_missed(name) or not self._is_training():
                del self._away[name]
                self._restarts[name] += 1
                self._start(name)
                self._watcher.event(f"Node {name} is started again in round {self._reached()}.")

    def _stop(self, gently: bool) -> None:
        """Gently, the honest nodes get the time to end their round and save."""
        for name, process in self._running.items():
            process.terminate() if gently and name in self._rounds else process.kill()
        end = time.monotonic() + _SAVING
        try:
            for process in self._running.values():
                process.join(max(0.0, end - time.monotonic()))
        finally:
            for process in self._running.values():
                process.kill()
                process.join()

    def _is_training(self) -> bool:
        return any(name in self._running for name in self._rounds)

    def _is_missed(self, name: str) -> bool:
        """Whether a neighbour of a killed node has no quorum without it, so that the rounds would never pass."""
        quorum = self._cast.own["quorum"]
        for site in (site for site in self._roster.neighbours(name) if site.name in self._rounds):
            others = [other.name not in self._away for other in self._roster.neighbours(site.name)]
            if sum(others) < (len(others) / 2 if quorum is None else quorum):
                return True
        return False

    def _reached(self) -> int:
        """By the nodes that have not ended."""
        rounds = {name: round.value for name, round in self._rounds.items()}
        return max([r for name, r in rounds.items() if name in self._running or name in self._away] or rounds.values())

    def _log(self, name: str) -> Path:
        return keys.file_of(name, self._logs, ".log")

    def _last_words(self, name: str, code: int) -> str:
        log = self._log(name)
        _, found, message = (log.read_text(errors="replace") if log.exists() else "").rpartition("Error: ")
        return f"{message.strip() if found and code == 1 else f'Its exit code is {code}.'} See {shown(log)}."


def _context() -> Any:
    """Where possible, processes are forked from one that has done the imports."""
    if "forkserver" not in multiprocessing.get_all_start_methods():
        return multiprocessing.get_context("spawn")
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(_PRELOADED)
    forkserver.ensure_running()  # it imports while the simulator runs
    return context
