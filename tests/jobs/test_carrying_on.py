"""`init`, `encoding`, and a file for each site."""

import shutil
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from clinics import FOUR, TABLE, visits
from folders import checkpoints, summary, table
from processes import launch, succeed

import torchgossip as tg
from torchgossip.data import history
from torchgossip.jobs import learner

pytestmark = pytest.mark.slow

LINE = f"train {TABLE} {FOUR} partition=iid"


@pytest.fixture
def learners(monkeypatch):
    made, start = [], learner.Learner.__init__
    monkeypatch.setattr(learner.Learner, "__init__", lambda self, *given: (start(self, *given), made.append(self))[0])
    return made


def rows(*parts):
    return {(*x.tolist(), int(y)) for part in parts for x, y in part}


def test_a_new_run_starts_where_the_old_one_ended_from_any_of_its_forms(cli):
    visits(800).to_csv("all.csv", index=False)
    cli(f"{LINE} data.path=all.csv model.hidden=5 rounds=30 hydra.run.dir=old")
    cli("export old out")
    for name, source in {"a": "old", "b": checkpoints("old")[-1], "c": "out"}.items():
        said = cli(
            f"{LINE} data.path=all.csv init={source} topology.nodes=3 optimizer.lr=0.01 rounds=2 hydra.run.dir={name}"
        )
        assert summary(name)["untrained"]["test_loss_mean"] == pytest.approx(summary("old")["test_loss_mean_model"])
        assert ("is an export" in said.err) == (source == "out")
    assert "differs from the one in old" in cli(f"{LINE} data.path=all.csv init=old model.hidden=6", fails=True).err
    assert "does not exist" in cli(f"{LINE} data.path=all.csv init=gone", fails=True).err

    line = f"{LINE} data.path=all.csv init=old"
    cli(f"{line} rounds=6 hydra.run.dir=whole"), cli(f"{line} rounds=2 hydra.run.dir=run")
    cli(f"{line} rounds=6 hydra.run.dir=run")
    assert summary() == summary("whole")
    cli(f"{LINE} data.path=all.csv model.hidden=5 rounds=31 hydra.run.dir=old")
    assert "its init has changed" in cli(f"{line} rounds=7 hydra.run.dir=run", fails=True).err
    visits(900).to_csv("all.csv", index=False)
    assert "init=" in cli(f"{LINE} data.path=all.csv model.hidden=5 rounds=40 hydra.run.dir=old", fails=True).err


