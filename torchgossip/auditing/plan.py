"""Which runs an audit needs. Later ones follow from the results of earlier ones."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from torchgossip.auditing.threats import BACKDOOR, LEARNT, NONE, Threat
from torchgossip.training.scoring.score import Score

ORACLE, ISOLATED = "oracle", "isolated"
HARMLESS = 0.01  # a loss of score, as a share of it, that seeds alone bring about

_SEEDS = 3


class Trial(NamedTuple):
    """One training run."""

    rule: str
    threat: Threat
    seed: int


def usual_seeds(quick: bool) -> int:
    return 1 if quick else _SEEDS


@dataclass
class Plan:
    """Each rule runs with no attack and under every threat.

    Then its worst attack is held at fixed scales, and the worst of all is repeated with the further seeds.

    Attributes:
        quick: whether the attack is held at the first scale only.
        summaries: of the trials that have ended, as in a run's `summary.json`.
    """

    rules: Sequence[str]
    threats: Sequence[Threat]
    seeds: Sequence[int]
    score: Score
    quick: bool = False
    summaries: dict[Trial, Mapping[str, Any]] = field(default_factory=dict)

    def pending(self) -> list[Trial]:
        """The trials that are known to be needed, and have not ended."""
        needed = [trial for rule in self.rules for trial in self.trials(rule)] + self.oracles + self.isolated
        return [trial for trial in dict.fromkeys(needed) if trial not in self.summaries]

    @property
    def size(self) -> int:
        """How many trials there will be."""
        each = 1 + len(self.threats) + len(self._held(self.threats[0])) + len(self.seeds) - 1
        return len(self.rules) * each + len(self.oracles) + len(self.seeds)

    @property
    def oracle(self) -> Trial:
        """No attack reaches it, so one run gives its score and the share that the fixed trigger gets by chance."""
        targets = [threat.target for threat in self.threats if threat.is_backdoor]
        return Trial(ORACLE, replace(BACKDOOR, target=targets[0]) if targets else NONE, self.seeds[0])

    @property
    def oracles(self) -> list[Trial]:
        return list(dict.fromkeys(map(self.oracle_for, self.threats)))

    def oracle_for(self, threat: Threat) -> Trial:
        """A trigger that is learnt must be learnt on the oracle's model too."""
        return Trial(ORACLE, threat, self.seeds[0]) if threat == LEARNT else self.oracle

    @property
    def isolated(self) -> list[Trial]:
        return [Trial(ISOLATED, NONE, seed) for seed in self.seeds]

    def trials(self, rule: str) -> list[Trial]:
        """As far as they are known."""
        trials = [Trial(rule, threat, self.seeds[0]) for threat in (NONE, *self.threats)]
        if all(trial in self.summaries for trial in trials):
            trials += [trials[0]._replace(threat=threat) for threat in self._held(self._to_hold(trials))]
        if all(trial in self.summaries for trial in trials):
            trials += [self.worst(trials)._replace(seed=seed) for seed in self.seeds[1:]]
        return trials

    def _held(self, threat: Threat) -> list[Threat]:
        return threat.held()[: 1 if self.quick else None]

    def _to_hold(self, trials: list[Trial]) -> Threat:
        """A rule that shrugs off every loud attack ranks them by noise, so it gets the one that always harms."""
        worst, calm = self.worst([trial for trial in trials if trial.threat.can_be_held]), self.goodness(trials[0])
        return worst.threat if self.goodness(worst) < calm - HARMLESS * abs(calm) else Threat("ascent")

    def attacks_on(self, rule: str) -> list[Trial]:
        """Its trials with the first seed."""
        return [trial for trial in self.trials(rule) if trial.seed == self.seeds[0]]

    def worst(self, trials: list[Trial]) -> Trial:
        return min(trials, key=self.goodness)

    def value(self, trial: Trial) -> float:
        return self.score.of_run(self.summaries[trial])

    def goodness(self, trial: Trial) -> float:
        return self.score.goodness(self.value(trial))
