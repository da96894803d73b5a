"""Writing an audit's page, its `summary.json`, and its tables."""

import math
import shlex
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from torchgossip.auditing import picture
from torchgossip.auditing.result import AuditResult, Wording
from torchgossip.runs import metric_log, storage
from torchgossip.support import rendering

PAGE, ATTACKS, SITES = "audit.html", "audit_attacks.csv", "audit_sites.csv"


def write(folder: Path, result: AuditResult, facts: Mapping[str, str]) -> None:
    """`facts` describe the setting."""
    tried = dict.fromkeys(attack for found in result.rules.values() for attack in found.scores)
    attacks = sorted(tried, key=lambda attack: attack if " at " in attack else "")  # the held ones last
    page = rendering.page(
        __package__,
        result=result,
        facts=facts,
        words=Wording(result),
        attacks=attacks,
        all_nodes=picture.of_all_nodes(result),
        sites=picture.of_sites(result),
        harm=partial(_harm, result),
        command=shlex.join,
    )
    folder.mkdir(parents=True, exist_ok=True)
    storage.write_text(folder / PAGE, page)
    storage.write_text(folder / ATTACKS, metric_log.csv_text(_attacks(result, attacks)))
    if result.sites:
        storage.write_text(folder / SITES, metric_log.csv_text(_sites(result)))
    storage.write_text(folder / storage.SUMMARY, rendering.json_text(result.summary()))


def _attacks(result: AuditResult, attacks: list[str]) -> list[list[Any]]:
    """A row for each rule, with the first seed's score under each attack that it faced."""
    words = Wording(result)
    rows: list[list[Any]] = [["rule", *attacks]]
    for rule, found in result.rules.items():
        scores = [found.scores.get(attack, math.nan) for attack in attacks]
        rows.append([rule, *("diverged" if words.text(score) == "diverged" else score for score in scores)])
    return rows


def _sites(result: AuditResult) -> list[list[Any]]:
    header = "site samples rule alone worst no_attack oracle loses gains gain_low gain_high positives"
    rows: list[list[Any]] = [header.split()]
    for site, own in result.sites.items():
        for rule, found in result.rules.items():
            scores = found.sites[site]["alone"], found.sites[site]["worst"], found.no_attack_by_site[site]
            outcome = site in found.losing_sites, site in found.gaining_sites
            bounds = rendering.strict(found.gain_by_site[site])
            rows.append([site, own["samples"], rule, *scores, own["oracle"], *outcome, *bounds, own.get("positives")])
    return rows


def _harm(result: AuditResult, value: float) -> float:
    """From 0 at the oracle's score to 1 at twice isolation's distance from it."""
    goodness = Wording(result).score.goodness
    span = max(2 * goodness(result.oracle - result.isolated[0]), 0.05 * abs(result.oracle), 1e-12)
    harm = goodness(result.oracle - value) / span
    return 1.0 if math.isnan(harm) else min(1.0, max(0.0, harm))
