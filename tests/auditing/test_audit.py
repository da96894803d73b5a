import json
import math
import multiprocessing
import os
import re
import shlex
import signal
import sys
from pathlib import Path

import numpy as np
import pytest
import sklearn.metrics
import torch
import weak_rules
from folders import contents, logged_rounds, summary
from processes import PATIENCE, Process
from torch.utils.data import Subset, TensorDataset

import torchgossip as tg
from torchgossip.auditing import threats
from torchgossip.cli import main
from torchgossip.cli._audit_composer import Composer

pytestmark = pytest.mark.slow

TINY = "audit topology=complete topology.nodes=5 byzantine=1 model=linear rounds=2 audit.seeds=1 threads=1"
TINY += " hydra.run.dir=out"
ATTACKS = len(threats.threats(has_classes=True, has_own=False))
SITES = "topology=complete topology.nodes=4 byzantine=1 model=linear data=npz data.path=sites.npz data.group=site"
QUICK = f"audit {SITES} partition=by_group rule=trimming audit.quick=true threads=1 hydra.run.dir=out"


@pytest.fixture
def sites(here):
    """Few are ill. One site's patients are ill for the opposite reason."""
    x, site = np.random.default_rng(0).normal(size=(1200, 3)), np.array(["a", "b", "c", "=odd"])[np.arange(1200) % 4]
    np.savez("sites.npz", x=x, y=np.where(site == "=odd", -x[:, 0], x[:, 0]) > 0.9, site=site)


def test_it_exposes_three_planted_weaknesses():
    x = torch.randn(1500, 12)
    train, test = tg.data.split(TensorDataset(x, (x @ torch.randn(12, 4)).argmax(1)))
    rules = [weak_rules.SameDirection(), weak_rules.Seconded(), weak_rules.Reputation()]
    network = tg.Network(tg.topologies.complete(8), byzantine=3)
    result = tg.audit(
        torch.nn.Linear(12, 4), tg.partitions.iid(train, 8), test, network, rules, 16, seeds=1, batch_size=2
    )
    for found in result.rules.values():
        assert found.worst < result.oracle - 0.15
    patient = result.rules["Reputation"]
    assert patient.scale is not None
    assert patient.worst < patient.scores[patient.attack] - 0.1


def test_the_command(cli):
    Path("mine.py").write_text("import torchgossip as tg\nclass Rule(tg.rules.Trimming): ...\n")
    line = f"{TINY} audit.jobs=1 audit.rules=[mine.Rule,gcr] weights=metropolis attack=gaussian seed=4"
    said = cli(line).out
    assert "Skipped gcr: The GCR and its" in said
    assert "no guarantee" in said
    ((name, entry),) = summary("out")["rules"].items()
    runs = {path.parent.name: summary(path.parent) for path in Path("out", name).glob("*/summary.json")}
    assert (name, len(runs)) == ("mine.Rule", ATTACKS + 4)  # with none, one's own, and two held
    assert entry["worst"] == min(run["accuracy_mean"] for run in runs.values())
    assert entry["no_attack"] == runs["none,seed=4"]["accuracy_mean"]
    fixed = max(run.get("backdoor_success", 0) for key, run in runs.items() if "learnt" not in key)
    assert entry["backdoor_success"] == runs[f"{entry['backdoor'].replace(' ', '_')},seed=4"]["backdoor_success"]
    assert entry["backdoor_success"] - entry["backdoor_by_chance"] >= fixed - summary("out")["oracle_backdoor_success"]
    assert tg.load_run("out/mine.Rule/own,seed=4").config["attack"]["_target_"].endswith("Gaussian")
    cli("train hydra.run.dir=again", *entry["overrides"])
    assert summary("again")["accuracy_mean"] == entry["worst"]
    reported = cli("report out").out
    kinds = {threat.name for threat in threats.threats(has_classes=True, has_own=False)}
    assert f"rests on {len(kinds)} kinds" in reported
    assert "incomplete" not in reported

    Path("mine.py").write_text("import torchgossip as tg\nclass Rule(tg.rules.Rule):\n  def gains(self, edges): 1/0\n")
    del sys.modules["mine"]
    outcome = cli(line, fails=True)
    assert "has changed" in outcome.out
    assert "mine.py, line 3" in outcome.err
    assert len(list(Path("out-outdated").glob("*/*/summary.json"))) == len(runs)


