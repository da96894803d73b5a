"""Where each rule stands between isolation and the oracle, for all nodes and for each site."""

import math
from typing import NamedTuple

from torchgossip.auditing.result import SHOWN_SITES, AuditResult, Wording, outcome
from torchgossip.training.scoring.score import Score, site_text

_MARGIN = 16  # per cent of the width on each side, for the labels
_Scores = dict[str, tuple[float, float, int]]  # each rule's worst, its score with no attack, and a `Stand`'s change


class Mark(NamedTuple):
    """A score, and its place in per cent of the width. Better is to the right."""

    text: str
    place: float


class Stand(NamedTuple):
    rule: str
    worst: Mark
    no_attack: Mark
    change: int  # against staying alone, or 0 where that cannot be told


class Panel(NamedTuple):
    title: str
    alone: Mark
    oracle: Mark
    stands: list[Stand]


def of_all_nodes(result: AuditResult) -> Panel:
    words, signs = Wording(result), {True: 1, None: 0, False: -1}
    scores = {rule: (f.worst, f.no_attack, signs[words.beats_isolation(f)]) for rule, f in result.rules.items()}
    return _panel("The mean of all nodes, on all test samples", words.score, words.alone, result.oracle, scores)


def of_sites(result: AuditResult) -> list[Panel]:
    words, panels = Wording(result), []
    for site in words.sites(SHOWN_SITES):
        scores = {
            rule: (found.sites[site]["worst"], found.no_attack_by_site[site], outcome(found, site))
            for rule, found in result.rules.items()
        }
        alone, samples = result.rules[words.rule].sites[site]["alone"], result.sites[site]["samples"]
        if not math.isnan(alone):
            title = f"{site_text(site)}, on its {samples:,} test sample{'s' * (samples != 1)}"
            panels.append(_panel(title, words.score, alone, result.sites[site]["oracle"], scores))
    return panels


def _panel(title: str, score: Score, alone: float, oracle: float, scores: _Scores) -> Panel:
    """A collapse would squeeze the rest together, so the axis ends at three times the baselines' distance from them."""
    ends = [score.goodness(value) for value in (alone, oracle) if math.isfinite(value)] or [0.0]
    reach = 3 * max(max(ends) - min(ends), 0.05 * abs(ends[0]), 1e-12)
    values = [score.goodness(value) for each in scores.values() for value in each[:2] if not math.isnan(value)]
    low, high = max(min(ends + values), min(ends) - reach), min(max(ends + values), max(ends) + reach)
    width = max(high - low, reach / 3)

    def mark(value: float) -> Mark:
        share = 0.5 + (score.goodness(value) - (low + high) / 2) / width
        place = _MARGIN + (100 - 2 * _MARGIN) * share
        return Mark(score.text(value), round(min(99, max(1, place)), 1))

    stands = [Stand(rule, mark(worst), mark(calm), change) for rule, (worst, calm, change) in scores.items()]
    return Panel(title, mark(alone), mark(oracle), stands)
