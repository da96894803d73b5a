"""The worst case over attacks, for runs that differ only in rule, attack, Byzantine count and seed."""

import math
import statistics
import warnings
from collections import Counter, defaultdict
from typing import Any, NamedTuple

from torchgossip.report.collecting import NO_ATTACK, Result
from torchgossip.support import checks
from torchgossip.training.scoring.score import Score, built_in, stem_of

Count = int | tuple[int, ...]

BASELINES = ("Isolated", "Oracle")  # the first never communicates, and the second knows who is Byzantine

_ENOUGH_ATTACKS = 7  # the kinds that an audit of a regression has


def score_of(results: list[Result], name: str | None, higher_is_better: bool) -> Score:
    """By its name or its key. By default, the one that the runs name, as long as all have it."""
    summaries = [result.summary for result in results if result.status == "finished"] or [results[0].summary]
    known = {key for summary in summaries for key, value in summary.items() if isinstance(value, float)}
    if name is None:
        named = Counter(summary["score"] for summary in summaries if "score" in summary).most_common()
        shared = [column for column, _ in named if all(column in summary for summary in summaries)]
        fallback = "relative_mse" if results[0].settings["command"] == "average" else "test_loss_mean"
        column = shared[0] if shared else "accuracy_mean" if "accuracy_mean" in known else fallback
    else:
        column = next((key for key in (name, f"test_{name}_mean", f"{name}_mean") if key in known), name)
    if name is not None and known and column not in known:
        hint = checks.suggestion(name, known)
        raise ValueError(f"These runs have no score {name}.{hint} They have {', '.join(sorted(known))}.")
    reasons = (s.get("score_reason", "") for s in summaries if name is None and s.get("score") == column)
    return Score(column, higher_is_better or _is_higher_better(column, summaries), next(reasons, ""))


def _is_higher_better(column: str, summaries: list[dict[str, Any]]) -> bool:
    """As the score's record or the runs have it. A summary's other figures, such as errors and bytes, are costs."""
    record = built_in(column)
    if record is not None:
        return record.higher_is_better
    told = [summary.get("higher_is_better", {}).get(f"{stem_of(column)}_mean") for summary in summaries]
    if column.startswith("test_") and set(told) == {None}:
        warnings.warn(
            f"The runs do not say whether a higher {column} is better, so lower is. If not, add --higher-is-better.",
            stacklevel=1,
        )
    return any(told)


class Cell(NamedTuple):
    """One rule under one attack, over seeds."""

    attack: str
    runs: list[Result]
    mean: float
    low: float
    high: float

    @property
    def diverged(self) -> int:
        return sum(run.status == "diverged" for run in self.runs)


