"""From an audit's runs to what it found."""

import math
import statistics
from collections.abc import Callable, Mapping

from torchgossip.auditing import margins
from torchgossip.auditing.margins import is_better
from torchgossip.auditing.plan import Plan, Trial
from torchgossip.auditing.result import AuditResult, Finding
from torchgossip.auditing.site_gains import SiteRuns
from torchgossip.auditing.threats import NONE
from torchgossip.training.scoring.score import has_no_models


def judge(
    plan: Plan, skipped: dict[str, str], samples: Mapping[str, int], overrides: Callable[[Trial], list[str]]
) -> AuditResult:
    """The result of a plan whose trials have all ended. `samples` counts each site's in the test set."""
    worst = {rule: plan.worst(plan.attacks_on(rule)) for rule in plan.rules}
    by_seed = {rule: [trial._replace(seed=seed) for seed in plan.seeds] for rule, trial in worst.items()}
    goodness = {rule: [*map(plan.goodness, trials)] for rule, trials in by_seed.items()}
    ranked = sorted(plan.rules, key=lambda rule: -statistics.fmean(goodness[rule]))
    sites = {site: SiteRuns(plan, site) for site in samples}

    def finding(rule: str) -> Finding:
        calm, trials = worst[rule]._replace(threat=NONE), plan.trials(rule)
        backdoor, success, chance = _worst_backdoor(plan, rule)
        outcomes = {site: own.outcome(trials) for site, own in sites.items()}
        losing = [site for site in sites if outcomes[site] < 0]
        return Finding(
            worst=plan.value(plan.worst(by_seed[rule])),
            attack=worst[rule].threat.name,
            scale=worst[rule].threat.scale,
            no_attack=plan.value(calm),
            backdoor_success=success,
            beats_isolation=is_better(goodness[rule], [*map(plan.goodness, plan.isolated)]),
            tied_with=[r for r in ranked if r != rule and is_better(goodness[rule], goodness[r]) is None],
            worst_by_seed=[*map(plan.value, by_seed[rule])],
            scores={str(trial.threat): plan.value(trial) for trial in plan.attacks_on(rule)},
            overrides=overrides(plan.worst(by_seed[rule])),
            backdoor=backdoor,
            backdoor_by_chance=chance,
            leak=plan.summaries[calm].get("leak"),
            sites={site: {"alone": own.alone, "worst": own.worst(trials)} for site, own in sites.items()},
            no_attack_by_site={site: own.worst([calm]) for site, own in sites.items()},
            losing_sites=losing,
            gaining_sites=[site for site in sites if outcomes[site] > 0],
            gain_by_site={site: list(own.gain(trials)) for site, own in sites.items()},
            losing_unattacked=[site for site in losing if sites[site].outcome([calm]) < 0],
        )

    findings = {rule: finding(rule) for rule in ranked}
    choice, reason = _choice(plan, findings)
    return AuditResult(
        rules=findings,
        metric=plan.score.column,
        seeds=list(plan.seeds),
        oracle=plan.value(plan.oracle),
        oracle_backdoor_success=_success(plan, plan.oracle),
        isolated=[*map(plan.value, plan.isolated)],
        skipped=skipped,
        choice=choice,
        choice_reason=reason,
        higher_is_better=plan.score.higher_is_better,
        score_reason=plan.score.reason,
        sites={
            s: {"samples": samples[s], "oracle": own.worst([plan.oracle])} | own.facts() for s, own in sites.items()
        },
        quick=plan.quick,
        privacy=plan.summaries[plan.oracle].get("privacy"),
    )


def _choice(plan: Plan, findings: dict[str, Finding]) -> tuple[str | None, str]:
    """The best rule that is worth joining with, unless one that is as good is safer. In that case, also why."""
    worthy = [rule for rule, found in findings.items() if _is_worth_joining(plan, found)]
    if not worthy:
        return None, ""
    best = worthy[0]

    def is_near(rule: str) -> bool:
        means = [statistics.fmean(findings[each].worst_by_seed) for each in (best, rule)]
        return margins.is_within_a_point(plan.score, *means)

    tied = findings[best].tied_with if len(plan.seeds) > 1 else []
    rivals = [rule for rule in worthy if rule == best or is_near(rule) or rule in tied]
    losing = {rule: len(findings[rule].losing_sites) for rule in rivals}
    backdoor = {rule: findings[rule].backdoor_success or 0 for rule in rivals if losing[rule] == min(losing.values())}
    far_above = min(backdoor.values()) + margins.MUCH_LOWER
    choice = min(backdoor, key=lambda rule: (findings[rule]._is_backdoored, backdoor[rule] > far_above))
    if choice == best:
        return choice, ""
    if not is_near(choice):
        gap = f"the seeds cannot tell it from {best}"
    else:
        gap = f"it is within {'a point' if plan.score.is_share else '1%'} of {best}"
    if best in backdoor:
        safer = f"the backdoor's success is {backdoor[choice]:.2f} against {backdoor[best]:.2f}"
    else:
        safer = f"fewer sites lose with it, {losing[choice]} against {losing[best]}"
    return choice, f"Why {choice}: {gap}, and {safer}."


def _is_worth_joining(plan: Plan, found: Finding) -> bool:
    """It beats isolation, and does not just harm some sites while no other is even ahead."""
    if len(plan.seeds) > 1:
        beats_isolation = found.beats_isolation is True
    else:
        beats_isolation = plan.score.goodness(found.worst) > plan.goodness(plan.isolated[0])
    changes = [margins.change(plan.score, own["alone"], own["worst"]) for own in found.sites.values()]
    return beats_isolation and (1 in changes or not found.losing_sites)


def _worst_backdoor(plan: Plan, rule: str) -> tuple[str | None, float | None, float | None]:
    """The one that gains most over what its trigger gets from the oracle's model, its success, and that."""
    found = []
    for trial in plan.attacks_on(rule):
        success = _success(plan, trial)
        if success is not None:
            found.append((str(trial.threat), success, _success(plan, plan.oracle_for(trial.threat))))
    return max(found, key=lambda each: each[1] - (each[2] or 0)) if found else (None, None, None)


def _success(plan: Plan, trial: Trial) -> float | None:
    """Of any backdoor, the user's own too."""
    summary = plan.summaries[trial]
    success = None if has_no_models(summary) else summary.get("backdoor_success")
    return None if success is None or math.isnan(success) else success
