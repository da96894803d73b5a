import json
import math
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch
import weak_rules
from folders import summary
from processes import PATIENCE
from torch.utils.data import TensorDataset

import torchgossip as tg
from torchgossip.auditing import page, threats
from torchgossip.auditing.plan import Plan
from torchgossip.auditing.verdict import is_better, judge

TINY = "audit topology=complete topology.nodes=5 byzantine=1 model=linear rounds=2 audit.seeds=1 hydra.run.dir=out"


def judged(score, rules=("a", "b"), seeds=3, key="accuracy_mean"):
    plan = Plan(rules, threats.threats(has_classes=True, has_own=False), range(seeds))
    while pending := plan.pending():
        value = score(pending[0])
        status = "diverged" if value is None else "finished"
        plan.summaries[pending[0]] = {"status": status, key: value, "backdoor_success": 0.9 * (pending[0].rule == "b")}
    assert len(plan.summaries) == plan.size
    return judge(plan, {"c": "It is <slow>."})


def test_the_worst_attack_is_held_at_fixed_scales_and_repeated_on_more_seeds():
    def score(trial):
        harm = {("a", "rewind", None): 0.1, ("a", "rewind", 1.2): 0.2, ("b", "ascent", 0.6): 0.5}
        base = {"isolated": 0.5, "oracle": 0.95}.get(trial.rule, 0.9)
        return base - harm.get((trial.rule, trial.threat.name, trial.threat.scale), 0) - trial.seed / 100

    result = judged(score)
    a, b = result.rules.values()
    assert (a.worst, a.attack, a.scale, a.no_attack) == (pytest.approx(0.68), "rewind", 1.2, 0.9)
    assert a.worst_by_seed == pytest.approx([0.7, 0.69, 0.68])
    assert (b.attack, b.scale, a.beats_isolation, b.beats_isolation, a.tied_with) == ("ascent", 0.6, True, False, [])
    for phrase in ("a held best", "backdoor got through b.", "Skipped c", "no guarantee", "0.900 (-0.050)"):
        assert phrase in str(result)


def test_ties():
    assert is_better([3, 5, 7], [2, 4, 6.1]) is True
    assert is_better([-math.inf] * 2, [1, 2]) is False
    for unclear in ([2, 4, 7.1], [2.99, 4.99, 1], [3, 5, 7]):
        assert is_better([3, 5, 7], unclear) is None
    result = judged(lambda trial: 0.8 + 0.01 * (trial.rule == "a") * (-1) ** trial.seed)
    assert "A tie: the seeds cannot tell a from b.\nNo rule" in str(result)
    assert "One seed cannot tell" in str(judged(lambda trial: 0.5 + (trial.rule == "a") / 3, seeds=1))


def test_a_loss_counts_downwards_and_divergence_is_worst(here):
    def loss(trial):
        return None if trial[:2] == ("<b>", threats.Threat("foe")) else 1.0 + (trial.threat.name == "alie")

    result = judged(loss, ("<b>", "a"), key="test_loss_mean")
    assert [(name, f.worst, f.attack) for name, f in result.rules.items()] == [
        ("a", 2, "alie"),
        ("<b>", math.inf, "foe"),
    ]
    page.write(here, result, {"Data": "<i>"})
    assert summary(".")["rules"]["<b>"]["worst"] is None
    html = Path("audit.html").read_text()
    assert all(text in html for text in ("&lt;b&gt;", "&lt;i&gt;", "&lt;slow&gt;", "diverged", "no guarantee"))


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
    assert (name, len(runs), entry["worst"]) == ("mine.Rule", 14, min(run["accuracy_mean"] for run in runs.values()))
    assert entry["no_attack"] == runs["none,seed=4"]["accuracy_mean"]
    assert entry["backdoor_success"] == runs["backdoor,seed=4"]["backdoor_success"]
    assert tg.load_run("out/mine.Rule/own,seed=4").config["attack"]["_target_"].endswith("Gaussian")
    cli("train hydra.run.dir=again", *entry["overrides"])
    assert summary("again")["accuracy_mean"] == entry["worst"]
    reported = cli("report out").out
    assert "rests on 10 kinds" in reported
    assert "incomplete" not in reported

    Path("mine.py").write_text("import torchgossip as tg\nclass Rule(tg.rules.Rule):\n  def gains(self, edges): 1/0\n")
    del sys.modules["mine"]
    outcome = cli(line, fails=True)
    assert "has changed" in outcome.out
    assert "mine.py, line 3" in outcome.err
    assert len(list(Path("out-outdated").glob("*/*/summary.json"))) == 14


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
        ("rule._target_=torch.nn.ReLU", "is not a rule"),
    ],
)
def test_mistakes(cli, overrides, message):
    assert message in cli(f"{TINY} {overrides}", fails=True).err
    assert not Path("out").exists()


def test_workers_end_with_a_killed_audit_and_it_goes_on(cli):
    line = f"{TINY} rule=local_clipping threads=1"
    command = [sys.executable, "-m", "torchgossip", *line.split(), "audit.jobs=2"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as process:
        deadline = time.monotonic() + PATIENCE
        while not (done := list(Path("out").glob("*/*/summary.json"))):
            assert process.poll() is None and time.monotonic() < deadline
            time.sleep(0.01)
        os.kill(process.pid, signal.SIGKILL)
        process.communicate(timeout=PATIENCE)  # the workers share its output, which closes once they have ended
    assert not Path("out/summary.json").exists()
    written = done[0].stat().st_mtime_ns
    cli(f"{line} audit.jobs=1")
    assert done[0].stat().st_mtime_ns == written
    assert len(json.loads(Path("out/summary.json").read_text())["rules"]["local_clipping"]["scores"]) == 13
