"""Verdicts on runs whose scores the tests choose."""

import math
import re
import zlib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
from folders import summary, table

from torchgossip.auditing import page, picture, threats
from torchgossip.auditing.margins import is_better
from torchgossip.auditing.plan import Plan, usual_seeds
from torchgossip.auditing.verdict import judge
from torchgossip.training.scoring import paired
from torchgossip.training.scoring.score import Score

BACKDOORS = {("b", "backdoor"): 0.05, ("b", "sharp_backdoor"): 0.9}


def evidence(value, trial, noise):
    """The halves scatter about the site's score."""
    scatter = np.random.default_rng(zlib.crc32(repr(trial).encode())).normal(0, noise, paired.HALVES)
    return {} if value is None else {"positives": 7, "halves": paired.packed(value + scatter)}


def judged(
    score,
    rules=("a", "b"),
    seeds=3,
    key="accuracy_mean",
    sites=lambda trial: {},
    quick=False,
    noise=0.001,
    backdoors=BACKDOORS,
):
    plan = Plan(rules, threats.threats(True, False, quick), range(seeds), Score(key, key == "accuracy_mean"), quick)
    while pending := plan.pending():
        value = score(trial := pending[0])
        plan.summaries[trial] = {
            "status": "diverged" if value is None else "finished",
            key: value,
            "sites": sites(trial),
            "site_evidence": {site: evidence(own, trial, noise) for site, own in sites(trial).items()},
        }
        if trial.threat.is_backdoor:
            plan.summaries[trial]["backdoor_success"] = backdoors.get((trial.rule, str(trial.threat)), 0.0)
    assert len(plan.summaries) == plan.size
    return judge(plan, {"c": "It is <slow>."}, dict.fromkeys(sites(trial), 40), lambda trial: [])


def by_rule(**scores):
    return lambda trial: scores[trial.rule] - trial.seed / 1000


def opening(result):
    return str(result).splitlines()[0]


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
    assert (b.backdoor_success, b.backdoor, result.oracle_backdoor_success) == (0.9, "sharp_backdoor", 0)
    for phrase in (
        "Take a: under its worst attack it has accuracy 0.680 against 0.480 alone.",
        "backdoor got through b.",
        "Skipped c",
        "no guarantee",
        "0.900 (-0.050)",
    ):
        assert phrase in str(result)


def test_ties():
    assert is_better([3, 5, 7], [2, 4, 6.1]) is True
    assert is_better([-math.inf] * 2, [1, 2]) is False
    assert is_better([3, 5, 7], [-math.inf, 4, 6.01]) is True
    assert is_better([3, 5, 7], [math.inf, 4, 6.01]) is None
    for unclear in ([2, 4.5, 5.5], [2, 4, 7.1], [2.99, 4.99, 1], [3, 5, 7]):
        assert is_better([3, 5, 7], unclear) is None
    result = judged(lambda trial: 0.8 + 0.01 * (trial.rule == "a") * (-1) ** trial.seed)
    assert "A tie: the seeds cannot tell a from b." in str(result)
    assert opening(result).startswith("No rule clearly beats") and result.choice is None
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


