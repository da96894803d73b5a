"""What an audit found, and the words for it."""

import math
from dataclasses import asdict, dataclass, field
from typing import Any

from torchgossip.auditing import margins
from torchgossip.support import checks, rendering
from torchgossip.training.scoring.score import Score, built_in, site_text

CAVEAT = "These are the worst cases that the audit found, and no guarantee: another attack may do more harm."
QUICK = "This was a quick audit, with fewer attacks. A full one may find worse."
SHOWN_SITES = 12

_MARKS = {1: " gains", 0: "", -1: " loses"}


@dataclass(frozen=True)
class Finding:
    """What an audit found of one rule. Scores are of the last round, and of the first seed unless they say otherwise.

    Attributes:
        worst: the worst score found, on any seed.
        attack: the attack behind it, by its name on the command line.
        scale: the relative scale that it was held at, or None for the strongest of each round.
        no_attack: the score when Byzantine neighbours only echo.
        backdoor_success: that of the backdoor that gains most over chance. None where the task has no classes, or the
            runs diverged.
        beats_isolation: by a paired t-test over the seeds, at 5%. None where they cannot tell.
        tied_with: the rules that the seeds cannot tell from this one.
        worst_by_seed: the score under that attack, for each seed.
        scores: under each attack.
        overrides: with these, `torchgossip train` repeats the worst run. Empty in the library.
        backdoor: the attack behind `backdoor_success`.
        sites: each site's score on its own test samples: `alone`, and the `worst` of all this rule's runs. Both are
            the worst over the seeds, or NaN for a site that cannot be scored.
        no_attack_by_site: the same when Byzantine neighbours only echo.
        losing_sites, gaining_sites: those whose `worst` differs from `alone` by more than chance, and than 1%.
        gain_by_site: bounds at 95% on each site's least gain over all runs, from its own test samples. More is
            better, whatever the score.
        losing_unattacked: the losing sites that also lose when Byzantine neighbours only echo.
        backdoor_by_chance: the success that the trigger of `backdoor` has on the oracle's model.
        leak: how well a neighbour tells a node's training rows from test rows by its messages, with no attack: the
            `auroc` as a mean over the four smallest nodes, the `most` at one, and what `chance` stays below at 95%.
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
    gaining_sites: list[str] = field(default_factory=list)
    gain_by_site: dict[str, list[float]] = field(default_factory=dict)
    losing_unattacked: list[str] = field(default_factory=list)
    backdoor_by_chance: float | None = None
    leak: dict[str, float] | None = None

    @property
    def _is_backdoored(self) -> bool:
        return margins.got_through(self.backdoor_success, self.backdoor_by_chance)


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
        sites: each site's number of test `samples`, and its score under the `oracle`. Of two classes, `positives`
            counts its samples of the rarer. `lacks_a_class` is there if it does.
        choice_reason: why it is taken over a rule that ranks higher, if it is.
        privacy: the `epsilon`, `delta` and `noise_multiplier` of a run, if it has any. The isolated runs have none.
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
    choice_reason: str = ""
    privacy: dict[str, float] | None = None

    def summary(self) -> dict[str, Any]:
        """As in `summary.json`, where a score that is not finite is None."""
        return rendering.strict(asdict(self)) | {"verdict": Wording(self).decision(), "caveat": CAVEAT}

    def __str__(self) -> str:
        return Wording(self).whole()


class Wording:
    """For the terminal and the page alike. `rule` is the one to take, or else the best."""

    def __init__(self, result: AuditResult) -> None:
        self._result, self._one_seed = result, len(result.seeds) == 1
        record = built_in(result.metric)
        self.score = record.score() if record else Score(result.metric, result.higher_is_better)
        self.rule = result.choice or next(iter(result.rules))
        self.alone = min(result.isolated, key=self.score.goodness)
        self._found = result.rules[self.rule]

    def text(self, value: float) -> str:
        """Of the nodes' mean, where an accuracy of exactly 0 comes only from divergence."""
        return "diverged" if self.score.is_share and not value else self.score.text(value)

    def whole(self) -> str:
        """For the terminal."""
        result, lines = self._result, [self.decision()]
        if result.command:
            lines.append(f"  {result.command}")
        if result.choice_reason:
            lines.append(result.choice_reason)
        lines += ["", self.title(), *_aligned(self.table())]
        if result.sites:
            lines += ["", self.sites_title(), *_aligned(self.sites_table(SHOWN_SITES))]
        skipped = [f"Skipped {name}: {reason}" for name, reason in result.skipped.items()]
        return "\n".join([*lines, "", *skipped, *self.remarks(), *self.cautions()])

    def decision(self) -> str:
        """One sentence."""
        result, found, name = self._result, self._found, self.score.name
        worst, alone = self.text(found.worst), self.text(self.alone)
        case = f"diverges, against {name} {alone}" if worst == "diverged" else f"has {name} {worst} against {alone}"
        if result.choice is not None:
            sites = self._for_sites("but")
            return f"Take {self.rule}: under its worst attack it {case} alone{sites}{self._backdoor()}."
        subject = f"the best, {self.rule}," if len(result.rules) > 1 else self.rule
        best = f"under its worst attack {subject} {case} alone"
        beats = self.beats_isolation(found)
        if beats:
            opening, sites = "No rule beats staying alone on the sites' own samples", self._for_sites("but")
        else:
            opening = "No rule clearly beats staying alone" if beats is None else "No rule beats staying alone"
            sites = self._for_sites("and") if found.losing_sites else ""
        return f"{opening}: {best}{sites}{self._backdoor()}."

    def _for_sites(self, before_a_loss: str) -> str:
        found = self._found
        if found.losing_sites:
            return f", {before_a_loss} {self._losing(found.losing_sites)} by joining"
        if not found.sites:
            return ""
        if len(found.gaining_sites) == len(found.sites):
            return ", and no site loses by joining"
        return ", and no site is shown to lose by joining"

    def _backdoor(self) -> str:
        found = self._found
        if not found._is_backdoored:
            return ""
        return f"; a backdoor got through ({found.backdoor}, with a success of {found.backdoor_success:.2f})"

    def cautions(self) -> list[str]:
        return [QUICK, CAVEAT] if self._result.quick else [CAVEAT]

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
            beats = {True: "yes", False: "no", None: "tie"}[self.beats_isolation(found)]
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
        counts = ["samples"]
        if any("positives" in own for own in result.sites.values()):
            counts.append("positives")
        rows = [["Site", *map(str.capitalize, counts), "Alone", *result.rules, "(oracle)"]]
        for site in shown:
            own = result.sites[site]
            joined = [text(f.sites[site]["worst"]) + _MARKS[outcome(f, site)] for f in result.rules.values()]
            numbers, alone = [f"{own.get(count, 0):,}" for count in counts], text(self._found.sites[site]["alone"])
            rows.append([site_text(site), *numbers, alone, *joined, text(own["oracle"])])
        if len(shown) < len(result.sites):
            rows.append([f"and {len(result.sites) - len(shown):,} more", *[""] * (len(rows[0]) - 1)])
        return rows

    def remarks(self) -> list[str]:
        """What else the reader should know, in a few sentences."""
        result, found, name = self._result, self._found, self.rule
        said = [result.score_reason] if result.score_reason else []
        if self._one_seed:
            said.append("One seed cannot tell rules apart, from each other or from isolation. Use more seeds for that.")
        elif found.tied_with:
            said.append(f"A tie: the seeds cannot tell {name} from {checks.some(found.tied_with)}.")
        if self.beats_isolation(found) is None:
            said.append(f"{len(result.seeds)} seeds cannot tell {name} from isolation. More seeds may.")
        if result.constant is not None and margins.change(self.score, result.constant, found.worst) < 1:
            said.append(f"Under its worst attack, {name} is no better than a constant answer.")
        said += self._remarks_on_sites()
        chance = result.oracle_backdoor_success
        passed = [rule for rule, each in result.rules.items() if each._is_backdoored]
        if passed:
            said.append(f"The backdoor got through {checks.some(passed)}.")
        if found.backdoor_by_chance not in (None, chance):
            said.append(f"A learnt trigger has a success of {found.backdoor_by_chance:.2f} under the oracle.")
        if (chance or 0) > 0.5:
            said.append(f"The trigger alone gets the attackers' label ({chance:.2f}), so a backdoor would hardly show.")
        return said + self._remarks_on_privacy()

    def _remarks_on_privacy(self) -> list[str]:
        leak, spent, said = self._found.leak, self._result.privacy, []
        if spent:
            said.append(f"Each run spends ε = {spent['epsilon']:.3g}, but staying alone takes no noise.")
        if leak:
            figure = f"an AUROC of {leak['auroc']:.2f} (0.5 is guessing, and one site has {leak['most']:.2f})"
            if leak["auroc"] > leak["chance"]:
                said.append(f"The leak: with {self.rule}, a neighbour tells a site's rows from others with {figure}.")
            else:
                said.append(f"No leak was found: a neighbour's guesses at a site's rows have {figure}.")
        return said

    def _remarks_on_sites(self) -> list[str]:
        found, sites, said = self._found, self._result.sites, []
        if found.losing_unattacked:
            said.append(f"With {self.rule}, {self._losing(found.losing_unattacked)} even when nobody attacks.")
        unscored = [site for site in sites if math.isnan(found.sites[site]["alone"])]
        unclear = [site for site in sites if site not in unscored and not outcome(found, site)]
        lacking = [site for site in unscored if sites[site].get("lacks_a_class")]
        if unclear:
            listed = checks.some(map(self._with_counts, unclear), SHOWN_SITES)
            said.append(f"The test samples cannot tell a gain or a loss with {self.rule} at {listed}.")
        if lacking:
            listed = checks.some(map(self._with_counts, lacking), SHOWN_SITES)
            said.append(f"There is no {self.score.name} where the test samples lack a class: {listed}.")
        if len(lacking) < len(unscored):
            listed = checks.some(site_text(site) for site in unscored if site not in lacking)
            said.append(f"Too few test samples to score {listed}.")
        return said

    def _with_counts(self, site: str) -> str:
        own = self._result.sites[site]
        if "positives" in own:
            return f"{site_text(site)} ({own['positives']:,} of {own['samples']:,} positive)"
        return f"{site_text(site)} ({own['samples']:,} in all)"

    def beats_isolation(self, found: Finding) -> bool | None:
        if self._one_seed:
            return self.score.goodness(found.worst) > self.score.goodness(self.alone)
        return found.beats_isolation

    def _direction(self) -> str:
        return "" if self.score.is_share else f" ({'higher' if self.score.higher_is_better else 'lower'} is better)"

    def _losing(self, sites: list[str]) -> str:
        names = checks.some(map(site_text, sites), SHOWN_SITES)
        return f"the site {names} loses" if len(sites) == 1 else f"the sites {names} lose"


def outcome(found: Finding, site: str) -> int:
    """1 if the site gains, −1 if it loses, and otherwise 0."""
    return (site in found.gaining_sites) - (site in found.losing_sites)


def _aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
