"""Where each rule stands between isolation and the oracle, for all nodes and for each site."""

import math
from typing import NamedTuple

from torchgossip.auditing.result import SHOWN_SITES, AuditResult, Wording, change
from torchgossip.training.scoring.score import Score, site_text

_MARGIN = 16  # per cent of the width on each side, for the labels


class Mark(NamedTuple):
    """A score, and its place in per cent of the width. Better is to the right."""

    text: str
    place: float


class Stand(NamedTuple):
    rule: str
    worst: Mark
    no_attack: Mark
    change: int  # against staying alone


class Panel(NamedTuple):
    title: str
    alone: Mark
    oracle: Mark
    stands: list[Stand]


def of_all_nodes(result: AuditResult) -> Panel:
    words, scores = Wording(result), {rule: (found.worst, found.no_attack) for rule, found in result.rules.items()}
    return _panel("The mean of all nodes, on all test samples", words.score, words.alone, result.oracle, scores)


def of_sites(result: AuditResult) -> list[Panel]:
    words, panels = Wording(result), []
    for site in words.sites(SHOWN_SITES):
        scores = {rule: (f.sites[site]["worst"], f.no_attack_by_site[site]) for rule, f in result.rules.items()}
        alone, samples = result.rules[words.rule].sites[site]["alone"], result.sites[site]["samples"]
        if not math.isnan(alone):
            title = f"{site_text(site)}, on its {samples:,} test sample{'s' * (samples != 1)}"
            panels.append(_panel(title, words.score, alone, result.sites[site]["oracle"], scores))
    return panels


def _panel(title: str, score: Score, alone: float, oracle: float, scores: dict[str, tuple[float, float]]) -> Panel:
    """A collapse would squeeze the rest together, so the axis ends at three times the baselines' distance from them."""
    ends = [score.goodness(value) for value in (alone, oracle) if math.isfinite(value)] or [0.0]
    reach = 3 * max(max(ends) - min(ends), 0.05 * abs(ends[0]), 1e-12)
    values = [score.goodness(value) for pair in scores.values() for value in pair if not math.isnan(value)]
    low, high = max(min(ends + values), min(ends) - reach), min(max(ends + values), max(ends) + reach)
    width = max(high - low, reach / 3)

    def mark(value: float) -> Mark:
        share = 0.5 + (score.goodness(value) - (low + high) / 2) / width
        place = _MARGIN + (100 - 2 * _MARGIN) * share
        return Mark(score.text(value), round(min(99, max(1, place)), 1))

    stands = [
        Stand(rule, mark(worst), mark(calm), change(score, alone, worst)) for rule, (worst, calm) in scores.items()
    ]
    return Panel(title, mark(alone), mark(oracle), stands)
