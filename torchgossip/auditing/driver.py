"""Carrying an audit out, whoever does its runs."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any

from torchgossip.auditing import threats
from torchgossip.auditing.plan import Plan, Trial
from torchgossip.auditing.verdict import AuditResult, judge
from torchgossip.rules import Rule, VectorRule
from torchgossip.training import Trainer

Summary = Mapping[str, Any]


class Audit:
    """Of the rules that can work in the setting of `example`. With `own`, the user brings an attack.

    Rules that the user has `chosen` are run in spite of a warning.
    """

    def __init__(
        self, example: Trainer, rules: dict[str, Rule | VectorRule], chosen: bool, seeds: Sequence[int], own: bool
    ) -> None:
        self.rules, self._skipped = threats.usable(rules, example.gossip.network, example.gossip.link_loss, chosen)
        self.plan = Plan(list(self.rules), threats.threats(example.task.has_classes, own), seeds)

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
        return judge(self.plan, self._skipped, overrides)
