"""Resuming, refusing and reading runs."""

import errno
import shutil
from pathlib import Path

import plugins
import pytest
import torch
from folders import SMALL, checkpoints, contents, events, logged_rounds, summary
from samples import assert_close

import torchgossip as tg

pytestmark = pytest.mark.slow

RUN = f"{SMALL} checkpoint_every=2 hydra.run.dir=run"


@pytest.mark.parametrize("line", [SMALL, f"{SMALL} executor=loop optimizer=adam", "average attack=greedy byzantine=1"])
def test_more_rounds_extend_a_finished_run(cli, line):
    cli(f"{line} rounds=7 hydra.run.dir=whole")
    cli(f"{line} rounds=2 hydra.run.dir=run")
    assert "Resuming after round 2" in cli(f"{line} rounds=7 hydra.run.dir=run").out
    assert tg.load_run("run").parameters.equal(tg.load_run("whole").parameters)
    assert summary() == summary("whole")
    assert logged_rounds() == events()["rule/threshold"] == list(range(1, 8))


def test_a_finished_run_is_left_alone_and_keeps_two_checkpoints(cli):
    cli(f"{RUN} rounds=7")
    before = contents()
    assert "Already finished" in cli(f"{RUN} rounds=7").out
    assert contents() == before
    stored = [torch.load(path, weights_only=True) for path in checkpoints()]
    assert [(checkpoint["format_version"], checkpoint["round"]) for checkpoint in stored] == [(2, 6), (2, 7)]


def test_a_run_resumes_on_another_executor(cli):
    cli(f"{RUN} rounds=2 executor=vmap")
    assert "Resuming after round 2" in cli(f"{RUN} rounds=4 executor=loop").out
    cli(f"{SMALL} rounds=4 hydra.run.dir=whole")
    assert_close(tg.load_run("run").parameters, tg.load_run("whole").parameters, 1e-5)


def test_a_schedule_keeps_its_horizon(cli):
    cli(f"{RUN} schedule=linear schedule.final=0.5 rounds=2")
    cli(f"{RUN} schedule=linear schedule.final=0.5 rounds=4 eval_every=1")
    assert [row["learning_rate"] for row in tg.load_run("run").metrics] == pytest.approx([0.2, 0.15, 0.1, 0.1])


def test_a_changed_setting_is_refused_by_name(cli):
    cli(f"{RUN} rounds=4")
    before = contents()
    for change, name in [
        ("optimizer.lr=0.1", "optimizer.lr was 0.2"),
        ("rule=median", "rule was"),
        ("rounds=3", "rounds is 3"),
    ]:
        assert name in cli(f"{RUN} {change}", fails=True).err
    assert "command was train" in cli("average hydra.run.dir=run", fails=True).err
    assert contents() == before


def test_a_changed_graph_file_is_refused(cli):
    line = "average topology=file topology.path=graph.txt byzantine=0 hydra.run.dir=run"
    Path("graph.txt").write_text("0 1\n1 2\n")
    cli(f"{line} rounds=1")
    Path("graph.txt").write_text("0 1\n0 2\n")
    assert all("graph has changed" in cli(f"{line} rounds={rounds}", fails=True).err for rounds in (1, 2))


def test_numpy_numbers_are_stored_and_other_objects_refused_early(cli):
    cli(f"{RUN} schedule._target_=plugins.root_schedule rounds=2")
    cli(f"{RUN} schedule._target_=plugins.root_schedule rounds=4")
    assert tg.load_run("run").metrics[-1]["learning_rate"] == pytest.approx(0.1)
    assert "pathlib" in cli("average rule._target_=plugins.Hoarding hydra.run.dir=other", fails=True).err
    assert logged_rounds("other") == [1]


def test_other_peoples_files_are_not_overwritten(cli):
    Path("config.yaml").write_text("mine: true\n")
    assert "would be lost" in cli("average hydra.run.dir=.", fails=True).err
    assert Path("config.yaml").read_text() == "mine: true\n"


@pytest.mark.parametrize(
    "damage", [lambda data: data[: len(data) // 2], lambda data: b"", lambda data: data[:9000] + b"flip" + data[9004:]]
)
def test_a_damaged_checkpoint_falls_back_to_the_one_before(cli, damage):
    cli(f"{RUN} rounds=4")
    expected, newest = tg.load_run("run").parameters, checkpoints()[-1]
    newest.write_bytes(damage(newest.read_bytes()))
    with pytest.warns(UserWarning, match="Falling back"):
        assert tg.load_run("run").round == 2
    assert "Falling back to round_00000002.pt" in cli(f"{RUN} rounds=4").err
    assert tg.load_run("run").parameters.equal(expected)
    assert logged_rounds() == [1, 2, 3, 4]


def test_a_full_disk_leaves_the_last_checkpoint_intact(cli, monkeypatch):
    def fill_up(state, file):
        file.write(b"half a checkpoint")
        raise OSError(errno.ENOSPC, "No space left on device")

    cli(f"{RUN} rounds=4")
    before = contents("run/checkpoints")
    with monkeypatch.context() as patch:
        patch.setattr(torch, "save", fill_up)
        assert "No space left" in cli(f"{RUN} rounds=8", fails=True).err
    assert contents("run/checkpoints") == before
    cli(f"{RUN} rounds=8")
    assert logged_rounds() == list(range(1, 9))


def test_a_newer_format_is_refused(here):
    torch.save({"format_version": 99}, "future.pt")
    with pytest.raises(ValueError, match="Upgrade"):
        tg.load_run("future.pt")


def test_load_run_fills_a_plain_model(cli):
    cli("train topology=complete topology.nodes=7 byzantine=1 model._target_=plugins.Net rounds=10 hydra.run.dir=run")
    run, model, (x, y) = tg.load_run("run"), plugins.Net().eval(), tg.data.digits()[1].tensors

    def accuracy(node):
        model.load_state_dict(run.state_dict(node))
        return (model(x).argmax(1) == y).double().mean()

    assert_close(accuracy(None), summary()["accuracy_mean_model"])
    assert_close(min(map(accuracy, range(7))), summary()["accuracy_min"])
    assert (run.round, run.config["byzantine"], len(run.metrics)) == (10, 1, 10)


STORED = Path(__file__).parents[1] / "stored_runs"


@pytest.mark.parametrize(
    "folder", sorted(STORED.glob("format_*/*/")), ids=lambda path: f"{path.parent.name}/{path.name}"
)
def test_runs_of_every_released_format_open_and_resume(cli, folder):
    line = (folder / "command.txt").read_text()
    shutil.copytree(folder, "run")
    stored = tg.load_run("run")
    assert [row["round"] for row in stored.metrics] == logged_rounds()
    cli(f"{line} rounds={stored.round + 2} hydra.run.dir=run")
    cli(f"{line} rounds={stored.round + 2} hydra.run.dir=fresh")
    assert_close(tg.load_run("run").parameters, tg.load_run("fresh").parameters, 1e-3)
    cli("report .")
