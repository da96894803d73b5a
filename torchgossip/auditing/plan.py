"""Which runs an audit needs. Later ones follow from the results of earlier ones."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torchgossip.auditing.threats import BACKDOOR, NONE, Threat

ORACLE, ISOLATED = "oracle", "isolated"

_HARMLESS = 0.01  # a loss of score, as a share of it, that seeds alone bring about


class Trial(NamedTuple):
    """One training run."""

    rule: str
    threat: Threat
    seed: int


@dataclass
class Plan:
    """Each rule runs with no attack and under every threat.

    Then its worst attack is held at fixed scales, and the worst of all is repeated with the further seeds.

    Attributes:
        summaries: of the trials that have ended, as in a run's `summary.json`.
    """

    rules: Sequence[str]
    threats: Sequence[Threat]
    seeds: Sequence[int]
    summaries: dict[Trial, Mapping[str, Any]] = field(default_factory=dict)

    def pending(self) -> list[Trial]:
        """The trials that are known to be needed, and have not ended."""
        needed = [trial for rule in self.rules for trial in self._trials(rule)] + [self.oracle, *self.isolated]
        return [trial for trial in dict.fromkeys(needed) if trial not in self.summaries]

    @property
    def size(self) -> int:
        """How many trials there will be, at most."""
        each = 1 + len(self.threats) + len(self.threats[0].held()) + len(self.seeds) - 1
        return len(self.rules) * each + 1 + len(self.seeds)

    @property
    def oracle(self) -> Trial:
        """No attack reaches it, so one run gives its score and the share that a trigger gets by chance."""
        return Trial(ORACLE, BACKDOOR if BACKDOOR in self.threats else NONE, self.seeds[0])

    @property
    def isolated(self) -> list[Trial]:
        return [Trial(ISOLATED, NONE, seed) for seed in self.seeds]

    def _trials(self, rule: str) -> list[Trial]:
        trials = [Trial(rule, threat, self.seeds[0]) for threat in (NONE, *self.threats)]
        if all(trial in self.summaries for trial in trials):
            trials += [trials[0]._replace(threat=threat) for threat in self._to_hold(trials).held()]
        if all(trial in self.summaries for trial in trials):
            trials += [self.worst(trials)._replace(seed=seed) for seed in self.seeds[1:]]
        return trials

    def _to_hold(self, trials: list[Trial]) -> Threat:
        """A rule that shrugs off every loud attack ranks them by noise, so it gets the one that always harms."""
        worst, calm = self.worst([trial for trial in trials if trial.threat.can_be_held]), self.goodness(trials[0])
        return worst.threat if self.goodness(worst) < calm - _HARMLESS * abs(calm) else Threat("ascent")

    def attacks_on(self, rule: str) -> list[Trial]:
        """Its trials with the first seed."""
        return [trial for trial in self._trials(rule) if trial.seed == self.seeds[0]]

    def worst(self, trials: list[Trial]) -> Trial:
        return min(trials, key=self.goodness)

    @property
    def metric(self) -> str:
        """The key of the score, as a report chooses it."""
        known = (summary.get("accuracy_mean") for summary in self.summaries.values())
        return "accuracy_mean" if any(v is not None and not math.isnan(v) for v in known) else "test_loss_mean"

    def score(self, trial: Trial) -> float:
        """A run that diverged has accuracy 0, or an infinite loss."""
        summary = self.summaries[trial]
        value = summary.get(self.metric)
        if summary["status"] == "diverged" or value is None or math.isnan(value):
            return 0.0 if self.metric == "accuracy_mean" else math.inf
        return float(value)

    def goodness(self, trial: Trial) -> float:
        """The score, with the sign that makes more better."""
        return self.score(trial) if self.metric == "accuracy_mean" else -self.score(trial)
