"""From an audit's runs to what it found."""

import math
import statistics
from collections.abc import Callable, Mapping, Sequence

from torchgossip.auditing.plan import Plan, Trial
from torchgossip.auditing.result import AuditResult, Finding, change, lets_a_backdoor_through
from torchgossip.auditing.threats import NONE


def judge(
    plan: Plan, skipped: dict[str, str], samples: Mapping[str, int], overrides: Callable[[Trial], list[str]]
) -> AuditResult:
    """The result of a plan whose trials have all ended. `samples` counts each site's in the test set."""
    worst = {rule: plan.worst(plan.attacks_on(rule)) for rule in plan.rules}
    by_seed = {rule: [trial._replace(seed=seed) for seed in plan.seeds] for rule, trial in worst.items()}
    goodness = {rule: [*map(plan.goodness, trials)] for rule, trials in by_seed.items()}
    ranked = sorted(plan.rules, key=lambda rule: -statistics.fmean(goodness[rule]))
    alone = {site: _site_score(plan, site, plan.isolated) for site in samples}

    def finding(rule: str) -> Finding:
        calm, backdoors = worst[rule]._replace(threat=NONE), _backdoors(plan, plan.attacks_on(rule))
        sites = {site: {"alone": alone[site], "worst": _site_score(plan, site, plan.trials(rule))} for site in samples}
        return Finding(
            worst=plan.value(plan.worst(by_seed[rule])),
            attack=worst[rule].threat.name,
            scale=worst[rule].threat.scale,
            no_attack=plan.value(calm),
            backdoor_success=max(backdoors.values(), default=None),
            beats_isolation=is_better(goodness[rule], [*map(plan.goodness, plan.isolated)]),
            tied_with=[r for r in ranked if r != rule and is_better(goodness[rule], goodness[r]) is None],
            worst_by_seed=[*map(plan.value, by_seed[rule])],
            scores={str(trial.threat): plan.value(trial) for trial in plan.attacks_on(rule)},
            overrides=overrides(plan.worst(by_seed[rule])),
            backdoor=max(backdoors, key=backdoors.__getitem__, default=None),
            sites=sites,
            no_attack_by_site={site: _site_score(plan, site, [calm]) for site in samples},
            losing_sites=[site for site, own in sites.items() if change(plan.score, own["alone"], own["worst"]) < 0],
        )

    findings = {rule: finding(rule) for rule in ranked}
    chance = max(_backdoors(plan, [plan.oracle]).values(), default=None)
    return AuditResult(
        rules=findings,
        metric=plan.score.column,
        seeds=list(plan.seeds),
        oracle=plan.value(plan.oracle),
        oracle_backdoor_success=chance,
        isolated=[*map(plan.value, plan.isolated)],
        skipped=skipped,
        choice=_choice(plan, findings, chance),
        higher_is_better=plan.score.higher_is_better,
        score_reason=plan.score.reason,
        sites={site: {"samples": n, "oracle": _site_score(plan, site, [plan.oracle])} for site, n in samples.items()},
        quick=plan.quick,
    )


def is_better(first: Sequence[float], second: Sequence[float]) -> bool | None:
    """Seed by seed. None unless all seeds agree, and the mean gap is more than twice its standard error."""
    gaps = [0.0 if a == b else a - b for a, b in zip(first, second, strict=True)]
    if len(gaps) < 2 or not (min(gaps) > 0 or max(gaps) < 0):
        return None
    if math.inf in map(abs, gaps) or abs(statistics.fmean(gaps)) > 2 * statistics.stdev(gaps) / len(gaps) ** 0.5:
        return gaps[0] > 0
    return None


def _choice(plan: Plan, findings: dict[str, Finding], chance: float | None) -> str | None:
    """The best rule that beats isolation. Of those that tie with it, the one with which the fewest sites lose."""
    one_seed = len(plan.seeds) == 1

    def is_worth_joining(found: Finding) -> bool:
        changes = {change(plan.score, own["alone"], own["worst"]) for own in found.sites.values()}
        ahead = plan.score.goodness(found.worst) > plan.goodness(plan.isolated[0])
        return bool(ahead if one_seed else found.beats_isolation) and (1 in changes or -1 not in changes)

    if not (worthy := [rule for rule, found in findings.items() if is_worth_joining(found)]):
        return None
    best = findings[worthy[0]]

    def is_tied(rule: str) -> bool:
        return change(plan.score, best.worst, findings[rule].worst) == 0 if one_seed else rule in best.tied_with

    tied = [worthy[0], *filter(is_tied, worthy[1:])]
    return min(tied, key=lambda r: (len(findings[r].losing_sites), lets_a_backdoor_through(findings[r], chance)))


def _backdoors(plan: Plan, trials: list[Trial]) -> dict[str, float]:
    """The success of each, the user's own among them."""
    finished = {trial: plan.summaries[trial] for trial in trials if plan.summaries[trial]["status"] == "finished"}
    found = {trial.threat.name: summary.get("backdoor_success") for trial, summary in finished.items()}
    return {name: success for name, success in found.items() if success is not None and not math.isnan(success)}


def _site_score(plan: Plan, site: str, trials: list[Trial]) -> float:
    """The worst in these trials. NaN where no run at all has one, for want of test samples."""
    known = {trial: summary.get("sites", {}).get(site) for trial, summary in plan.summaries.items()}
    known = {trial: value for trial, value in known.items() if value is not None and not math.isnan(value)}
    if not (seeds := {trial.seed for trial in known}):
        return math.nan
    values = [plan.score.counted(known.get(t), plan.summaries[t]) for t in trials if t.seed in seeds]
    return min(values, key=plan.score.goodness, default=math.nan)
