"""Real processes, stopped by real signals."""

import multiprocessing
import random
import signal
import time
from pathlib import Path

import compositions
import processes
import pytest
import torch
from folders import checkpoints, events, logged_rounds, summary, table
from processes import Process, launch, succeed

import torchgossip as tg
from torchgossip.cli import main

pytestmark = pytest.mark.slow

LINE = (
    "train topology=complete topology.nodes=5 byzantine=1 model._target_=plugins.Net "
    "schedule=cosine schedule.horizon=60 eval_every=10"
)
ENDLESS = f"{LINE} rounds=100000 hydra.run.dir=run"


def saved_round():
    return max((int(path.stem[6:]) for path in checkpoints()), default=0)


def assert_resumes_exactly(cli):
    rounds = saved_round() + 5
    cli(f"{LINE} rounds={rounds} hydra.run.dir=run")
    cli(f"{LINE} rounds={rounds} hydra.run.dir=whole")
    run, whole = tg.load_run("run"), tg.load_run("whole")
    assert run.parameters.equal(whole.parameters)
    torch.testing.assert_close(run.state_dict(3), whole.state_dict(3), rtol=0, atol=0)
    ours, wanted = ([row | {"time": ""} for row in table(f"{name}/metrics.csv")] for name in ("run", "whole"))
    assert ours == wanted
    assert logged_rounds() == events()["train/loss"] == list(range(1, rounds + 1))


def kill_twenty_times():
    """In a process of its own. Its launches are forks of it, after a run that has done what they would all repeat."""

    def saving():
        return any(Path("run/checkpoints").glob(".*.partial"))

    compositions.remember()
    start = time.monotonic()
    main(f"{LINE} rounds=1 hydra.run.dir=first".split())
    start_up, processes.CONTEXT = (time.monotonic() - start) / 2, multiprocessing.get_context("fork")
    rng, kills, during_a_save = random.Random(0), 0, 0
    while kills < 20 or during_a_save < 3:
        process, before = launch(f"{ENDLESS} checkpoint_every=2"), saved_round()
        if kills % 5 == 4:  # while it starts up
            time.sleep(rng.uniform(0, start_up))
        else:
            process.until(lambda before=before: saved_round() > before)
            time.sleep(rng.uniform(0, 0.05))
        if aimed := kills % 5 in (1, 3):
            process.until(saving, pause=0)
        process.signal(signal.SIGKILL)
        assert process.wait() == -signal.SIGKILL, process.output
        kills, during_a_save = kills + 1, during_a_save + (aimed and saving())
        assert kills < 50


def test_twenty_kills(cli):
    succeed([Process(kill_twenty_times, daemon=False)])
    assert_resumes_exactly(cli)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_at_the_end_of_the_round(cli, number):
    process = launch(f"{ENDLESS} checkpoint_every=0")
    process.until(lambda: len(logged_rounds()) >= 3)
    assert "Another process is running" in cli(ENDLESS, fails=True).err
    process.signal(number)
    assert process.wait() == 128 + number
    assert "Traceback" not in process.output
    assert summary()["status"] == "interrupted"
    assert summary()["round"] == saved_round() == logged_rounds()[-1]
    assert_resumes_exactly(cli)