class Comparison:
    def __init__(self, results: list[Result], measure: Score) -> None:
        self.results, self.measure = results, measure
        seeds: dict[tuple[str, str, Count], dict[int, Result]] = defaultdict(dict)
        for result in results:  # a repeat of one seed counts once
            seeds[result.rule, result.attack, result.byzantine].setdefault(result.seed, result)
        self.cells = {key: self._cell(key[1], list(runs.values())) for key, runs in seeds.items()}
        self.counts = sorted({result.byzantine for result in results}, key=_mean_count)
        self.attacks = sorted({result.attack for result in results}, key=lambda name: (name != NO_ATTACK, name))
        self.attacked_counts = [count for count in self.counts if _mean_count(count) > 0] or self.counts
        self.rules = sorted({result.rule for result in results}, key=self._rank)

    def worst(self, rule: str, count: Count) -> Cell | None:
        """The attack that hurts most on average over the seeds."""
        attacks = self.attacks if rule in BASELINES else self._threats(count)  # none of them reaches a baseline
        cells = [cell for attack in attacks if (cell := self.cells.get((rule, attack, count)))]
        return min(cells, key=lambda cell: self.measure.goodness(cell.mean), default=None)

    def overall(self, rule: str) -> float | None:
        """The worst case, averaged over the Byzantine counts above 0. Errors span decades, so theirs is geometric."""
        means = [cell.mean for count in self.attacked_counts if (cell := self.worst(rule, count))]
        if not means:
            return None
        geometric = self.measure.column.startswith("relative") and math.inf not in means
        return statistics.geometric_mean(max(v, 1e-300) for v in means) if geometric else statistics.fmean(means)

    def missing(self, rule: str) -> list[tuple[str, Count]]:
        """Attacks that other rules have faced. Without them, this one may look better than it is."""
        held = {result.attack for result in self.results if result.held}
        common = {count: [a for a in self._threats(count) if a not in held] for count in self.attacked_counts}
        wanted = [(attack, count) for count, attacks in common.items() for attack in attacks or self._threats(count)]
        lacking = [(attack, count) for attack, count in wanted if (rule, attack, count) not in self.cells]
        return [] if rule in BASELINES else lacking

    @property
    def basis(self) -> str:
        """How many attacks the ranking rests on. Settings of one attack count as one."""
        kinds = {result.attack.partition("(")[0] for result in self.results if result.rule not in BASELINES}
        kinds -= {NO_ATTACK}
        text = f"The ranking rests on {len(kinds) or 'no'} kind{'s' * (len(kinds) != 1)} of attack"
        if len(kinds) >= _ENOUGH_ATTACKS:
            return f"{text}. It is the worst found, and no guarantee."
        return (
            f"{text}, which is few: another may reverse it. `torchgossip audit` tries a whole adaptive set in training."
        )

    def attack_free(self, rule: str) -> Cell | None:
        """With no Byzantine neighbour, or else with the fewest that do not attack."""
        if self.counts[0] == 0 and (cell := self.worst(rule, 0)):
            return cell
        return next((cell for count in self.counts if (cell := self.cells.get((rule, NO_ATTACK, count)))), None)

    def baselines(self) -> dict[str, float]:
        found = {}
        free = next(((rule, cell) for rule in ("Plain", *self.contenders) if (cell := self.attack_free(rule))), None)
        if free is not None:
            found[f"No attack ({free[0]})"] = free[1].mean
        if isolated := [cell.mean for (rule, _, _), cell in self.cells.items() if rule == "Isolated"]:
            found["Isolated"] = statistics.fmean(isolated)
        return found

    @property
    def contenders(self) -> list[str]:
        return [rule for rule in self.rules if rule not in BASELINES]

    def _threats(self, count: Count) -> list[str]:
        faced = {attack for rule, attack, at in self.cells if at == count and rule not in BASELINES}
        present = [attack for attack in self.attacks if attack in faced]
        return [attack for attack in present if attack != NO_ATTACK] or present if count != 0 else present

    def _rank(self, rule: str) -> tuple[bool, bool, float, int, str]:
        overall = self.overall(rule)
        badness = math.inf if overall is None else -self.measure.goodness(overall)
        diverged = sum(cell.diverged for key, cell in self.cells.items() if key[0] == rule)
        return rule in BASELINES, bool(self.missing(rule)), badness, diverged, rule

    def _cell(self, attack: str, runs: list[Result]) -> Cell:
        scores = [self.measure.of_run(run.summary) for run in runs]
        return Cell(attack, runs, statistics.fmean(scores), min(scores), max(scores))


def comparisons(results: list[Result], column: str | None, higher_is_better: bool) -> list[Comparison]:
    """One for each combination of the other settings."""
    groups: dict[str, list[Result]] = defaultdict(list)
    for result in results:
        if result.has_ended:
            groups[repr(sorted(result.settings.items()))].append(result)
    return [Comparison(group, score_of(group, column, higher_is_better)) for group in groups.values()]


def count_text(count: Count) -> str:
    return str(count) if isinstance(count, int) else f"[{checks.some(count, 6)}]"


def _mean_count(count: Count) -> float:
    return count if isinstance(count, int) else statistics.fmean(count)
