import os
import signal
import time
from pathlib import Path

import pytest
from folders import SMALL, logged_rounds, summary, table
from joblib.externals import loky
from processes import Process

import torchgossip as tg
from torchgossip.cli import _workers, main

pytestmark = pytest.mark.slow

SLOW = """
import os, pathlib, time, torchgossip as tg

class Slow(tg.rules.Plain):
    def gains(self, edges):
        while edges.round == 2 and not os.path.exists("go"):
            pathlib.Path(f"{os.getpid()}.waiting").touch()
            time.sleep(0.05)
        return super().gains(edges)
"""


def runs(folder):
    return sorted(path.parent for path in Path(folder).rglob("summary.json"))


def test_a_seed_gives_the_same_result_alone_and_in_a_sweep(cli):
    network = "topology=erdos_renyi topology.nodes=8 topology.p=0.9 byzantine=1"
    line = f"train {network} attack=gaussian model._target_=plugins.Net rounds=5"
    cli(f"{line} seed=1 hydra.run.dir=run")
    cli(f"{line} -m seed=0,1")
    first, second = (tg.load_run(folder).parameters for folder in runs("multirun"))
    assert second.equal(tg.load_run("run").parameters)
    assert not second.equal(first)


def in_a_terminal(*lines):
    os.setpgid(0, 0)
    for line in lines:
        main(line.split())


def test_a_sweep_in_parallel_and_ctrl_c_in_the_next(cli):
    """One test, as workers are slow to start, and joblib keeps them."""
    line, parallel = "average rule._target_=mine.Fading", "-m hydra/launcher=joblib hydra.launcher.n_jobs=2"
    Path("mine.py").write_text((Path(__file__).parents[1] / "plugins.py").read_text())
    endless = f"{line} seed=0,1,2 rounds=10000000 checkpoint_every=0 hydra.sweep.dir=sweep {parallel}"
    process = Process(in_a_terminal, f"{line} rounds=5 seed=0,1 {parallel}", endless, daemon=False)
    try:
        process.until(lambda: len(list(Path("sweep").glob("*/tensorboard"))) == 2, pause=0.05)
    finally:
        process.signal(signal.SIGINT, group=True)
    assert process.wait() == 130, process.output
    assert "Traceback" not in process.output
    assert len(runs("sweep")) == len(list(Path("sweep").glob("*/"))) == 2
    for folder in runs("sweep"):
        assert summary(folder)["status"] == "interrupted"
        assert summary(folder)["round"] == tg.load_run(folder).round == logged_rounds(folder)[-1]

    cli(f"{line} rounds=5 seed=1 hydra.run.dir=run")
    assert summary(runs("multirun")[1]) == summary()


def test_the_empty_folder_of_a_worker_that_was_killed_is_removed(here):
    Path("sweep/mine").mkdir(parents=True)
    with pytest.raises(KeyboardInterrupt), _workers.supervising(Path("sweep")):
        Path("sweep/seed=0/checkpoints").mkdir(parents=True)
        Path("sweep/seed=1").mkdir()
        raise KeyboardInterrupt
    assert sorted(path.name for path in Path("sweep").iterdir()) == ["mine", "seed=0"]


def with_forked_workers(line):
    """They start at once, as they have the imports."""
    get_context = loky.backend.context.get_context
    loky.process_executor.get_context = lambda: get_context("fork")
    in_a_terminal(line)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGUSR1])
def test_a_signal_to_all_of_a_parallel_sweep_loses_no_save(here, number):
    """One worker is idle, and two take long to end their round. `timeout` sends its signal twice."""
    Path("mine.py").write_text(SLOW)
    line = "average rule._target_=mine.Slow attack=none rounds=1,999998,999999 checkpoint_every=0 hydra.sweep.dir=sweep"
    process = Process(with_forked_workers, f"{line} -m hydra/launcher=joblib hydra.launcher.n_jobs=3", daemon=False)
    try:
        process.until(lambda: len(list(Path().glob("*.waiting"))) == 2 and runs("sweep"), pause=0.05)
    finally:
        process.signal(number, group=True)
        process.until(lambda: "Waiting for the runs" in process.output)
        process.signal(number, group=True)
        time.sleep(0.3)
        Path("go").touch()
    assert process.wait() == 128 + number, process.output
    assert [summary(folder)["status"] for folder in runs("sweep")] == ["finished", "interrupted", "interrupted"]
    assert [tg.load_run(folder).round for folder in runs("sweep")] == [1, 3, 3]


def test_an_interrupted_sweep_does_only_the_missing_work(cli):
    line = "average rule._target_=plugins.Interrupting attack=none rounds=5 seed=0,1,2 hydra.sweep.dir=sweep -m"
    cli(line.replace("0,1,2", "0"))
    Path("press").touch()
    assert cli(line, fails=True).code == 130
    assert [summary(folder)["status"] for folder in runs("sweep")] == ["finished", "interrupted"]
    shown = cli(line).out
    assert [shown.count(text) for text in ("Already finished", "Resuming after round 3", "Finished")] == [1, 1, 2]


def test_the_same_sweep_finds_its_folders_without_being_told(cli):
    cli("average rounds=2 seed=0,1 -m")
    assert cli("average seed=0,1 -m rounds=3 log_every=3").out.count("Resuming after round 2") == 2
    cli("average rounds=1,2 hydra.sweep.dir=sweep -m")
    assert [summary(folder)["round"] for folder in runs("sweep")] == [1, 2]


def test_a_sweep_goes_on_after_a_divergence_or_a_refusal(cli):
    outcome = cli("average rule=gcr,plain,median attack=non_finite gossip.link_loss=0.1 rounds=2 -m", fails=True)
    assert outcome.err.count("fixed graph") == 1
    assert [summary(folder)["status"] for folder in runs("multirun")] == ["finished", "diverged"]


def test_ones_own_rule_and_attack_reach_the_report(cli):
    rules, attacks = "plugins.Fading,torchgossip.rules.GCR", "plugins.Reversed,torchgossip.attacks.ALIE"
    cli(f"{SMALL} rule._target_={rules} attack._target_={attacks} rounds=3 hydra.sweep.dir=sweep -m")
    cli("report sweep")
    pairs = {(row["rule"], row["attack"]) for row in table("sweep/results.csv")}
    assert pairs == {(rule, attack) for rule in ("Fading", "GCR") for attack in ("Reversed", "ALIE")}
    assert all(name in Path("sweep/report.html").read_text() for name in ("Fading", "Reversed"))


def test_experiments_are_sweeps(cli):
    shown = cli("train experiment=quick rounds=1 rule=gcr attack=alie byzantine=2").out
    assert "report multirun/quick" in shown
    assert len(runs("multirun/quick")) == 2
    assert "cross_links: 8" in cli("train experiment=fashion_mnist --cfg job").out