def test_the_verdict_names_the_sites_that_lose_under_any_attack(here):
    def sites(trial):
        hit = trial.threat.name == "alie"  # which is not the worst attack for the nodes' mean
        odd = 0.9 if trial.rule == "isolated" else 0.02
        weak = 0.7 + trial.seed / 100 if trial.rule == "isolated" else 0.3 if hit and trial.rule == "a" else 0.8
        return {"=<b>odd": odd, "weak": weak, "glad": 0.5 if trial.rule == "isolated" else 0.9, "tiny": None}

    result = judged(by_rule(a=0.8, b=0.7, oracle=0.9, isolated=0.5), sites=sites)
    a, b = result.rules.values()
    assert (a.sites["weak"], b.sites["weak"]) == ({"alone": 0.7, "worst": 0.3}, {"alone": 0.7, "worst": 0.8})
    assert (a.losing_sites, b.losing_sites) == (["=<b>odd", "weak"], ["=<b>odd"])
    assert re.fullmatch("Take a: .*, but the sites =<b>odd, weak lose by joining.", opening(result))
    assert "With a, the site =<b>odd loses even when nobody attacks." in str(result)
    assert "Too few test samples to score tiny." in str(result)

    page.write(here, result, {})
    assert summary(".")["rules"]["a"]["sites"]["tiny"] == {"alone": None, "worst": None}
    html = Path("audit.html").read_text()
    assert "<b>" not in html and html.index("Take a") < html.index("<svg") < html.index("<table")
    first = table("audit_sites.csv")[0]
    assert [first[key] for key in ("site", "rule", "alone", "worst", "loses")] == [
        "'=<b>odd",
        "a",
        "0.9",
        "0.02",
        "True",
    ]
    _, glad, weak = picture.of_sites(result)
    assert glad.alone.place < glad.oracle.place == glad.stands[0].worst.place
    assert weak.stands[0].worst.place < weak.alone.place < weak.stands[0].no_attack.place


def test_of_tied_rules_it_takes_the_one_with_which_fewer_sites_lose():
    def score(trial):
        return 0.5 if trial.rule == "isolated" else 0.8 + 0.01 * (trial.rule == "a") * (-1) ** trial.seed

    def sites(trial):
        return {"x": 0.5 if trial.rule == "isolated" else 0.9, "y": {"a": 0.1, "b": 0.799}.get(trial.rule, 0.8)}

    result = judged(score, sites=sites, backdoors={})
    assert (list(result.rules), result.choice) == (["a", "b"], "b")
    assert opening(result).endswith("and no site is shown to lose by joining.")
    assert result.choice_reason.endswith("fewer sites lose with it, 0 against 1.")
    assert "cannot tell a gain or a loss with b at y (7 of 40 positive)." in str(result)
    result = judged(score, sites=lambda trial: {"x": sites(trial)["x"]})
    assert opening(result).endswith("and no site loses by joining.")


def test_a_gap_that_the_sites_samples_cannot_tell_is_neither_a_gain_nor_a_loss():
    def sites(trial):
        return {"down": 0.8, "up": 0.6} if trial.rule == "isolated" else {"down": 0.7, "up": 0.7}

    scores = by_rule(a=0.8, b=0.7, oracle=0.9, isolated=0.5)
    clear, unclear = (judged(scores, sites=sites, noise=noise).rules["a"] for noise in (0.01, 0.1))
    assert (clear.losing_sites, clear.gaining_sites) == (["down"], ["up"])
    assert (unclear.losing_sites, unclear.gaining_sites) == ([], [])
    assert unclear.gain_by_site["up"][0] < 0 < clear.gain_by_site["up"][0] < 0.1 < clear.gain_by_site["up"][1]


@pytest.mark.parametrize("seeds", [1, 3])
@pytest.mark.parametrize(
    ("behind", "backdoor", "choice"), [(0.006, 0.33, "b"), (0.006, 0.9, "a"), (0.012, 0.33, "a"), (0.006, 0, "b")]
)
def test_within_a_point_the_much_lower_backdoor_wins(seeds, behind, backdoor, choice):
    backdoors = {("a", "backdoor"): 0.97, ("b", "sharp_backdoor"): backdoor}
    result = judged(by_rule(a=0.5, b=0.5 - behind, oracle=0.9, isolated=0.2), seeds=seeds, backdoors=backdoors)
    assert (list(result.rules), result.choice) == (["a", "b"], choice)
    reason = f"Why b: it is within a point of a, and the backdoor's success is {backdoor:.2f} against 0.97."
    assert (reason in str(result)) == (choice == "b")
    through = "(backdoor, with a success of 0.97)" if choice == "a" else "(sharp_backdoor, with a success of 0.33)"
    assert opening(result).endswith(f"; a backdoor got through {through}." if backdoor else " alone.")


