"""What a site learns from its own run: personal models, concerns, exclusion, its status and its page."""

import itertools
import json
import os
import signal
import time
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from folders import checkpoints, summary, table
from processes import launch, ranks, succeed
from safetensors.torch import load_file

import torchgossip as tg
from torchgossip.cli import main
from torchgossip.runs import checkpoints as stored
from torchgossip.training.personal import Personal

pytestmark = pytest.mark.slow

TABLE = "data=table data.target=ill model=linear loss=logit_adjusted"
SITES = f"{TABLE} data.path=all.csv data.group=site partition=by_group topology=complete topology.nodes=4 byzantine=1"
PATIENT = "deadline=100 grace=100"


@pytest.fixture
def visits(here):
    """At <b>d, the labels are swapped."""
    x = np.random.default_rng(0).normal(size=(1600, 8))
    site = np.repeat(["a", "b", "c", "<b>d"], 400)
    frame = pd.DataFrame(x).add_prefix("v").assign(ill=(x.sum(1) > 1) != (site == "<b>d"))
    frame.assign(site=site).to_csv("all.csv", index=False)
    for number, name in enumerate(["a", "b", "c", "<b>d"]):
        frame[site == name].to_csv(f"{number}.csv", index=False)


def test_train_keeps_reports_and_exports_each_sites_own_model(cli, visits):
    out = cli(f"train {SITES} rule=advised rounds=40 personal=true hydra.run.dir=run").out
    found, run = summary(), tg.load_run("run")
    assert list(found["personal"]) == ["<b>d", "a", "b", "c"] and run.kept[0] != "shared"
    odd = found["personal"]["<b>d"]
    assert odd.keys() == {"kept", "alone", "shared", "own", "gain"} and odd["own"] > 0.85 > 0.2 > odd["shared"]
    assert found["sites"] == {site: pytest.approx(own["own"]) for site, own in found["personal"].items()}
    assert all(sentence in out for sentence in found["verdicts"].values())
    assert all(
        low <= own["own"] - own["alone"] <= high for own in found["personal"].values() for low, high in [own["gain"]]
    )
    assert table("run/metrics.csv")[-1]["alone/accuracy_mean"]

    truth = pd.read_csv("3.csv").ill
    assert (run.predict("3.csv", 0) == truth).mean() > 0.85 > 0.2 > (run.shared.predict("3.csv", 0) == truth).mean()
    assert (
        f"({odd['kept']})" in cli("export run kept --node 0").out
        and "(shared)" in cli("export run all --node 0 --shared").out
    )
    assert load_file("kept/model.safetensors")["1.weight"].equal(run.state_dict(0)["1.weight"])
    assert load_file("all/model.safetensors")["1.weight"].flatten().equal(run.parameters[0, :16])
    assert "personal was True" in cli(f"train {SITES} rule=advised rounds=40 hydra.run.dir=run", fails=True).err


def test_a_run_that_is_stopped_while_it_finishes_resumes_exactly(cli, visits, monkeypatch):
    line, finish = f"train {SITES} rule=advised personal=true optimizer=adam", Personal.finish_a_round
    cli(f"{line} rounds=20 hydra.run.dir=whole")
    cli(f"{line} rounds=9 hydra.run.dir=run")
    with monkeypatch.context() as patch:
        patch.setattr(Personal, "finish_a_round", lambda self: (finish(self), os.kill(os.getpid(), signal.SIGTERM)))
        cli(f"{line} rounds=20 hydra.run.dir=run", fails=True)
    assert (summary()["status"], summary()["round"]) == ("interrupted", 20) and "personal" not in summary()
    assert "interrupted, finishing alone" in cli("status run", fails=True).out
    with pytest.warns(UserWarning, match="not chosen its own models yet"):
        tg.load_run("run").model(0)
    cli(f"{line} rounds=20 hydra.run.dir=run")
    assert summary() == summary("whole")
    assert all(tg.load_run("run").model(k)[1].bias.equal(tg.load_run("whole").model(k)[1].bias) for k in range(4))


def test_sharding_changes_no_choice(cli, visits):
    line = f"train {SITES} rule=advised personal=true"
    cli(f"{line} rounds=12 hydra.run.dir=whole")
    cli(f"{line} rounds=5 hydra.run.dir=run")
    succeed(ranks(2, main, f"{line} rounds=12 hydra.run.dir=run".split()))
    assert summary()["verdicts"] == summary("whole")["verdicts"]


def test_the_audit_judges_sites_by_what_they_keep(cli, visits):
    line = f"audit {SITES} rounds=30 audit.rules=[plain] audit.quick=true audit.jobs=1 attack=non_finite"
    cli(f"{line} personal=true hydra.run.dir=own")
    found = summary("own")["rules"]["plain"]
    assert not found["losing_sites"] and all(site["worst"] > 0.8 for site in found["sites"].values())
    assert summary("own/plain/own,seed=0")["status"] == "diverged"


def peers(cli, rounds, graph=None):
    cli(f"train {SITES} rule=plain rounds=1 hydra.run.dir=sample")
    names = ["a", "b", "c", "<b>d"]
    tg.peers.create(graph or nx.complete_graph(4), "net", names[: len(graph or names)])
    common = f"peer roster=net {TABLE} encoder=sample rounds={rounds}"
    return [f"{common} name='{name}' data.path={k}.csv hydra.run.dir={k}" for k, name in enumerate(names)]


