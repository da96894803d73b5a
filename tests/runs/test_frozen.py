"""Frozen weights are held once, and stored once."""

import os
import shutil
from pathlib import Path

import pytest
import torch
from adapted import Adapted

import torchgossip as tg
from torchgossip.runs import frozen

STORED = Path(__file__).parents[1] / "stored_runs"
LINE = "train topology=complete topology.nodes=3 byzantine=0 attack=none rule=plain model._target_=adapted.Adapted"


def files(folder):
    return sorted(Path(folder).rglob("frozen_*.pt"))


def test_a_run_holds_them_in_one_file_which_resuming_leaves_alone(cli):
    line = f"{LINE} +model.width=2000 checkpoint_every=1 hydra.run.dir=run"
    cli(f"{line} rounds=2")
    (file,), before = files("run"), tg.load_run("run").state_dict()
    written = file.stat().st_mtime_ns
    cli(f"{line} rounds=4")
    assert files("run") == [file] and file.stat().st_mtime_ns == written
    assert all(path.stat().st_size < file.stat().st_size for path in Path("run").rglob("round_*.pt"))
    after = tg.load_run("run/checkpoints/round_00000004.pt").state_dict()
    assert after["base.weight"].equal(before["base.weight"]) and not after["head.weight"].equal(before["head.weight"])

    data = bytearray(file.read_bytes())
    data[len(data) // 2] ^= 1
    file.write_bytes(data)
    assert "is damaged" in cli(f"{line} rounds=5", fails=True).err
    file.unlink()
    with pytest.raises(ValueError, match=f"frozen weights are missing. Put {file.name} back"):
        tg.load_run("run")


def test_a_run_of_format_1_moves_them_out_of_its_checkpoints(cli):
    shutil.copytree(STORED / "format_1/frozen", "run")
    inline = torch.load("run/checkpoints/round_00000003.pt")["state"]["frozen"]
    cli(f"{Path('run/command.txt').read_text()} rounds=5 checkpoint_every=1 hydra.run.dir=run")
    assert len(files("run")) == 1
    assert isinstance(torch.load("run/checkpoints/round_00000005.pt")["state"]["frozen"], str)
    state = tg.load_run("run").state_dict()
    assert len(inline) == 2 and all(state[name].equal(weights) for name, weights in inline.items())


@pytest.mark.parametrize("has_links", [True, False])
def test_the_runs_below_one_folder_share_a_file(here, monkeypatch, has_links):
    def refuse(*paths):
        raise PermissionError

    if not has_links:
        monkeypatch.setattr(os, "link", refuse)
    frozen.share_within(Path("audit"))
    weights, folders = {"w": torch.randn(9)}, [Path("audit", rule, "run", "checkpoints") for rule in "ab"]
    for folder in folders:
        folder.mkdir(parents=True)
        assert frozen.read(folder, digest := frozen.store(folder, weights))["w"].equal(weights["w"])
    assert len({path.stat().st_ino for path in Path("audit").rglob("*") if path.is_file()}) == 1
    if has_links:
        assert frozen.read(shutil.copytree(folders[0], here / "copy"), digest)["w"].equal(weights["w"])


def trainer_of(model):
    gossip = tg.Gossip(tg.Network(tg.topologies.complete(3)), tg.rules.Plain())
    return tg.Trainer(model, tg.partitions.iid(tg.data.digits()[0], 3), gossip)


def test_a_trainer_shares_them_with_its_model_and_never_changes_that():
    model, other = Adapted(), Adapted()
    trainer, before = trainer_of(model), model.base.weight.clone()
    assert trainer.state_dict()["frozen"]["base.weight"].data_ptr() == model.base.weight.data_ptr()
    assert trainer.mean_model().base.weight.data_ptr() != model.base.weight.data_ptr()

    source = trainer_of(other)
    trainer.load_state_dict(source.state_dict())
    for each in (trainer, source):
        each.fit(2)
    assert trainer.parameters.equal(source.parameters) and model.base.weight.equal(before)


class Projecting(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("projection", torch.randn(64, 20))
        self.norm, self.head = torch.nn.BatchNorm1d(20), torch.nn.Linear(20, 10)

    def forward(self, x):
        return self.head(self.norm(x.flatten(1) @ self.projection))


def test_a_buffer_that_no_node_changes_is_among_them():
    model = Projecting()
    source, other = trainer_of(model), trainer_of(Projecting())
    start = source.state_dict()
    source.fit(2)
    state = source.state_dict()
    assert [*state["frozen"]] == ["projection"] and state["frozen"]["projection"].equal(model.projection)
    assert all({key.partition(".")[0] for key in local} == {"norm"} for local in state["nodes"]["local"])

    other.load_state_dict(state)
    for each in (source, other):
        each.fit(2)
    assert other.parameters.equal(source.parameters) and [*other.state_dict()["frozen"]] == ["projection"]
    source.load_state_dict(start)
    torch.testing.assert_close(source.node_model(1).state_dict(), model.state_dict())