@pytest.mark.parametrize("seeds", [2, 3, 5])
def test_an_equal_rule_beats_isolation_in_one_audit_of_forty(seeds):
    first, second = np.random.default_rng(0).normal(size=(2, 4000, seeds))
    found = [is_better(a.tolist(), b.tolist()) for a, b in zip(first, second, strict=True)]
    test = scipy.stats.ttest_rel(first, second, axis=1)
    assert found == [None if p > 0.05 else t > 0 for t, p in zip(test.statistic, test.pvalue, strict=True)]
    assert 0.017 < found.count(True) / 4000 < 0.033


def test_a_metric_is_not_read_by_its_name(here):
    def gap(trial):
        return None if trial[:2] == ("a", threats.Threat("foe")) else {"a": 0.1, "b": 0.2}.get(trial.rule, 0.5)

    result = judged(gap, key="test_accuracy_gap_mean")
    assert (list(result.rules), result.choice, result.rules["a"].worst) == (["b", "a"], "b", math.inf)
    assert "(lower is better)" in str(result)
    page.write(here, result, {})
    b, a = table("audit_attacks.csv")
    assert (a["rule"], a["foe"], a["rewind"], b["foe"]) == ("a", "diverged", "0.1", "0.2")
    assert {attack for attack, cell in b.items() if cell} == {"rule", *result.rules["b"].scores}


def test_no_rule_is_taken_if_isolation_is_ahead_or_no_site_gains():
    behind = judged(by_rule(a=0.4, b=0.3, oracle=0.9, isolated=0.5), seeds=1)
    assert behind.choice is None and opening(behind).startswith(
        "No rule beats staying alone: under its worst attack the best, a,"
    )
    ahead = by_rule(a=0.8, b=0.7, oracle=0.9, isolated=0.5)
    assert judged(ahead, seeds=1).choice == "a"
    result = judged(ahead, sites=lambda trial: {"x": 0.9 if trial.rule == "isolated" else 0.6})
    assert result.choice is None and opening(result).startswith("No rule beats staying alone on the sites' own samples")


def test_a_run_that_diverges_is_the_worst_for_every_site_and_better_is_to_the_right():
    def loss(trial):
        return (
            None if trial[:2] == ("b", threats.Threat("foe")) else {"isolated": 3.0, "oracle": 1.0}.get(trial.rule, 2)
        )

    result = judged(loss, key="test_loss_mean", sites=lambda trial: {"x": loss(trial)})
    assert [(f.sites["x"]["worst"], f.losing_sites) for f in result.rules.values()] == [(2, []), (math.inf, ["x"])]
    panel = picture.of_all_nodes(result)
    assert 0 < panel.stands[1].worst.place < panel.alone.place < panel.stands[0].worst.place < panel.oracle.place


def test_it_warns_where_a_score_may_mislead():
    result = judged(by_rule(a=0.8, b=0.7, oracle=0.9, isolated=0.5))
    assert "constant" not in str(result) and "trigger" not in str(result)
    assert "a is no better than a constant answer" in str(replace(result, constant=0.8))
    assert "The trigger alone" in str(replace(result, oracle_backdoor_success=0.95))


def test_a_quick_audit_is_about_a_third_and_says_so():
    rules, score = list(threats.SHORTLIST), Score("accuracy_mean", True)
    full = Plan(rules, threats.threats(True, False), range(usual_seeds(False)), score)
    quick = Plan(rules, threats.threats(True, False, quick=True), range(usual_seeds(True)), score, quick=True)
    assert 0.25 < quick.size / full.size < 0.42
    assert "quick audit" in str(judged(lambda trial: 0.5, quick=True))
    assert "quick" not in str(judged(lambda trial: 0.5))
