import json
import math
import re
from pathlib import Path

import pytest
import yaml
from folders import table

from torchgossip.report.collecting import collect
from torchgossip.report.comparing import comparisons

pytestmark = pytest.mark.slow


def store(name, rule="GCR", attack="ALIE", byzantine=2, seed=0, score=0.5, status="finished", **settings):
    """A run's folder, with a score of the test's choosing."""
    (folder := Path("sweep", name)).mkdir(parents=True)
    targets = {"rule": f"torchgossip.rules.{rule}", "attack": attack and f"torchgossip.attacks.{attack}"}
    config = {"command": "train", "byzantine": byzantine, "seed": seed} | settings
    column = "accuracy_mean" if config["command"] == "train" else "relative_mse"
    (folder / "config.yaml").write_text(yaml.safe_dump(config | {key: {"_target_": v} for key, v in targets.items()}))
    (folder / "metrics.csv").write_text(f"round,{column}\n5,0.1\n10,{score}\n")
    if status is not None:
        (folder / "summary.json").write_text(json.dumps({"status": status, "round": 10, column: score}))


def compare():
    return comparisons(collect(Path("sweep")), None, False)


def test_the_worst_attack_decides(here):
    scores = {
        ("GCR", "ALIE"): (0.9, 0.5),
        ("GCR", "FOE"): (0.6, 0.7),
        ("Krum", "ALIE"): (1, 1),
        ("Krum", "FOE"): (0.4, 0.6),
    }
    for (rule, attack), by_seed in scores.items():
        for seed, score in enumerate(by_seed):
            store(f"{rule}{attack}{seed}", rule, attack, seed=seed, score=float(score))
    (comparison,) = compare()
    cell = comparison.worst("GCR", 2)
    assert (cell.attack, cell.mean, cell.low, cell.high) == ("FOE", pytest.approx(0.65), 0.6, 0.7)
    assert comparison.rules == ["GCR", "Krum"]


@pytest.mark.parametrize(("command", "worst"), [("train", 0), ("average", math.inf)])
def test_divergence_is_the_worst_result(cli, command, worst):
    store("a", "Plain", score=0.5, status="diverged", command=command)
    store("b", "GCR", score=0.5, command=command)
    (comparison,) = compare()
    assert (comparison.overall("Plain"), comparison.rules) == (worst, ["GCR", "Plain"])
    cli("report sweep")
    assert "1 of 1 diverged" in Path("sweep/report.html").read_text()


def test_a_rule_that_skipped_an_attack_is_not_ranked_first(cli):
    store("a", "GCR", "ALIE", score=0.6)
    store("b", "GCR", "FOE", score=0.5)
    store("c", "Krum", "ALIE", score=0.9)
    store("stopped", "Krum", "FOE", score=0.1, status="interrupted")
    store("killed", "Median", status=None)
    assert compare()[0].rules == ["GCR", "Krum"]
    assert "2 of 5 runs are unfinished" in cli("report sweep").out
    ranking, unfinished = Path("sweep/report.html").read_text().split('id="unfinished"')
    assert "Krum is not ranked" in ranking
    assert "<td>stopped</td>" in unfinished and "<td>killed</td>" in unfinished


def test_other_settings_are_never_averaged(cli):
    store("a", score=0.2, optimizer={"lr": 0.1}, eval_every=5)
    store("b", score=0.4, optimizer={"lr": 0.1}, eval_every=9, seed=1)
    store("c", score=0.9, optimizer={"lr": 0.5})
    assert [comparison.overall("GCR") for comparison in compare()] == pytest.approx([0.3, 0.9])
    assert "optimizer.lr=0.5" in cli("report sweep").out
    assert [row["optimizer.lr"] for row in table("sweep/results.csv")] == ["0.1", "0.1", "0.5"]
    assert len(list(Path("sweep").glob("*.png"))) == 6


def test_a_metrics_direction_comes_from_the_runs_and_never_from_its_name(cli):
    def ranked(options="", **more):
        for rule, score in (("GCR", 0.8), ("Plain", 0.7)):
            scores = {"status": "finished", "round": 1, "test_accuracy_gap_mean": score}
            Path("sweep", rule, "summary.json").write_text(json.dumps(scores | more))
        outcome = cli(f"report sweep score=accuracy_gap {options}")
        return re.findall("GCR|Plain", outcome.out)[0], "--higher-is-better" in outcome.err

    store("GCR", "GCR")
    store("Plain", "Plain")
    assert ranked() == ("Plain", True)
    assert ranked("--higher-is-better") == ("GCR", False)
    assert ranked(higher_is_better={"test_accuracy_gap_mean": True}) == ("GCR", False)


def test_the_runs_own_score_ranks_unless_another_is_named(cli):
    for rule, plain, balanced in (("GCR", 0.9, 0.8), ("Plain", 0.96, 0.5)):
        store(rule, rule)
        scores = {"accuracy_mean": plain, "balanced_accuracy_mean": balanced, "test_f1_mean": balanced}
        scores |= {"score": "balanced_accuracy_mean", "score_reason": "Few are ill.", "sites": {"=a": balanced}}
        scores |= {"status": "finished", "round": 1, "higher_is_better": {"test_f1_mean": True}}
        Path("sweep", rule, "summary.json").write_text(json.dumps(scores))
    ranked = [comparisons(collect(Path("sweep")), name, False)[0].rules[0] for name in (None, "accuracy", "f1")]
    assert ranked == ["GCR", "Plain", "GCR"]
    assert compare()[0].measure.reason == "Few are ill."
    assert re.search(r"test accuracy.*\n +Plain", cli("report sweep score=accuracy").out)
    assert [row["sites.=a"] for row in table("sweep/results.csv")] == ["0.8", "0.5"]
    assert "one folder and score=NAME" in cli("report sweep accuracy", fails=True).err


def test_baselines(here):
    store("a", "Plain", None, score=0.9)
    store("b", "Plain", "ALIE", score=0.1)
    store("c", "Isolated", "ALIE", score=0.4)
    (comparison,) = compare()
    assert comparison.baselines() == {"No attack (Plain)": 0.9, "Isolated": 0.4}
    assert comparison.contenders == ["Plain"]


def test_names_stay_text_and_the_page_stands_alone(cli):
    store("<script>", rule="<b>$\\frac$", note="<i>")
    store("=1+1", rule="@rule", byzantine=[1, 2], note="<i>")
    cli("report sweep")
    page = Path("sweep/report.html").read_text()
    assert "&lt;script&gt;" in page and "=1+1" in page
    assert not re.search("<script|<b>|<i>", page)
    assert [link[:5] for link in re.findall(r'(?:src|href)="([^"]*)"', page)] == ["data:"] * 3
    assert [(row["run"], row["rule"][:2]) for row in table("sweep/results.csv")] == [
        ("<script>", "<b"),
        ("'=1+1", "'@"),
    ]


def test_a_sweep_of_average(cli):
    cli("average rule=gcr,plain attack=foe_negative byzantine=0,2 rounds=3 hydra.sweep.dir=sweep -m")
    assert re.search(r"Relative MSE.*\n +GCR .*\n +Plain", cli("report sweep").out)
    assert {row["attack"] for row in table("sweep/results.csv")} == {"FOE(sign=-1)"}
    assert "relative_bias" in cli("report sweep --metric relative_bias").out
    assert "Did you mean 'relative_bias'" in cli("report sweep --metric relative_bais", fails=True).err
