"""What joining does for one site, from its own test samples in an audit's runs."""

import math
from typing import Any

import numpy as np

from torchgossip.auditing import margins
from torchgossip.auditing.plan import ISOLATED, Plan, Trial
from torchgossip.auditing.threats import NONE
from torchgossip.training.scoring import paired
from torchgossip.training.scoring.paired import Gain
from torchgossip.training.scoring.score import has_no_models
from torchgossip.training.scoring.sheet import EVIDENCE


class SiteRuns:
    def __init__(self, plan: Plan, site: str) -> None:
        self._plan, self._site = plan, site
        scores = {trial: summary.get("sites", {}).get(site) for trial, summary in plan.summaries.items()}
        self._scores = {trial: value for trial, value in scores.items() if value is not None and not math.isnan(value)}
        self._seeds = {trial.seed for trial in self._scores}
        self.alone = self.worst(plan.isolated)

    def facts(self) -> dict[str, Any]:
        """What the first seed's runs say of its samples."""
        runs = [self._evidence(trial) for trial in self._plan.summaries if trial.seed == self._plan.seeds[0]]
        return {key: value for evidence in runs for key, value in evidence.items() if key != "halves"}

    def worst(self, trials: list[Trial]) -> float:
        """NaN where no run at all has a score, for want of test samples."""
        score, summaries = self._plan.score, self._plan.summaries
        values = [score.counted(self._scores.get(t), summaries[t]) for t in trials if t.seed in self._seeds]
        return min(values, key=score.goodness, default=math.nan)

    def gain(self, trials: list[Trial]) -> Gain:
        """The least in these trials. Each is paired with the isolated run of its seed, which has the same samples."""
        pairs = [(self._halves(Trial(ISOLATED, NONE, trial.seed)), self._halves(trial)) for trial in trials]
        return paired.least_gain(self._plan.score, pairs)

    def outcome(self, trials: list[Trial]) -> int:
        """1 for a gain, −1 for a loss, and 0 where the samples cannot tell or the gap is within 1%."""
        seen = margins.change(self._plan.score, self.alone, self.worst(trials))
        if seen < 0 and any(map(self._has_diverged, trials)):
            return seen
        return seen if seen == self.gain(trials).sign else 0

    def _halves(self, trial: Trial) -> np.ndarray:
        if self._has_diverged(trial):
            return np.full(paired.HALVES, self._plan.score.worst)
        text = self._evidence(trial).get("halves")
        return np.full(paired.HALVES, np.nan) if text is None else paired.unpacked(text)

    def _evidence(self, trial: Trial) -> dict[str, Any]:
        return self._plan.summaries[trial].get(EVIDENCE, {}).get(self._site, {})

    def _has_diverged(self, trial: Trial) -> bool:
        return has_no_models(self._plan.summaries[trial])
