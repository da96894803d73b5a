from pathlib import Path

import numpy as np
import pytest
from folders import SMALL, summary
from processes import ranks, succeed

import torchgossip as tg
from torchgossip.cli import _display, main
from torchgossip.jobs.average import AverageJob

pytestmark = pytest.mark.slow


def test_a_job_that_is_cut_off_is_saved_and_resumes(cli, monkeypatch):
    advance = AverageJob.advance

    def halting(job, measure):
        if job.round == 3 and not Path("mended").exists():
            job.failure = OSError("Nobody answers.")
            return None
        return advance(job, measure)

    monkeypatch.setattr(AverageJob, "advance", halting)
    monkeypatch.setattr(AverageJob, "summary", lambda job: {"heard": job.round})
    line = "average rounds=5 checkpoint_every=0 hydra.run.dir=run"
    outcome = cli(line, fails=True)
    assert outcome.err == "Error: Nobody answers.\n"
    assert "Cut off at round 3" in outcome.out and "Resume" in outcome.out
    assert (summary()["status"], summary()["heard"], tg.load_run("run").round) == ("cut off", 3, 3)
    Path("mended").touch()
    assert "Resuming after round 3" in cli(line).out
    assert (summary()["status"], summary()["heard"]) == ("finished", 5)


SITES = (
    "train topology=complete topology.nodes=3 byzantine=0 rule=plain attack=none model=linear data=npz "
    "data.path=sites.npz data.group=site partition=by_group hydra.run.dir=run"
)


@pytest.fixture
def sites(here):
    x = np.random.default_rng(0).normal(size=(600, 3))
    np.savez("sites.npz", x=x, y=x[:, 0] > 1, site=np.array(["a", "b", "c\x1b[2J"])[np.arange(600) % 3])


def test_ranks_share_their_sites_scores(cli, sites):
    succeed(ranks(2, main, f"{SITES} rounds=3".split()))
    cli(f"{SITES} rounds=3 hydra.run.dir=alone")
    assert summary()["sites"] == pytest.approx(summary("alone")["sites"])


def test_a_run_reports_its_start_its_sites_and_another_score_without_training_again(cli, sites):
    shown = cli(f"{SITES} rounds=20").out
    assert all(text in shown for text in ("Before training: mean accuracy", "far from balanced", "AUROC", "Sites"))
    assert "\x1b" not in shown
    first = summary()
    assert (first["score"], list(first["sites"])) == ("balanced_accuracy_mean", ["a", "b", "c\x1b[2J"])
    assert first["untrained"]["test_loss_mean"] > first["test_loss_mean"]

    assert "Before training" not in cli(f"{SITES} rounds=30").out
    assert summary()["untrained"] == first["untrained"]
    parameters = tg.load_run("run").parameters
    cli(f"{SITES} rounds=30 score=sklearn.metrics.brier_score_loss")
    key = "test_brier_score_loss_mean"
    assert (summary()["score"], summary()["higher_is_better"]) == (key, {key: False})
    assert min(summary()["sites"].values()) < summary()[key] < max(summary()["sites"].values())
    assert tg.load_run("run").parameters.equal(parameters)
    assert "Already finished" in cli(f"{SITES} rounds=30 score=sklearn.metrics.brier_score_loss").out


def test_a_long_evaluation_shows_its_progress(cli, monkeypatch):
    line = f"{SMALL} rounds=1 eval_batch_size=100"
    assert "Scoring" not in cli(line).out
    monkeypatch.setattr(_display, "_SCORING_SECONDS", 0)
    assert "Scoring the nodes: 100/" in cli(line).out
