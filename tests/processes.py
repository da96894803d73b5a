"""Real processes that start quickly, being forked from one that has done the imports."""

import multiprocessing
import os
import socket
import sys
import time
from pathlib import Path

import torch

from torchgossip.cli import main

CONTEXT = multiprocessing.get_context("forkserver")
_OWN = [f"torchgossip.{name}" for name in ("cli._main", "jobs.train", "jobs.peer", "runs._tensorboard")]
_LIBRARIES = ["torch._dynamo", "pytest", "cryptography.x509", "pandas", "jinja2", "PIL.PngImagePlugin", "dp_accounting"]
CONTEXT.set_forkserver_preload([*_LIBRARIES, *_OWN])
PATIENCE = 120  # seconds


class Process:
    def __init__(self, function, *arguments, environment=None, daemon=True):
        self._log = Path(f"{time.monotonic_ns()}.log").absolute()
        self._log.touch()
        setting = self._log, environment or {}
        self._process = CONTEXT.Process(target=_child, args=(*setting, function, *arguments), daemon=daemon)
        self._process.start()

    @property
    def output(self):
        return self._log.read_text()

    def signal(self, number, group=False):
        (os.killpg if group else os.kill)(self._process.pid, number)

    def wait(self):
        self._process.join(PATIENCE)
        self._process.kill()
        assert self._process.exitcode is not None, self.output
        return self._process.exitcode

    def until(self, condition, pause=0.005):
        deadline = time.monotonic() + PATIENCE
        while not condition():
            assert self._process.is_alive() and time.monotonic() < deadline, self.output
            time.sleep(pause)


def launch(line):
    return Process(main, line.split())


def ranks(count, function, *arguments):
    """As torchrun would start them, on the loopback interface."""
    shared = {"WORLD_SIZE": str(count), "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free_port()), **LOOPBACK}
    return [Process(function, *arguments, environment=shared | {"RANK": str(rank)}) for rank in range(count)]


def succeed(processes):
    assert [process.wait() for process in processes] == [0] * len(processes), [p.output for p in processes]


LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def _child(log, environment, function, *arguments):
    os.chdir(log.parent)
    os.environ.update(environment)
    torch.set_num_threads(1)
    with open(log, "w") as file:
        os.dup2(file.fileno(), 1)
        os.dup2(file.fileno(), 2)
    function(*arguments)