def test_a_site_sees_who_harms_it_and_leaves_that_one_out(cli, visits):
    lines = [f"{line} {PATIENT}" for line in peers(cli, 30)]
    lines[0] += " personal=true secret=true checkpoint_every=1"
    others = [launch(line) for line in lines[1:]]
    said = cli(lines[0])
    succeed(others)
    found = summary("0")
    assert [name for name, one in found["neighbours"].items() if one["concern"]] == ["<b>d"] and not found["concern"]
    assert "Warning: In round 10: <b>d pulls against" in said.err and "This site" in summary("3")["concern"]
    assert "personal" not in summary("1") and said.out.count("a keeps") == 1 and "worst node" not in said.out
    page = Path("0/site.html").read_text()
    assert "<b>" not in page and page.count("<polyline") == 2 and "a keeps" in page and "&lt;b&gt;d pulls" in page
    assert "personal=true" in Path("1/site.html").read_text()
    assert len(checkpoints("0")) in (5, 6, 7, 8) and checkpoints("0")[0].name == "round_00000001.pt"

    assert "which is no neighbour of a. Did you mean '<b>d'" in cli(lines[0], "exclude=['<b>e']", fails=True).err
    others = [launch(f"{line} rounds=36") for line in lines[1:]]
    cli(lines[0], "rounds=36", "exclude=['<b>d']")
    succeed(others)
    assert "Neighbour a has excluded this site" in others[2].output
    for ours, theirs in (("0", "<b>d"), ("3", "a")):
        one = summary(ours)["neighbours"][theirs]
        assert (one["answered"], one["excluded"], summary(ours)["mixed_rounds"]) == (30, 6, 36)


def test_a_site_that_is_cut_off_is_told_how_to_finish_alone(cli, visits):
    line = peers(cli, 8, nx.complete_graph(3))[0] + " personal=true deadline=0.1"
    assert "To finish alone, add quorum=0" in cli(line, "patience=0.1", fails=True).err
    assert "cut off" in Path("0/site.html").read_text()
    status = cli("status 0 --json", fails=True)
    assert status.code == 4 and "cannot be reached" in json.loads(status.out)["neighbours"]["b"]["problem"]
    assert "a keeps" in cli(line, "quorum=0").out and tg.load_run("0").kept
    assert "has 1 left of the 2 neighbours that its rule needs" in cli(line, "exclude=b").err


def test_an_excluded_neighbour_counts_in_no_quorum(here):
    roster, model = tg.peers.create(nx.complete_graph(3), "net"), torch.nn.Linear(1, 1)
    with pytest.warns(UserWarning, match="train alone"):
        peer = tg.Peer(model, roster, 0, tg.rules.LocalClipping(0), 100.0, patience=100.0, exclude=[1, 2])
    with peer:
        assert peer.gossip().excluded == ["1", "2"]


def test_the_status_tells_a_live_run_from_a_stalled_and_a_dead_one(cli, here):
    def state(fails):
        outcome = cli("status run --json", fails=fails)
        return json.loads(outcome.out) | {"code": outcome.code}

    def pulse():
        return json.loads(Path("run/status.json").read_text()) if Path("run/status.json").exists() else {}

    assert "There is no run in run" in cli("status run", fails=True).err
    tg.peers.create(nx.path_graph(2), "net")
    line = "peer roster=net name=0 model=linear byzantine=0 deadline=0.2 patience=1000 hydra.run.dir=run"
    waiting = launch(f"{line} rounds=1000000")
    waiting.until(lambda: pulse().get("waited", 0) > 0.2)
    assert [state(True)[key] for key in ("state", "code", "round", "phase")] == ["stalled", 3, 0, "training"]
    assert "Neighbour 1  cannot be reached" in cli("status run", fails=True).out
    waiting.signal(signal.SIGKILL)
    waiting.wait()
    assert [state(True)[key] for key in ("state", "code")] == ["dead", 4]

    running = launch(f"{line} rounds=1000000 quorum=0 eval_every=1 deadline=2")
    running.until(lambda: pulse().get("usual_seconds"))
    found = state(False)
    assert found["state"] == "running" and found["seconds_left"] > 0 and found["scores"]["accuracy_mean"] > 0
    running.signal(signal.SIGSTOP)
    Path("run/status.json").write_text(json.dumps(pulse() | {"updated": time.time() - 100}))
    assert "no progress for" in state(True)["reason"]
    running.signal(signal.SIGKILL)
    running.wait()
    assert abs(float(table("run/metrics.csv")[0]["time"]) - time.time()) < 600


def test_older_checkpoints_are_kept_at_doubling_distances(here):
    for round in range(10, 1500, 10):
        stored.save(here, {"round": round, "state": {}}, keeps_older=True)
        ages = [round - int(path.stem[6:]) for path in reversed(stored.paths(here))]
        assert len(ages) <= round.bit_length() and ages[-1] == round - 10
        assert all(older <= 3 * newer for newer, older in itertools.pairwise(ages[1:])), ages
