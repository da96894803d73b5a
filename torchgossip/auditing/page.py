"""Writing an audit's page, its `summary.json`, and the table of its sites."""

import math
import shlex
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from torchgossip.auditing import picture
from torchgossip.auditing.result import CAVEAT, QUICK, AuditResult, Wording
from torchgossip.runs import metric_log, storage
from torchgossip.support import rendering

PAGE, SITES = "audit.html", "audit_sites.csv"


def write(folder: Path, result: AuditResult, facts: Mapping[str, str]) -> None:
    """`facts` describe the setting."""
    tried = dict.fromkeys(attack for found in result.rules.values() for attack in found.scores)
    page = rendering.page(
        __package__,
        result=result,
        facts=facts,
        words=Wording(result),
        cautions=[QUICK] * result.quick + [CAVEAT],
        attacks=sorted(tried, key=lambda attack: attack if " at " in attack else ""),  # the held ones last
        all_nodes=picture.of_all_nodes(result),
        sites=picture.of_sites(result),
        harm=partial(_harm, result),
        command=shlex.join,
    )
    folder.mkdir(parents=True, exist_ok=True)
    storage.write_text(folder / PAGE, page)
    if result.sites:
        storage.write_text(folder / SITES, metric_log.csv_text(_sites(result)))
    storage.write_text(folder / storage.SUMMARY, rendering.json_text(result.summary()))


def _sites(result: AuditResult) -> list[list[Any]]:
    rows: list[list[Any]] = [["site", "samples", "rule", "alone", "worst", "no_attack", "oracle", "loses"]]
    for site, own in result.sites.items():
        for rule, found in result.rules.items():
            scores = found.sites[site]["alone"], found.sites[site]["worst"], found.no_attack_by_site[site]
            rows.append([site, own["samples"], rule, *scores, own["oracle"], site in found.losing_sites])
    return rows


def _harm(result: AuditResult, value: float) -> float:
    """From 0 at the oracle's score to 1 at twice isolation's distance from it."""
    goodness = Wording(result).score.goodness
    span = max(2 * goodness(result.oracle - result.isolated[0]), 0.05 * abs(result.oracle), 1e-12)
    harm = goodness(result.oracle - value) / span
    return 1.0 if math.isnan(harm) else min(1.0, max(0.0, harm))
