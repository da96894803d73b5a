"""Job schedulers' warnings, and stopping a sweep under joblib."""

import signal
import sys
from pathlib import Path

import pytest
from folders import summary

import torchgossip as tg
from torchgossip.jobs import signals

LINE = "average attack=none rule._target_=test_signals.Signalled rounds=6 checkpoint_every=0"
SENT = {}


class Signalled(tg.rules.Plain):
    """The process gets the signals that `SENT` has for a round."""

    def gains(self, edges):
        for number in SENT.pop(edges.round + 1, ()):
            signal.raise_signal(number)
        return super().gains(edges)


@pytest.fixture
def submitit():
    """Handlers that act as submitit's do. Yields the signals that reach them, each with the last saved round."""
    seen = []

    def handler(number, frame):
        seen.append((number, tg.load_run("run").round))
        if number == signal.SIGUSR2:
            sys.exit(144)

    handler.__module__ = "submitit.core.job_environment"
    with signals.handling([signal.SIGTERM, signal.SIGUSR2], handler):
        yield seen
        assert signal.getsignal(signal.SIGUSR2) is handler


@pytest.mark.parametrize("number", [signal.SIGUSR1, signal.SIGUSR2])
def test_a_schedulers_warning_saves_and_stops(cli, number):
    SENT[3] = [number]
    assert cli(f"{LINE} hydra.run.dir=run", fails=True).code == 128 + number
    assert (summary()["status"], tg.load_run("run").round) == ("interrupted", 3)


@pytest.mark.parametrize("terminated", [2, 4])
def test_a_preempted_job_saves_before_it_is_requeued(cli, submitit, terminated):
    SENT[terminated] = [signal.SIGTERM]
    SENT.setdefault(4, []).append(signal.SIGUSR2)
    assert cli(f"{LINE} hydra.run.dir=run", fails=True).code == 144
    assert submitit == [(signal.SIGTERM, terminated), (signal.SIGUSR2, 4)]
    assert (summary()["status"], summary()["round"]) == ("interrupted", 4)


def test_a_finished_job_is_not_requeued(cli, submitit):
    SENT[6] = [signal.SIGUSR2]
    cli(f"{LINE} -m hydra.sweep.dir=. hydra.sweep.subdir=run")
    assert (summary()["status"], submitit) == ("finished", [])


def test_ctrl_c_in_a_runs_last_round_ends_the_sweep(cli):
    SENT[6] = [signal.SIGINT]
    assert cli(f"{LINE} -m seed=0,1 hydra.sweep.dir=sweep", fails=True).code == 130
    assert [summary(path.parent)["status"] for path in Path("sweep").rglob("summary.json")] == ["finished"]
