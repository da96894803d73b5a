"""Nodes and trials from the command line."""

import json
import math
import os
import random
import re
import shutil
import signal
import threading
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
import torch
from peering import Caller, echoing, hello, message
from processes import launch, succeed
from samples import ATTACKS, Problem, assert_close, make_attack
from torch.utils._pytree import tree_leaves

import torchgossip as tg
from torchgossip.gossip.shadow import Shadow
from torchgossip.jobs.peer import check
from torchgossip.peers.attended import Meeting
from torchgossip.peers.identity.roster import Roster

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


@pytest.mark.slow
def test_a_trial_with_a_kill_ends_as_the_simulator_does(cli):
    """The others wait for the killed node, which resumes from its checkpoint, so every message arrives."""
    settings = "topology.nodes=3 byzantine=1 rounds=6 schedule=cosine loss=logit_adjusted attack=ascent"
    settings += " gossip.by_size=true"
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
    assert "LedgerMean" in cli("report trial/nodes/1").out


def test_a_trial_at_two_bits_sends_and_ends_as_the_simulator_does(cli):
    cli(f"trial topology.nodes=2 byzantine=0 model=linear rounds=4 gossip.bits=2 {PATIENT} hydra.run.dir=trial")
    summary = json.loads(Path("trial/summary.json").read_text())
    payload, handshake = 4 * 650 + 3 * 3 * (2 + 256 // 4), 4000  # the whole copy, and then three blocks a round
    assert summary["simulator"]["bytes_per_link"] == payload
    assert all(payload < node["bytes_per_link"] < payload + handshake for node in summary["nodes"].values())

    ends = torch.cat([tg.load_run(f"trial/nodes/{node}").parameters for node in range(2)])
    apart = (ends - tg.load_run("trial/simulator").parameters).abs()
    assert (apart > 1e-4).float().mean() < 0.01  # in float32, rounding may flip a level


def write_table(path, colours, kinds):
    rng = random.Random(path)
    rows = [
        f"{rng.gauss(3 * (i % len(kinds)), 1):.3f},{rng.choice(colours)},{kinds[i % len(kinds)]}" for i in range(40)
    ]
    Path(path).write_text("\n".join(["size,colour,kind", *rows]))


@pytest.mark.slow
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
    assert "encoder=FILE" in cli(f"{common} name=a data.path=a.csv", fails=True).err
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
    answer = lambda round: message(torch.zeros(650), 8) * (round == 8)  # noqa: E731
    threading.Thread(target=lambda: Caller(roster, "1", "0").send(hello(8)).answer(answer), daemon=True).start()
    cli(f"peer roster=net name=0 model=linear byzantine=0 rounds=9 schedule=linear {PATIENT} hydra.run.dir=run")
    (row,) = tg.load_run("run").metrics
    assert row["round"] == 9 and not math.isnan(row["accuracy_mean"])
    state = torch.load("run/checkpoints/round_00000009.pt")["state"]
    assert state["optimizer"]["nodes"]["scheduler"][0]["last_epoch"] == 9


def summary_of(folder):
    return json.loads(Path(folder, "summary.json").read_text())


def both(cli, line, other, fails=False):
    """One here, and the other in a process. Returns what this one printed, and the other's exit code and output."""
    process = launch(other)
    printed = cli(line, fails=fails)
    return printed.out + printed.err, process.wait(), process.output


def test_a_node_that_is_cut_off_saves_and_the_same_command_resumes_exactly(cli):
    """Its local steps are done when the round fails, and are not taken twice. The secret stays the same."""
    tg.peers.create(nx.path_graph("ab"), "net")
    common = "peer roster=net model=linear byzantine=0 rounds=3 optimizer=adam"
    a, b = (f"{common} name={name} hydra.run.dir=at-{name} {PATIENT}" for name in "ab")
    said = cli(f"{a} secret=true patience=0.2", fails=True)
    assert "a is cut off in round 1" in said.err and "  b cannot be reached at 127.0.0.1" in said.err
    summary, kept = summary_of("at-a"), Path("at-a/site.json").read_text()
    assert (summary["status"], summary["round"], summary["neighbours"]["b"]["answered"]) == ("cut off", 0, 0)
    assert "Resume" in said.out and "this site's secret" in said.out
    assert os.name != "posix" or Path("at-a/site.json").stat().st_mode & 0o077 == 0
    stepped = tg.load_run("at-a").parameters

    out, code, _ = both(cli, a, b)
    summary, state = summary_of("at-a"), torch.load("at-a/checkpoints/round_00000003.pt")["state"]
    assert (code, summary["status"], summary["neighbours"]["b"]["answered"]) == (0, "finished", 3)
    assert Path("at-a/site.json").read_text() == kept and "this site's secret" in out
    assert {float(leaf) for leaf in tree_leaves(state["optimizer"]) if torch.is_tensor(leaf) and leaf.numel() == 1} == {
        3
    }
    assert not any(str(json.loads(kept)["secret"]) in path.read_text() for path in Path("at-a").glob("*.yaml"))
    for folder, secret in (("open", "false"), ("other", "true")):
        cli(f"{common} name=a hydra.run.dir={folder} secret={secret} patience=0.01", fails=True)
        assert not tg.load_run(folder).parameters.equal(stepped)


def test_a_signal_ends_a_wait_for_neighbours(cli):
    roster = tg.peers.create(nx.path_graph("ab"), "net")
    node = launch(f"peer roster=net name=a model=linear byzantine=0 hydra.run.dir=run {PATIENT}")
    Caller(roster, "b", "a").close()
    node.signal(signal.SIGTERM)
    assert node.wait() == 128 + signal.SIGTERM and summary_of("run")["status"] == "interrupted"


def test_a_run_that_heard_nobody_is_no_success(cli):
    """The neighbour is connected, and sends nothing, for fewer rounds than it would take to lose the quorum."""
    roster = tg.peers.create(nx.path_graph("ab"), "net")
    threading.Thread(target=lambda: Caller(roster, "b", "a").send(hello()).answer(lambda _: []), daemon=True).start()
    line = "peer roster=net name=a model=linear byzantine=0 rounds=2 deadline=0.05 patience=100 hydra.run.dir=run"
    assert "without having heard any neighbour.\n  b is still in round 1" in cli(line, fails=True).err
    assert summary_of("run")["status"] == "cut off"
    cli(line, "quorum=0")


@pytest.mark.slow
def test_sites_that_hear_each_other_but_are_too_few_to_mix_do_not_finish(cli):
    roster = tg.peers.create(nx.complete_graph("abc"), "net")
    common = "peer roster=net model=linear rounds=3 settle=2 deadline=0.5 patience=100"
    a, b = (f"{common} name={name} hydra.run.dir={name}" for name in "ab")
    threading.Thread(target=echoing, args=(roster, "b", "a", torch.zeros(650)), daemon=True).start()
    said, summary = cli(a, fails=True), summary_of("a")
    assert re.search(r"^Warning: a did not mix in round 1.* \(\d{4}-\d\d-\d\d [\d:]{8}\)$", said.err, re.MULTILINE)
    assert "without having mixed once" in said.err
    assert (summary["status"], summary["mixed_rounds"]) == ("cut off", 0) and "in 0 of 4 rounds" in said.out
    assert summary["neighbours"]["b"]["dropped"] == 0 < summary["neighbours"]["b"]["unused"]
    assert "in 0 of 5 rounds" in cli(a, "quorum=0").out
    assert "Warning" not in cli(b, "rule=isolated", "quorum=0").err


def test_a_peer_that_diverged_fails_also_when_it_is_run_again(cli):
    tg.peers.create(nx.path_graph("ab"), "net")
    line = "peer roster=net name=a byzantine=0 rounds=9 quorum=0 deadline=0.01 optimizer.lr=1e30 hydra.run.dir=a"
    for _ in range(2):
        assert "a has diverged" in cli(line, fails=True).err and summary_of("a")["status"] == "diverged"


def test_settling_tells_how_far_a_broken_partner_was_and_that_it_stays_apart(cli):
    roster = tg.peers.create(nx.star_graph(["a", "near", "next", "far"]), "net")
    for name, value in {"near": 0.0, "next": 0.0, "far": 1e3}.items():
        threading.Thread(target=echoing, args=(roster, name, "a", torch.full([650], value)), daemon=True).start()
    said = cli(f"peer roster=net name=a model=linear rounds=3 settle=25 {PATIENT} hydra.run.dir=a")
    near, far = (summary_of("a")["neighbours"][name] for name in ("near", "far"))
    assert near["distance"] < 1e-3 < near["mean_distance"] < 10 and near["mean_gain"] > 100 * far["mean_gain"]
    assert far["mean_distance"] == pytest.approx(1e3 * 650**0.5, rel=0.01)
    assert "a has not settled on one model with far." in said.err and "in 28 of 28 rounds" in said.out


@pytest.mark.slow
@pytest.mark.parametrize("is_old", [False, True])
def test_rounds_that_settled_do_not_count_as_trained_when_the_run_goes_on(cli, is_old):
    tg.peers.create(nx.path_graph("ab"), "net")
    line = "peer roster=net name=a byzantine=0 model=linear quorum=0 deadline=0.01 settle=3 hydra.run.dir="
    cli(f"{line}whole rounds=7")
    cli(f"{line}parts rounds=4")
    if is_old:  # its config has the sum of both
        checkpoint = torch.load(path := "parts/checkpoints/round_00000007.pt")
        checkpoint["config"]["rounds"] += checkpoint["config"].pop("settle")
        torch.save(checkpoint, path)
    assert "Already finished" in cli(f"{line}parts rounds=4").out
    assert "rounds is 3, but the run is at round 4" in cli(f"{line}parts rounds=3", fails=True).err
    assert "Resuming after round 4" in cli(f"{line}parts rounds=7").out
    whole, parts = tg.load_run("whole"), tg.load_run("parts")
    assert parts.parameters.equal(whole.parameters) and [row["round"] for row in parts.metrics] == [*range(1, 11)]
    assert [math.isnan(row["loss"]) for row in parts.metrics] == [False] * 7 + [True] * 3


@pytest.mark.parametrize(
    ("settings", "expected", "warns"),
    [("rule=local_clipping", 12, False), ("rule=isolated", 0, False), ("rule=gcr byzantine=3", 0, True)],
)
def test_a_simulated_run_counts_the_rounds_that_mixed_across_a_resume(cli, settings, expected, warns):
    line = f"train topology=complete topology.nodes=5 model=linear byzantine=1 {settings} hydra.run.dir=run"
    cli(line, "rounds=1")
    said = cli(line, "rounds=12")
    assert summary_of("run")["mixed_rounds"] == expected and f"in {expected} of 12 rounds" in said.out
    assert ("5 of 5 nodes (0, 1, 2, 3, 4) had not mixed for 10 rounds" in said.err) == warns


def test_sites_join_leave_and_change_their_keys_and_settle_on_one_model(cli):
    """The newcomer's first round is a move up, and it ends where the others do."""
    tg.peers.create(nx.path_graph(["a", "gone"]), "old")
    tg.peers.create(nx.path_graph(["new", "a"]), "net")
    common = "peer model=linear byzantine=0 rule=plain schedule=linear schedule.horizon=6 gossip.step_size=0.4"
    cli(f"{common} roster=old name=a rounds=4 quorum=0 deadline=0.01 hydra.run.dir=a")
    a, new = (
        f"{common} roster=net name={name} rounds=6 settle=5 hydra.run.dir={name} {PATIENT}" for name in ("a", "new")
    )
    out, code, theirs = both(cli, a, new)
    assert code == 0 and "New in the roster: new" in out and "moved up by 4" in theirs
    runs, neighbours = [tg.load_run(name) for name in ("a", "new")], summary_of("a")["neighbours"]
    assert [row["round"] for row in runs[0].metrics] == list(range(1, 12)) and "distance/gone" in runs[0].metrics[0]
    assert [math.isnan(row["loss"]) for row in runs[0].metrics] == [False] * 6 + [True] * 5
    assert (neighbours["gone"]["late"], neighbours["new"]["answered"]) == (4, 7)
    distances = [row["distance/new"] for row in runs[0].metrics[4:]]
    assert distances[0] == 0 and neighbours["new"]["distance"] == distances[-1] < distances[1] / 1000
    assert (runs[0].parameters - runs[1].parameters).norm() <= distances[-1]


def test_the_first_release_s_roster_opens_and_its_run_resumes_with_its_rule(cli):
    stored = Path(__file__).parents[1] / "stored_runs/first_peer"
    assert Roster.read(stored).text() == (stored / "roster.toml").read_text()
    shutil.copytree(stored / "run", "run")
    before, roster = tg.load_run("run").metrics, tg.peers.create(nx.path_graph("ab"), "net")
    threading.Thread(target=echoing, args=(roster, "b", "a", torch.zeros(650)), daemon=True).start()
    out = cli(f"peer roster=net name=a model=linear byzantine=0 schedule=cosine rounds=6 {PATIENT} hydra.run.dir=run")
    assert "Resuming after round 4" in out.out and "Rule        LocalClipping" in out.out
    assert [row["loss"] for row in tg.load_run("run").metrics[:4]] == [row["loss"] for row in before]
    assert summary_of("run")["neighbours"]["b"]["answered"] == 6 and summary_of("run")["bytes_per_link"] > 6 * 2600


def write_arrays(path, kinds):
    y = np.resize(kinds, 60)
    x = 3 * (y[:, None] == ["ant", "bee", "cat"]) + np.random.default_rng(0).normal(0, 0.3, (60, 3))
    np.savez(path, x=x.astype("float32"), y=y)


@pytest.mark.slow
def test_a_check_names_what_differs_and_passes_once_the_sites_share_an_encoder(cli):
    write_arrays("a.npz", ["ant", "bee", "cat"])
    write_arrays("b.npz", ["ant", "cat"])
    tg.peers.create(nx.path_graph("ab"), "net")
    common = f"peer roster=net data=npz model=linear byzantine=0 rounds=2 {PATIENT}"
    a, b = (f"{common} name={name} data.path={name}.npz hydra.run.dir={name}" for name in "ab")
    out, code, theirs = both(cli, f"{a} check=true", f"{b} check=true seed=1 +model.outputs=3", fails=True)
    assert (
        "b differs from us in its seed (1 there, 0 here) and its class 1 (cat there, bee here) and its encoder." in out
    )
    assert code == 1 and "a differs from us in its seed (0 there, 1 here)" in theirs

    cli("train data=npz data.path=a.npz model=linear topology=complete topology.nodes=2 partition=iid rule=plain",
        "rounds=1", "hydra.run.dir=sample")  # fmt: skip
    running = launch(f"{b} encoder=sample")
    out = cli(f"{a} encoder=sample check=true").out
    assert "running, and agrees" in out and "A round will take about" in out and "All is well" in out
    assert not list(Path("a").glob("*"))
    cli(f"{a} encoder=sample")
    succeed([running])
    assert tg.load_run("b").encoder.classes == tg.load_run("a").encoder.classes
    assert "nothing listens there" in cli(f"{a} encoder=sample check=true deadline=0.3", fails=True).err


@pytest.mark.parametrize(
    ("round_trip", "rate", "expected"),
    [
        (0.001, 1e9, []),
        (0.001, 1e6, ["about 3.5 s with gossip.bits=2", "local_steps=3"]),
        (5.0, 1e9, ["local_steps=6"]),
    ],
)
def test_a_check_advises_fewer_bits_or_more_local_steps_where_they_pay(round_trip, rate, expected):
    config = {"gossip": {"steps": 1}, "local_steps": 1}
    lines = check.advice([Meeting("", True, round_trip, rate)], config, 1.0, 40_000_000, 2_500_000)
    assert len(lines) == len(expected) and all(words in line for words, line in zip(expected, lines, strict=True))


@pytest.mark.slow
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
