"""Privacy on the command line: its refusals, and an account that neither a kill nor `init` resets."""

import json
import multiprocessing
import random
import shutil
import signal
import time
from pathlib import Path

import compositions
import networkx as nx
import processes
import pytest
import torch
from clinics import FOUR, TABLE, visits
from folders import checkpoints, summary
from processes import Process, launch, ranks, succeed

import torchgossip as tg
from torchgossip.cli import main
from torchgossip.peers.attended import AttendedPeer
from torchgossip.training.privacy import _accounting

pytestmark = pytest.mark.slow

LINE = f"train {TABLE} {FOUR} partition=iid data.path=all.csv model=linear batch_size=32"


@pytest.fixture
def encoded(cli):
    visits(800).to_csv("all.csv", index=False)
    visits(100, 1, offset=2).to_csv("sample.csv", index=False)
    cli(f"encoding {TABLE} data.path=sample.csv")
    return f"{LINE} encoder=encoder.json"


def test_refusals_name_their_remedy(cli, encoded):
    cli(f"{LINE} rounds=1 hydra.run.dir=open")
    cli(f"{encoded} rounds=1 hydra.run.dir=noiseless")
    cli(f"encoding {TABLE} data.path=all.csv out=own.json")
    for line, remedy in {
        f"{LINE} privacy.epsilon=3": "fitted on private rows",
        f"{LINE} privacy.epsilon=3 encoder=own.json": "fitted on private rows",
        f"{LINE} privacy.epsilon=3 encoder=open": "fitted on private rows",
        f"{LINE} privacy.epsilon=3 init=noiseless": "without noise",
        f"{encoded} privacy.epsilon=3 rule=ubar": "rule=advised",
        f"{encoded} privacy.clip=2": "Set privacy.epsilon",
        f"{encoded} privacy.epsilon=-1": "above 0",
        f"{encoded} privacy.epsilon=[1,2]": "2 entries for 4 nodes",
        f"{encoded} privacy=3": "privacy.epsilon=3",
        f"train {FOUR} model=resnet privacy.epsilon=3": "GroupNorm",
    }.items():
        assert remedy in cli(line, fails=True).err, line


def test_more_rounds_are_refused_and_init_carries_the_spending(cli, encoded):
    line = f"{encoded} privacy.epsilon=2 privacy.rounds=10 loss=logit_adjusted"
    said = cli(f"{line} rounds=4 hydra.run.dir=run").out
    assert "ε = 2 at δ = 1e-05, for one row" in said and "A rehearsal" in said and summary()["privacy"]["epsilon"] < 1.6
    cli(f"{line} rounds=10 hydra.run.dir=run"), cli(f"{line} rounds=10 hydra.run.dir=whole")
    assert summary() == summary("whole") and summary()["privacy"].keys() == {"epsilon", "delta", "noise_multiplier"}
    assert 1.98 < summary()["privacy"]["epsilon"] <= 2 and "is spent" in cli("status run").out
    cli(f"{encoded} privacy.epsilon=3 rounds=10 hydra.run.dir=fresh")
    assert (
        "a higher privacy.epsilon" in cli(f"{encoded} privacy.epsilon=3 rounds=11 hydra.run.dir=fresh", fails=True).err
    )

    cli("export run out")
    readme = Path("out/README.md").read_text()
    assert "only as a rehearsal" in readme and "they stay with the run" in readme
    for source in ("run", "out", checkpoints()[-1]):
        assert "has been spent before" in cli(f"{LINE} init={source} privacy.epsilon=2", fails=True).err
    cli(f"{LINE} init=run privacy.epsilon=3 rounds=10 hydra.run.dir=next")
    assert summary("next")["privacy"]["noise_multiplier"] > 1.1 * summary("fresh")["privacy"]["noise_multiplier"]
    assert 2.98 < summary("next")["privacy"]["epsilon"] <= 3
    assert "has been spent before" in cli(f"{LINE} init=next privacy.epsilon=2.9", fails=True).err


def test_no_label_decides_which_rows_are_trained_on(cli, encoded):
    parts = []
    for number in (0, 1):
        frame = visits(800)
        frame.loc[:50, "ill"] = ["no", "=yes"][number]
        frame.to_csv("all.csv", index=False)
        cli(f"{encoded} privacy.epsilon=3 personal=true rounds=1 hydra.run.dir={number}")
        stored = torch.load(checkpoints(str(number))[-1])["state"]["history"]
        parts.append(dict(zip(stored["digests"].tolist(), stored["parts"].tolist(), strict=True)))
    assert len(common := parts[0].keys() & parts[1].keys()) > 700 and all(
        parts[0][row] == parts[1][row] for row in common
    )
    cli("export 0 own --node 0")
    assert ("It was trained on its site's rows without noise" in Path("own/README.md").read_text()) == (
        tg.load_run("0").kept[0] != "shared"
    )