def test_the_shortlist_skips_what_cannot_work():
    named = {name: make() for name, make in threats.SHORTLIST.items()}
    usable, skipped = threats.usable(named, tg.Network(tg.topologies.ring(9), 3), 0.0, chosen=False)
    assert list(usable) == ["local_clipping"]
    assert "never communicate" in skipped["gcr"]
    assert "cannot protect" in skipped["geometric_median"]


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("byzantine=0", "nothing to audit"),
        ("audit.rules=[krun]", "Did you mean 'krum'"),
        ("audit.rule=gcr", "Did you mean 'audit.rules'"),
        ("rule=gcr,krum", "cannot be a sweep"),
        ("experiment=quick", "is a sweep"),
        ("audit.seeds=0", "at least 1"),
        ("score=auroc", "needs two classes"),
        ("rule._target_=torch.nn.ReLU", "is not a rule"),
    ],
)
def test_mistakes(cli, overrides, message):
    assert message in cli(f"{TINY} audit.jobs=1 {overrides}", fails=True).err
    assert not Path("out").exists()


def test_sites_a_rare_class_and_the_command_that_trains(cli, sites):
    line = f"{QUICK} audit.jobs=1 rounds=10 local_steps=4 optimizer.lr=1"
    said = cli(line).out
    found = summary("out")
    entry, runs = found["rules"]["trimming"], [summary(path) for path in Path("out/trimming").glob("*seed=0")]
    assert (found["metric"], found["constant"], found["seeds"]) == ("balanced_accuracy_mean", 0.5, [0])
    assert all(text in said for text in ("far from balanced", "(constant answer)", "quick audit", found["verdict"]))
    assert (found["choice"], entry["gaining_sites"], entry["losing_unattacked"]) == (None, [], ["=odd"])
    assert re.match("No rule beats staying alone.* the sites =odd, b lose by joining", found["verdict"])
    for site, alone in summary("out/isolated/none,seed=0")["sites"].items():
        assert entry["sites"][site] == {"alone": alone, "worst": min(run["sites"][site] for run in runs)}
    reported = cli("report out").out
    assert "balanced accuracy under each rule's worst attack" in reported and "incomplete" not in reported
    scores = {"Trimming": entry["worst"], "Isolated": found["isolated"][0], "Oracle": found["oracle"]}
    for rule, score in scores.items():
        assert re.search(rf"{rule} +{score:.3f}\n", reported)

    stored = Path("out/isolated/none,seed=0/summary.json")  # as a release without the sites' evidence wrote it
    stored.write_text(json.dumps({k: v for k, v in json.loads(stored.read_text()).items() if k != "site_evidence"}))
    cli(line)
    assert summary("out") == found

    assert f"{found['verdict']}\n  {found['command']}\n" in said
    cli("", *shlex.split(found["command"])[1:], "hydra.run.dir=again")
    assert summary("again")["sites"] == summary("out/isolated/none,seed=0")["sites"]

    cli(f"{line} score=auroc")
    assert summary("out")["metric"] == "auroc_mean"
    assert summary("out")["rules"]["trimming"]["no_attack"] == summary("out/trimming/none,seed=0")["auroc_mean"]
    assert summary("out")["rules"]["trimming"]["sites"]["a"]["alone"] > 0.98


@pytest.mark.parametrize("score", ["balanced_accuracy", "accuracy"])
def test_small_sites_gain_and_one_without_the_rare_class_is_not_judged(score):
    x, site = torch.randn(4160, 40), np.array([*"abcd"] * 1040)
    ill = (x.sum(1) > 4) & torch.from_numpy(site != "d")
    whole = TensorDataset(x, ill.long())
    whole.groups = site
    shards = [Subset(whole, range(node, 40 if node == 0 else 1600, 4)) for node in range(4)]
    setting = torch.nn.Linear(40, 2), shards, Subset(whole, range(1600, 4160)), tg.Network(tg.topologies.complete(4), 1)
    options = {"quick": True, "score": score, "batch_size": 128, "loss": tg.losses.logit_adjusted}
    result = tg.audit(*setting, {"safe": tg.rules.Oracle()}, 30, **options)
    found = result.rules["safe"]
    assert result.choice == "safe" and "a" in found.gaining_sites and "d" not in found.losing_sites
    assert result.sites["a"]["positives"] == ill[1600::4].sum()
    assert math.isnan(found.sites["d"]["alone"]) == (score == "balanced_accuracy")
    assert "d (0 of 640 positive)" in str(result)


