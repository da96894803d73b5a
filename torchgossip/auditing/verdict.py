"""From an audit's runs to what it found."""

import math
import statistics
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

from torchgossip.auditing.plan import Plan, Trial
from torchgossip.auditing.threats import BACKDOOR, NONE
from torchgossip.support import checks, rendering

CAVEAT = "These are the worst cases that the audit found, and no guarantee: another attack may do more harm."


@dataclass(frozen=True)
class Finding:
    """What an audit found of one rule. Scores are of the last round, and of the first seed unless they say otherwise.

    Attributes:
        worst: the worst score found, on any seed.
        attack: the attack behind it, by its name on the command line.
        scale: the relative scale that it was held at, or None for the strongest of each round.
        no_attack: the score when Byzantine neighbours only echo.
        backdoor_success: None where the task has no classes, or the run diverged.
        beats_isolation: None where the seeds cannot tell.
        tied_with: the rules that the seeds cannot tell from this one.
        worst_by_seed: the score under that attack, for each seed.
        scores: under each attack.
        overrides: with these, `torchgossip train` repeats the worst run. Empty in the library.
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


@dataclass(frozen=True)
class AuditResult:
    """Printed, it gives the verdict.

    Attributes:
        rules: by name, best first: by the mean over the seeds under each one's worst attack.
        metric: `accuracy_mean`, or `test_loss_mean` for a task without an accuracy.
        oracle: the score of gossip that knows who is Byzantine.
        oracle_backdoor_success: the share of triggered samples that get the target label without a backdoor.
        isolated: the score without communication, for each seed.
        skipped: the rules that cannot work on this network, each with the reason.
    """

    rules: dict[str, Finding]
    metric: str
    seeds: list[int]
    oracle: float
    oracle_backdoor_success: float | None
    isolated: list[float]
    skipped: dict[str, str]

    def summary(self) -> dict[str, Any]:
        """As in `summary.json`, where a score that is not finite is None."""
        return rendering.strict(asdict(self)) | {"caveat": CAVEAT}

    def __str__(self) -> str:
        rows = table(self)
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        skipped = [f"Skipped {name}: {reason}" for name, reason in self.skipped.items()]
        return "\n".join([title(self), *lines, *skipped, *conclusions(self), CAVEAT])


def judge(plan: Plan, skipped: dict[str, str], overrides: Callable[[Trial], list[str]] = lambda _: []) -> AuditResult:
    """The result of a plan whose trials have all ended."""
    worst = {rule: plan.worst(plan.attacks_on(rule)) for rule in plan.rules}
    by_seed = {rule: [trial._replace(seed=seed) for seed in plan.seeds] for rule, trial in worst.items()}
    goodness = {rule: [*map(plan.goodness, trials)] for rule, trials in by_seed.items()}
    ranked = sorted(plan.rules, key=lambda rule: -statistics.fmean(goodness[rule]))

    def backdoor_success(trial: Trial) -> float | None:
        summary = plan.summaries.get(trial._replace(threat=BACKDOOR), {})
        return summary.get("backdoor_success") if summary.get("status") == "finished" else None

    findings = {
        rule: Finding(
            worst=plan.score(plan.worst(by_seed[rule])),
            attack=worst[rule].threat.name,
            scale=worst[rule].threat.scale,
            no_attack=plan.score(worst[rule]._replace(threat=NONE)),
            backdoor_success=backdoor_success(worst[rule]),
            beats_isolation=is_better(goodness[rule], [*map(plan.goodness, plan.isolated)]),
            tied_with=[r for r in ranked if r != rule and is_better(goodness[rule], goodness[r]) is None],
            worst_by_seed=[*map(plan.score, by_seed[rule])],
            scores={str(trial.threat): plan.score(trial) for trial in plan.attacks_on(rule)},
            overrides=overrides(plan.worst(by_seed[rule])),
        )
        for rule in ranked
    }
    oracle, isolated = (plan.score(plan.oracle), backdoor_success(plan.oracle)), [*map(plan.score, plan.isolated)]
    return AuditResult(findings, plan.metric, list(plan.seeds), *oracle, isolated, skipped)


def is_better(first: Sequence[float], second: Sequence[float]) -> bool | None:
    """Seed by seed. None unless all seeds agree, and the mean gap is more than twice its standard error."""
    gaps = [0.0 if a == b else a - b for a, b in zip(first, second, strict=True)]
    if len(gaps) < 2 or not (min(gaps) > 0 or max(gaps) < 0):
        return None
    if math.inf in map(abs, gaps) or abs(statistics.fmean(gaps)) > 2 * statistics.stdev(gaps) / len(gaps) ** 0.5:
        return gaps[0] > 0
    return None


def title(result: AuditResult) -> str:
    score = "Mean test accuracy" if result.metric == "accuracy_mean" else "Mean test loss (lower is better)"
    return f"{score} at the last round"


def text(result: AuditResult, score: float) -> str:
    if result.metric == "accuracy_mean":
        return f"{score:.3f}" if score else "diverged"
    return f"{score:.3g}" if score < math.inf else "diverged"


def table(result: AuditResult) -> list[list[str]]:
    """The header, a row per rule, and the two baselines."""

    def spread(scores: list[float]) -> str:
        return " to ".join(dict.fromkeys(text(result, score) for score in (min(scores), max(scores))))

    def share(value: float | None) -> str:
        return "–" if value is None else f"{value:.2f}"

    seeds = f"{len(result.seeds)} seed{'s' * (len(result.seeds) > 1)}"
    calm = f"No attack, seed {result.seeds[0]}"
    rows = [["Rule", "Worst found", "Under", seeds, calm, "Backdoor success", "Beats isolation"]]
    for name, found in result.rules.items():
        attack = found.attack if found.scale is None else f"{found.attack} at {found.scale:g}"
        calm = f"{text(result, found.no_attack)} ({found.no_attack - result.oracle:+.3f})"
        beats = {True: "yes", False: "no", None: "tie"}[found.beats_isolation]
        if len(result.seeds) == 1:
            ahead = (found.worst - result.isolated[0]) * (1 if result.metric == "accuracy_mean" else -1) > 0
            beats = f"{'yes' if ahead else 'no'}, on this seed"
        worst, backdoor = text(result, found.worst), share(found.backdoor_success)
        rows.append([name, worst, attack, spread(found.worst_by_seed), calm, backdoor, beats])
    oracle, isolated = text(result, result.oracle), text(result, result.isolated[0])
    rows.append(["(oracle)", oracle, "", "", oracle, share(result.oracle_backdoor_success), ""])
    lowest = (min if result.metric == "accuracy_mean" else max)(result.isolated)
    return [*rows, ["(isolated)", text(result, lowest), "", spread(result.isolated), isolated, "", ""]]


def conclusions(result: AuditResult) -> list[str]:
    """The verdict, in a few sentences."""
    (name, best), *others = result.rules.items()
    if len(result.seeds) == 1:
        said = ["One seed cannot tell rules apart, from each other or from isolation. Use more seeds for that."]
    elif best.tied_with:
        said = [f"A tie: the seeds cannot tell {name} from {checks.some(best.tied_with)}."]
    else:
        said = [f"{name} held best."] * bool(others)
    if len(result.seeds) > 1 and not any(found.beats_isolation for found in result.rules.values()):
        said.append(
            f"{'No rule' if others else name} {'clearly beat' if others else 'did not clearly beat'} isolation."
        )
    elif len(result.seeds) > 1 and not others:
        said.append(f"{name} beat isolation.")
    chance = result.oracle_backdoor_success or 0
    if passed := [rule for rule, found in result.rules.items() if (found.backdoor_success or 0) > chance + 0.1]:
        said.append(f"The backdoor got through {checks.some(passed)}.")
    return said