def test_a_trial_sharding_and_the_audit(cli, encoded):
    line = f"{encoded} privacy.epsilon=[3,null,1,3] rounds=5"
    cli(f"{line.replace('train', 'trial', 1)} deadline=100 grace=100 hydra.run.dir=run")
    found = summary()
    assert found["test_loss_mean"] == pytest.approx(found["simulator"]["test_loss_mean"], rel=1e-5)
    assert found["privacy"] == found["simulator"]["privacy"] and "privacy" not in found["nodes"]["1"]
    succeed(ranks(2, main, f"{line} hydra.run.dir=ranks".split()))
    assert summary("ranks")["test_loss_mean"] == pytest.approx(found["test_loss_mean"], rel=1e-5)

    line = line.replace("train", "audit", 1).replace("attack=none", "")
    said = cli(f"{line} byzantine=1 rounds=2 audit.quick=true audit.jobs=1 hydra.run.dir=audit").out
    assert "a site's rows" in said and "a site&#39;s rows" in Path("audit/audit.html").read_text()
    assert "privacy" not in summary("audit/isolated/none,seed=0") and summary("audit")["privacy"]["epsilon"] <= 3
    assert summary("audit")["rules"]["plain"]["leak"] == summary("audit/plain/none,seed=0")["leak"]


PEER = "peer roster=net name=0 model=linear byzantine=0 quorum=0 deadline=0.001 eval_every=0 privacy.epsilon=3"


def test_a_real_peers_noise_is_its_own(cli):
    tg.peers.create(nx.path_graph(2), "net")
    for name in "ab":
        said = cli(f"{PEER} rounds=2 hydra.run.dir={name}").out
    assert "rehearsal" not in said and not tg.load_run("a").parameters.allclose(tg.load_run("b").parameters, atol=1e-3)
    assert "This site has spent ε = " in Path("a/site.html").read_text()
    cli("export a out")
    assert "for one row of this site" in Path("out/README.md").read_text()

    shutil.rmtree("a/checkpoints")
    Path("a/summary.json").unlink()
    assert (
        "takes no more steps" in cli(f"{PEER} rounds=2 hydra.run.dir=a").err
        and summary("a")["privacy"] == summary("b")["privacy"]
    )
    Path("b/privacy.json").write_text("[{")
    assert "privacy.json is damaged" in cli(f"{PEER} rounds=2 hydra.run.dir=b", fails=True).err


ENDLESS = f"{PEER} rounds=120 local_steps=2 hydra.run.dir=run"


def kill_twenty_times():
    """Each message is noted just before it leaves."""
    gossip = AttendedPeer.gossip

    def noting(*given, **named):
        with open("messages", "a") as file:
            file.write(".")
        return gossip(*given, **named)

    compositions.remember()
    main(f"{PEER} rounds=1 hydra.run.dir=first".split())
    AttendedPeer.gossip, processes.CONTEXT, draw = noting, multiprocessing.get_context("fork"), random.Random(0)
    Path("messages").touch()
    for kill in range(20):
        process, before = launch(ENDLESS), len(Path("messages").read_text())
        process.until(lambda before=before: len(Path("messages").read_text()) > before, pause=0)
        time.sleep(draw.uniform(0, 0.02) * (kill % 2))
        process.signal(signal.SIGKILL)
        assert process.wait() == -signal.SIGKILL, process.output
        if kill == 10:  # as when a site goes back to before a fault
            [path.unlink() for path in checkpoints()[1:]]
        assert json.loads(Path("run/privacy.json").read_text())[0]["steps"] >= 2 * len(Path("messages").read_text())


def test_a_run_that_is_killed_twenty_times_reports_no_less_than_it_spent(cli):
    tg.peers.create(nx.path_graph(2), "net")
    succeed([Process(kill_twenty_times, daemon=False)])
    sent, own = len(Path("messages").read_text()), json.loads(Path("run/privacy.json").read_text())[0]
    spent = _accounting.epsilon_of(((*own["events"][0][:2], 2 * sent),), 1e-5, 3)
    assert (
        sent > tg.load_run("run").round
        and json.loads(cli("status run --json", fails=True).out)["privacy"]["epsilon"] >= spent
    )
    assert "takes no more steps" in cli(ENDLESS).err and 2.98 < summary()["privacy"]["epsilon"] <= 3
    assert json.loads(Path("run/privacy.json").read_text())[0]["steps"] == 240