def test_the_library_ranks_by_a_metric_of_ones_own(sites):
    train, test = tg.data.npz("sites.npz", group="site")
    setting = torch.nn.Linear(3, 2), tg.partitions.by_group(train, 4), test, tg.Network(tg.topologies.complete(4), 1)
    options = {"rules": [tg.rules.Plain()], "rounds": 5, "quick": True}
    result = tg.audit(*setting, score=sklearn.metrics.zero_one_loss, **options)
    assert (result.metric, result.higher_is_better, result.seeds) == ("test_zero_one_loss_mean", False, [0])
    found, accuracy = result.rules["Plain"], tg.audit(*setting, score="accuracy", seeds=2, **options)
    assert found.worst == max(found.scores.values()) == pytest.approx(1 - accuracy.rules["Plain"].worst_by_seed[0])
    assert result.constant == pytest.approx(1 - accuracy.constant)
    assert list(found.sites) == ["=odd", "a", "b", "c"]


def test_runs_are_composed_as_train_would(cli):
    shared = ["experiment=mixed", "data=digits", "optimizer=adam", "timeout=1${seed}"]
    composer = Composer(shared)
    for own in ("rule=gcr attack=alie seed=1", "rule=nnm attack=foe attack.scale=2 seed=2"):
        overrides = [*shared, *own.split()]
        assert composer.config(overrides) == Composer(overrides).shared


def test_a_stored_run_of_a_weaker_attack_is_kept_beside_the_new(cli, sites):
    old = "hydra.run.dir='out/trimming/ascent,seed=0'"
    cli(f"train {SITES} partition=by_group rule=trimming attack=ascent rounds=1", old)
    before = contents("out/trimming/ascent,seed=0")
    cli(f"{QUICK} audit.jobs=1 rounds=1")
    assert contents("out/trimming/ascent,seed=0") == before
    assert tg.load_run(next(Path("out/trimming").glob("ascent,seed=0,*"))).config["attack"]["around"] == "any"


def with_forked_workers(line):
    """They start at once, as they have the imports."""
    fork = multiprocessing.get_context("fork")
    multiprocessing.get_context = lambda method=None: fork
    main(line.split())


class Warned(tg.rules.Trimming):
    def gains(self, edges):
        signal.raise_signal(signal.SIGUSR1)
        return super().gains(edges)


def test_a_signal_in_a_runs_last_round_ends_the_audit(cli):
    assert cli(f"{TINY} rounds=1 audit.jobs=1 rule._target_=test_audit.Warned", fails=True).code == 128 + signal.SIGUSR1
    assert [summary(path.parent)["status"] for path in Path("out").rglob("summary.json")] == ["finished"]


def test_a_signal_ends_the_audit_with_every_workers_run_saved(sites):
    line = f"{QUICK} audit.jobs=2 rounds=1000000 log_every=1 checkpoint_every=0"
    process = Process(with_forked_workers, line, daemon=False)
    try:
        process.until(lambda: sum(bool(logged_rounds(run)) for run in Path("out").glob("*/*/")) == 2, pause=0.05)
    finally:
        process.signal(signal.SIGTERM)
    assert process.wait() == 128 + signal.SIGTERM, process.output
    assert "Traceback" not in process.output
    for run in Path("out").glob("*/*/"):
        assert (summary(run)["status"], tg.load_run(run).round) == ("interrupted", logged_rounds(run)[-1])


def with_output_to(pipe, line):
    os.dup2(pipe.fileno(), 1)
    main(line.split())


def test_workers_end_with_a_killed_audit_and_it_goes_on(cli, sites):
    line = f"{QUICK} rounds=2"
    output, pipe = multiprocessing.Pipe(duplex=False)
    with pipe:
        process = Process(with_output_to, pipe, f"{line} audit.jobs=2", daemon=False)
    try:
        process.until(lambda: any(Path("out").glob("*/*/summary.json")), pause=0.02)
    finally:
        process.signal(signal.SIGKILL)
    while True:  # the workers share its output, which closes once they have ended
        assert output.poll(PATIENCE)
        if not os.read(output.fileno(), 2**16):
            break
    done = list(Path("out").glob("*/*/summary.json"))
    assert not Path("out/summary.json").exists()
    written = done[0].stat().st_mtime_ns
    cli(f"{line} audit.jobs=1")
    assert done[0].stat().st_mtime_ns == written
    quick = len(threats.threats(has_classes=True, has_own=False, quick=True))
    assert len(json.loads(Path("out/summary.json").read_text())["rules"]["trimming"]["scores"]) == quick + 2