@pytest.mark.parametrize("more", ["", "data.together=patient", "data.latest=day"])
def test_no_trained_row_is_tested_or_validated_in_any_later_month(cli, learners, more):
    months = [
        visits(400, seed).assign(patient=np.arange(400) // 2 + 150 * seed, day=seed + np.arange(400) / 400)
        for seed in range(3)
    ]
    line = f"{LINE} data.path=all.csv data.drop=[{'patient' * ('patient' not in more)}] personal=true rounds=2 {more}"
    trained = set()
    for month, frames in enumerate([months[:1], months[1:2], months]):  # the first month's rows go, and come back
        pd.concat(frames).sample(frac=1, random_state=month).to_csv("all.csv", index=False)
        cli(f"{line} hydra.run.dir={month}" + f" init={month - 1}" * bool(month))
        own = learners[-1]
        tested, held = rows(own.data.test), rows(*own._validation)
        assert not trained & (tested | held) and len(tested) > 60 and len(held) > 40
        trained |= rows(*own.local.shards)
        assert not trained & (tested | held)
    assert len(trained) > 650


def test_arrays_a_test_file_and_an_earlier_releases_run_keep_their_rows_apart(cli, learners):
    x = np.random.default_rng(0).normal(size=(300, 4))
    for name, count in (("a", 200), ("b", 300)):
        np.savez(f"{name}.npz", x=x[:count][::-1], y=(x[:count, 0] > 0)[::-1] * 1)
    line = f"train data=npz {FOUR} partition=iid rounds=1"
    cli(f"{line} data.path=a.npz hydra.run.dir=a"), cli(f"{line} data.path=b.npz data.lazy=true init=a")
    assert not rows(learners[0].data.train) & rows(learners[1].data.test) and len(learners[1].data.test) == 60

    visits(300).to_csv("old.csv", index=False)
    pd.concat([visits(300), visits(100, 1)]).to_csv("new.csv", index=False)
    cli(f"{LINE} data.path=old.csv rounds=1 hydra.run.dir=old")
    stored = torch.load(checkpoints("old")[-1])
    del stored["state"]["history"], stored["state"]["outputs"]
    torch.save(stored, checkpoints("old")[-1])
    said = cli(f"{LINE} data.path=old.csv data.test_path=new.csv init=old rounds=1")
    assert "trained on 240 of the 400 test rows" in said.err and len(learners[-1].data.test) == 160
    shutil.move("new.csv", "old.csv")
    assert "has no record of its rows" in cli(f"{LINE} data.path=old.csv init=old rounds=1").err


def test_equal_rows_are_counted():
    earlier = {"digests": torch.tensor([7, 7, 7, 5]), "parts": torch.tensor([history.TESTED, *[history.TRAINED] * 3])}
    assert history.parts_of(np.array([7, 9, 7, 7, 7, 5]), earlier).tolist() == [1, 0, 1, 3, 0, 1]
    signs = torch.tensor([[(-1.0) ** (k >> bit & 1) for bit in range(10)] for k in range(1024)])
    assert len(set(history.digests(torch.utils.data.TensorDataset(signs)))) == 1024


def test_the_encoding_is_printed_and_every_command_takes_it(cli):
    sample = visits(200)
    sample.loc[7, "ward"] = "rare"
    sample.to_csv("sample.csv", index=False)
    said = cli(f"encoding {TABLE} data.path=sample.csv").out
    assert "=SUM(1), A, b c, rare, (empty)" in said and f"mean {sample.age.mean():.6g}" in said
    cli(f"encoding {TABLE} data.path=sample.csv")
    assert "may depend on it" in cli(f"encoding {TABLE} data.path=sample.csv data.drop=age", fails=True).err
    visits(300, 1).to_csv("north.csv", index=False)
    visits(200, 2).iloc[:, ::-1].rename(columns=str.upper).to_csv("south.csv", index=False, sep=";", decimal=",")
    line = f"train {TABLE} data.path=[north.csv,south.csv] byzantine=0 rule=plain rounds=2"
    cli(f"{line} encoder=encoder.json hydra.run.dir=run")
    assert "ward=rare" in tg.load_run("run").encoder.features and list(summary()["sites"]) == ["north", "south"]
    assert "its table has changed" in cli(f"{line} rounds=3 hydra.run.dir=run", fails=True).err
    cli(f"{line} hydra.run.dir=own")
    assert tg.load_run("own").encoder.raw_columns()[0][0].mean == pytest.approx(
        pd.concat([visits(300, 1), visits(200, 2)]).age.mean()
    )
    assert "another encoding" in cli(f"{line} init=own encoder=encoder.json", fails=True).err
    visits(200, 2).drop(columns="age").to_csv("south.csv", index=False)
    assert "south.csv: it lacks the column age" in cli(line, fails=True).err


def test_files_of_arrays_are_sites(here):
    for k, name in enumerate("ab"):
        np.savez(f"{name}.npz", x=np.full((10 + 10 * k, 2), k), y=np.arange(10 + 10 * k) % (2 + k))
    train, test = tg.data.npz(["a.npz", "b.npz"])
    assert [len(shard) for shard in tg.partitions.by_group(train, 2)] in (
        [8, 16],
        [16, 8],
    ) and test.encoder.classes == [0, 1, 2]


def test_four_peers_carry_on_with_new_rows_and_a_fifth_site(cli):
    visits(200, 99, offset=2).to_csv("sample.csv", index=False)
    cli(f"encoding {TABLE} data.path=sample.csv")
    common = f"peer {TABLE} loss=logit_adjusted deadline=100 grace=100 eval_every=1"
    for k in range(5):
        visits(1000, k, offset=2).to_csv(f"{k}.csv", index=False)
    tg.peers.create(nx.complete_graph(4), "four")
    first = f"{common} roster=four encoder=encoder.json rounds=60 settle=3"
    succeed([launch(f"{first} name={k} data.path={k}.csv hydra.run.dir=old{k}") for k in range(4)])

    tg.peers.create(nx.complete_graph(5), "five")
    for k in range(4):
        pd.concat([visits(1000, k, offset=2), visits(30, 10 + k, offset=2)]).to_csv(f"{k}.csv", index=False)
    second = [
        f"{common} roster=five rule=plain rounds=3 optimizer.lr=0.001 name={k} data.path={k}.csv" for k in range(5)
    ]
    sites = [launch(f"{second[k]} init=old{k} hydra.run.dir=new{k}") for k in range(4)]
    succeed([*sites, launch(f"{second[4]} encoder=encoder.json hydra.run.dir=new4")])
    old = tg.load_run("old0").parameters
    for k in range(5):
        assert (tg.load_run(f"new{k}").parameters - old).norm() < 0.01 * old.norm()
    for k in range(4):
        ended = summary(f"old{k}")["auroc_mean"]
        assert ended > 0.75 and summary(f"new{k}")["untrained"]["auroc_mean"] == pytest.approx(ended, abs=0.02)
    assert "4 has no init, and so starts as a newcomer" in sites[0].output and summary("new4")["mixed_rounds"] == 3
    assert float(table("new4/metrics.csv")[0]["auroc_mean"]) > 0.75 > summary("new4")["untrained"]["auroc_mean"]


def test_a_trial_and_an_audit_take_init(cli):
    line = "topology=complete topology.nodes=4 byzantine=1 rule=advised rounds=4"
    cli(f"train {line} model=linear rounds=40 hydra.run.dir=old")
    cli(f"trial {line} init=old deadline=100 grace=100 hydra.run.dir=run")
    assert (
        summary()["accuracy_mean"] == pytest.approx(summary()["simulator"]["accuracy_mean"])
        and summary()["accuracy_mean"] > 0.7
    )
    cli(f"audit {line} rounds=1 init=run audit.quick=true audit.jobs=1 hydra.run.dir=audit")
    assert summary("audit")["untrained"] > 0.7 and Path("audit/audit.html").exists()
