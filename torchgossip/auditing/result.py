"""What an audit found, and the words for it."""

import math
from dataclasses import asdict, dataclass, field
from typing import Any

from torchgossip.auditing.plan import HARMLESS
from torchgossip.support import checks, rendering
from torchgossip.training.scoring.score import Score, is_share, site_text

CAVEAT = "These are the worst cases that the audit found, and no guarantee: another attack may do more harm."
QUICK = "This was a quick audit, with fewer attacks. A full one may find worse."
SHOWN_SITES = 12


@dataclass(frozen=True)
class Finding:
    """What an audit found of one rule. Scores are of the last round, and of the first seed unless they say otherwise.

    Attributes:
        worst: the worst score found, on any seed.
        attack: the attack behind it, by its name on the command line.
        scale: the relative scale that it was held at, or None for the strongest of each round.
        no_attack: the score when Byzantine neighbours only echo.
        backdoor_success: that of the worst backdoor. None where the task has no classes, or the runs diverged.
        beats_isolation: None where the seeds cannot tell.
        tied_with: the rules that the seeds cannot tell from this one.
        worst_by_seed: the score under that attack, for each seed.
        scores: under each attack.
        overrides: with these, `torchgossip train` repeats the worst run. Empty in the library.
        backdoor: the attack behind `backdoor_success`.
        sites: each site's score on its own test samples: `alone`, and the `worst` of all this rule's runs. Both are
            the worst over the seeds, or NaN for a site that cannot be scored.
        no_attack_by_site: the same when Byzantine neighbours only echo.
        losing_sites: those whose `worst` is more than 1% worse than `alone`.
    """

    worst: float
    attack: str
    scale: float | None
    no_attack: float
    backdoor_success: float | None
    beats_isolation: bool | None
    tied_with: list[str]
    worst_by_seed: list[float]
    scores: dict[str, float]
    overrides: list[str] = field(default_factory=list)
    backdoor: str | None = None
    sites: dict[str, dict[str, float]] = field(default_factory=dict)
    no_attack_by_site: dict[str, float] = field(default_factory=dict)
    losing_sites: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class AuditResult:
    """Printed, it gives the verdict.

    Attributes:
        rules: by name, best first: by the mean over the seeds under each one's worst attack.
        metric: the key of the score in a run's summary, such as `accuracy_mean` or `balanced_accuracy_mean`.
        oracle: the score of gossip that knows who is Byzantine.
        oracle_backdoor_success: the share of triggered samples that get the target label without a backdoor.
        isolated: the score without communication, for each seed.
        skipped: the rules that cannot work on this network, each with the reason.
        choice: the rule to take, or None if none beats staying alone.
        command: it trains with that rule, or alone. Empty in the library.
        score_reason: why the score is not the accuracy, if that was the audit's choice.
        constant, untrained: the scores of one answer to every sample, if there can be one, and of the initial model.
        sites: each site's number of test `samples`, and its score under the `oracle`.
    """

    rules: dict[str, Finding]
    metric: str
    seeds: list[int]
    oracle: float
    oracle_backdoor_success: float | None
    isolated: list[float]
    skipped: dict[str, str]
    choice: str | None = None
    command: str = ""
    higher_is_better: bool = False
    score_reason: str = ""
    constant: float | None = None
    untrained: float | None = None
    sites: dict[str, dict[str, float]] = field(default_factory=dict)
    quick: bool = False

    def summary(self) -> dict[str, Any]:
        """As in `summary.json`, where a score that is not finite is None."""
        return rendering.strict(asdict(self)) | {"verdict": Wording(self).decision(), "caveat": CAVEAT}

    def __str__(self) -> str:
        words = Wording(self)
        lines = [
            words.decision(),
            *[f"  {self.command}"] * bool(self.command),
            "",
            words.title(),
            *_aligned(words.table()),
        ]
        if self.sites:
            lines += ["", words.sites_title(), *_aligned(words.sites_table(SHOWN_SITES))]
        skipped = [f"Skipped {name}: {reason}" for name, reason in self.skipped.items()]
        return "\n".join([*lines, "", *skipped, *words.remarks(), *[QUICK] * self.quick, CAVEAT])


def change(score: Score, alone: float, joined: float) -> int:
    """What joining does for a site: 1 for a gain, −1 for a loss, and 0 for about the same or no score."""
    gain, margin = score.goodness(joined) - score.goodness(alone), HARMLESS * abs(alone) if math.isfinite(alone) else 0
    return (gain > margin) - (gain < -margin)


def lets_a_backdoor_through(found: Finding, chance: float | None) -> bool:
    return (found.backdoor_success or 0) > (chance or 0) + 0.1


