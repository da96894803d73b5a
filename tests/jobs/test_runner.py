from pathlib import Path

from folders import summary

import torchgossip as tg
from torchgossip.jobs.average import AverageJob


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
