"""Nodes and trials from the command line."""

import json
import math
import random
from pathlib import Path

import networkx as nx
import pytest
import torch
from peering import header, serve
from processes import launch, succeed
from samples import ATTACKS, Problem, assert_close, make_attack

import torchgossip as tg
from torchgossip.gossip.shadow import Shadow

PATIENT = "deadline=100 grace=100"


@pytest.mark.parametrize("name", [name for name in ATTACKS if not make_attack(name).needs_training])
@pytest.mark.parametrize("rule", ["LocalClipping", "GeometricMedian"])
def test_a_real_attacker_sends_what_the_simulator_does(name, rule):
    problem, sent = Problem.draw(0, nodes=7, most=1), []
    attack = make_attack(name)

    def hear(x, round):
        x.copy_(problem.x)
        return round

    Shadow(problem.gossip(rule, attack), hear, lambda messages, _: sent.append(messages)).step(problem.x * 0)
    replayed = problem.gossip(rule).step(problem.x, sent[0][problem.receivers])[0]
    assert_close(replayed, problem.gossip(rule, make_attack(name)).step(problem.x)[0], 1e-6)


def test_a_trial_with_a_kill_ends_as_the_simulator_does(cli):
    """The others wait for the killed node, which resumes from its checkpoint, so every message arrives."""
    settings = "topology.nodes=3 byzantine=1 rounds=6 schedule=cosine loss=logit_adjusted attack=ascent"
    out = cli(f"trial {settings} kill_at=3 away=0 checkpoint_every=2 {PATIENT} hydra.run.dir=trial").out
    summary = json.loads(Path("trial/summary.json").read_text())
    assert (summary["status"], summary["round"], summary["restarts"]) == ("finished", 6, {"0": 1})
    assert "Simulator  finished at round 6" in out and "Resuming after round 2" in Path("trial/logs/0.log").read_text()

    runs, simulated = [tg.load_run(f"trial/nodes/{node}") for node in range(3)], tg.load_run("trial/simulator")
    assert_close(torch.cat([run.parameters for run in runs]), simulated.parameters, 1e-4)
    assert summary["test_loss_mean"] == pytest.approx(summary["simulator"]["test_loss_mean"], abs=1e-4)
    assert [row["round"] for row in runs[0].metrics] == list(range(1, 7))
    assert all(row["neighbours/answered"] == 3 and row["distance/byzantine-1"] > 0 for row in runs[1].metrics)
    files = [path for path in Path("trial").rglob("*") if path.is_file()]
    assert any("tfevents" in path.name for path in files)
    assert not any(b"PRIVATE KEY" in path.read_bytes() for path in files)
    assert "LocalClipping" in cli("report trial/nodes/1").out


def write_table(path, colours, kinds):
    rng = random.Random(path)
    rows = [
        f"{rng.gauss(3 * (i % len(kinds)), 1):.3f},{rng.choice(colours)},{kinds[i % len(kinds)]}" for i in range(40)
    ]
    Path(path).write_text("\n".join(["size,colour,kind", *rows]))


def test_two_sites_train_on_their_own_tables(cli):
    """Neither has every class or category."""
    write_table("sample.csv", ["red", "blue"], ["ant", "bee", "cat"])
    write_table("a.csv", ["red"], ["ant"])
    write_table("1.10.csv", ["blue"], ["bee", "cat"])
    table = "data=table data.target=kind model=linear"
    cli(f"train {table} data.path=sample.csv topology=complete topology.nodes=2 partition=iid rule=plain rounds=1",
        "hydra.run.dir=sample")  # fmt: skip
    tg.peers.create(nx.Graph([("a", "1.10")]), "net")
    common = f"peer roster=net {table} byzantine=0 rounds=3 gossip.steps=2 {PATIENT}"
    assert "encoder=FOLDER" in cli(f"{common} name=a data.path=a.csv", fails=True).err
    lines = [
        f"{common} encoder=sample name={name} data.path={name}.csv hydra.run.dir=at-{name}" for name in ("a", "1.10")
    ]
    other = launch(lines[1])
    assert "1.10  answered 6" in cli(lines[0]).out
    succeed([other])
    one, two = tg.load_run("at-a"), tg.load_run("at-1.10")
    assert one.parameters.shape[1] == 3 * (len(one.encoder.features) + 1)
    assert_close(one.parameters, two.parameters, 1e-6)
    assert one.predict("1.10.csv")[0] in ("ant", "bee", "cat")
    assert "Already finished" in cli(lines[0], "deadline=5").out
    assert "node was a and is now 1.10" in cli(lines[0], "name=1.10", fails=True).err

    write_table("a.csv", ["red"], ["ant", "dog"])
    assert "'dog', and the encoder knows only ant, bee, cat" in cli(lines[0], fails=True).err


def test_a_node_that_moves_up_keeps_to_the_schedule(cli):
    roster = tg.peers.create(nx.path_graph(2), "net")
    server = serve(roster, "1", lambda round, _: [header(650, 1000, follows=0, shapes="10,64;10")])
    cli(f"peer roster=net name=0 model=linear byzantine=0 rounds=9 schedule=linear {PATIENT} hydra.run.dir=run")
    server.stop(0)
    (row,) = tg.load_run("run").metrics
    assert row["round"] == 9 and not math.isnan(row["accuracy_mean"])
    state = torch.load("run/checkpoints/round_00000009.pt")["state"]
    assert state["optimizer"]["nodes"]["scheduler"][0]["last_epoch"] == 9


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("peer name=0", "roster has no default"),
        ("peer roster=net name=5", "no node '5'"),
        ("peer roster=net name=0 rule=gcr", "GCR cannot run on a real peer"),
        ("peer roster=net name=0 topology=ring", "The roster holds the graph"),
        ("trial rule=oracle", "Oracle cannot run on a real peer"),
        ("trial kill_at=300", "ends at round 300"),
        ("trial gossip.link_loss=0.1", "cannot simulate it"),
    ],
)
def test_mistakes(cli, line, message):
    tg.peers.create(nx.path_graph(2), "net")
    assert message in cli(line, fails=True).err
    assert not list(Path().rglob("config.yaml"))
