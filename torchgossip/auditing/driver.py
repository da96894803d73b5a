"""Carrying an audit out, whoever does its runs."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import replace
from typing import Any

from torchgossip.auditing import threats
from torchgossip.auditing.plan import Plan, Trial
from torchgossip.auditing.result import AuditResult
from torchgossip.auditing.verdict import judge
from torchgossip.rules import Rule, VectorRule
from torchgossip.training import Trainer
from torchgossip.training.scoring.sheet import ScoreSheet

Summary = Mapping[str, Any]


class Audit:
    """Of the rules that can work in the setting of `example`, whose `sheet` settles the score.

    With `own`, the user brings an attack. Rules that the user has `chosen` are run in spite of a warning.
    """

    def __init__(
        self,
        example: Trainer,
        sheet: ScoreSheet,
        rules: dict[str, Rule | VectorRule],
        seeds: Sequence[int],
        *,
        chosen: bool,
        own: bool,
        quick: bool,
    ) -> None:
        self.rules, self._skipped = threats.usable(rules, example.gossip.network, example.gossip.link_loss, chosen)
        self._untrained, self._constant = sheet.untrained()[sheet.score.column], sheet.constant()
        self.samples = sheet.site_samples()
        faced = threats.threats(example.task.has_classes, own, quick, threats.backdoor_target(sheet.class_counts()))
        self.plan = Plan(list(self.rules), faced, seeds, sheet.score, quick)

    def run(
        self,
        start: Callable[[Trial], "Summary | Future[Summary]"],
        progress: Callable[[int], object],
        at_once: int = 1,
        overrides: Callable[[Trial], list[str]] = lambda _: [],
    ) -> AuditResult:
        """`start` gives a run's summary, at once or in the future. `progress` is told how many have ended."""
        running: dict[Future[Summary], Trial] = {}
        while pending := self.plan.pending():
            for trial in [trial for trial in pending if trial not in running.values()][: at_once - len(running)]:
                if isinstance(started := start(trial), Future):
                    running[started] = trial
                else:
                    self.plan.summaries[trial] = started
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                self.plan.summaries[running.pop(future)] = future.result()
            progress(len(self.plan.summaries))
        result = judge(self.plan, self._skipped, self.samples, overrides)
        return replace(result, constant=self._constant, untrained=self._untrained)