class Wording:
    """For the terminal and the page alike. `rule` is the one to take, or else the best."""

    def __init__(self, result: AuditResult) -> None:
        self._result, self._one_seed = result, len(result.seeds) == 1
        self.score = Score(result.metric, result.higher_is_better or is_share(result.metric))
        self.rule = result.choice or next(iter(result.rules))
        self.alone = min(result.isolated, key=self.score.goodness)
        self._found = result.rules[self.rule]

    def text(self, value: float) -> str:
        """Of the nodes' mean, where an accuracy of exactly 0 comes only from divergence."""
        return "diverged" if self.score.is_share and not value else self.score.text(value)

    def decision(self) -> str:
        """One sentence."""
        result, found, name = self._result, self._found, self.score.name
        worst, alone = self.text(found.worst), self.text(self.alone)
        case = f"diverges, against {name} {alone}" if worst == "diverged" else f"has {name} {worst} against {alone}"
        losers = f"{self._losing(found.losing_sites)} by joining" if found.losing_sites else ""
        if result.choice is not None:
            sites = f", but {losers}" if losers else ", and no site loses by joining" * bool(self._scored_sites())
            return f"Take {self.rule}: under its worst attack it {case} alone{sites}."
        subject = f"the best, {self.rule}," if len(result.rules) > 1 else self.rule
        best = f"under its worst attack {subject} {case} alone"
        if (beats := self._beats_isolation(found)) is True:
            return f"No rule beats staying alone on the sites' own samples: {best}, but {losers}."
        return f"No rule {'clearly ' * (beats is None)}beats staying alone: {best}{f', and {losers}' * bool(losers)}."

    def title(self) -> str:
        return f"{self.score.title}{self._direction()} at the last round"

    def table(self) -> list[list[str]]:
        """The header, a row per rule, and the baselines."""
        result, text = self._result, self.text

        def spread(scores: list[float]) -> str:
            return " to ".join(dict.fromkeys(map(text, (min(scores), max(scores)))))

        def share(value: float | None) -> str:
            return "–" if value is None else f"{value:.2f}"

        seeds, calm = f"{len(result.seeds)} seed{'s' * (not self._one_seed)}", f"No attack, seed {result.seeds[0]}"
        rows = [["Rule", "Worst found", "Under", seeds, calm, "Backdoor success", "Beats isolation"]]
        for name, found in result.rules.items():
            attack = found.attack if found.scale is None else f"{found.attack} at {found.scale:g}"
            calm = f"{text(found.no_attack)} ({found.no_attack - result.oracle:+.3f})"
            beats = {True: "yes", False: "no", None: "tie"}[self._beats_isolation(found)]
            beats += ", on this seed" * self._one_seed
            worst, backdoor = text(found.worst), share(found.backdoor_success)
            rows.append([name, worst, attack, spread(found.worst_by_seed), calm, backdoor, beats])
        oracle, isolated = text(result.oracle), text(result.isolated[0])
        rows.append(["(oracle)", oracle, "", "", oracle, share(result.oracle_backdoor_success), ""])
        rows.append(["(isolated)", text(self.alone), "", spread(result.isolated), isolated, "", ""])
        floors = {"(constant answer)": result.constant, "(untrained)": result.untrained}
        return rows + [[name, self.score.text(v), *[""] * 5] for name, v in floors.items() if v is not None]

    def sites_title(self) -> str:
        return f"Each site's {self.score.name}{self._direction()} on its own test samples: alone, and at its worst"

    def sites(self, most: int | None = None) -> list[str]:
        """By name. If they are too many, those that lose the most."""

        def gain(site: str) -> float:
            value = self.score.goodness(self._found.sites[site]["worst"] - self._found.sites[site]["alone"])
            return math.inf if math.isnan(value) else value

        return sorted(sorted(self._result.sites, key=gain)[:most])

    def sites_table(self, most: int | None = None) -> list[list[str]]:
        result, text, shown = self._result, self.score.text, self.sites(most)
        rows = [["Site", "Samples", "Alone", *result.rules, "(oracle)"]]
        for site in shown:
            joined = [text(f.sites[site]["worst"]) + " loses" * (site in f.losing_sites) for f in result.rules.values()]
            samples, oracle = f"{result.sites[site]['samples']:,}", text(result.sites[site]["oracle"])
            rows.append([site_text(site), samples, text(self._found.sites[site]["alone"]), *joined, oracle])
        left = len(result.sites) - len(shown)
        return rows + [[f"and {left:,} more", *[""] * (len(rows[0]) - 1)]] * bool(left)

    def remarks(self) -> list[str]:
        """What else the reader should know, in a few sentences."""
        result, found, name = self._result, self._found, self.rule
        said = [result.score_reason] * bool(result.score_reason)
        if self._one_seed:
            said.append("One seed cannot tell rules apart, from each other or from isolation. Use more seeds for that.")
        elif found.tied_with:
            said.append(f"A tie: the seeds cannot tell {name} from {checks.some(found.tied_with)}.")
        if result.constant is not None and change(self.score, result.constant, found.worst) < 1:
            said.append(f"Under its worst attack, {name} is no better than a constant answer.")
        calm = found.no_attack_by_site
        if anyway := [s for s in found.losing_sites if change(self.score, found.sites[s]["alone"], calm[s]) < 0]:
            said.append(f"With {name}, {self._losing(anyway)} even when nobody attacks.")
        if unscored := sorted(result.sites.keys() - self._scored_sites()):
            said.append(f"Too few test samples to score {checks.some(map(site_text, unscored))}.")
        chance = result.oracle_backdoor_success
        if passed := [rule for rule, each in result.rules.items() if lets_a_backdoor_through(each, chance)]:
            said.append(f"The backdoor got through {checks.some(passed)}.")
        if (chance or 0) > 0.5:
            said.append(f"The trigger alone gets the attackers' label ({chance:.2f}), so a backdoor would hardly show.")
        return said

    def _beats_isolation(self, found: Finding) -> bool | None:
        if self._one_seed:
            return self.score.goodness(found.worst) > self.score.goodness(self.alone)
        return found.beats_isolation

    def _direction(self) -> str:
        return "" if self.score.is_share else f" ({'higher' if self.score.higher_is_better else 'lower'} is better)"

    def _scored_sites(self) -> set[str]:
        return {site for site, scores in self._found.sites.items() if not math.isnan(scores["alone"])}

    def _losing(self, sites: list[str]) -> str:
        names = checks.some(map(site_text, sites), SHOWN_SITES)
        return f"the site {names} loses" if len(sites) == 1 else f"the sites {names} lose"


def _aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
