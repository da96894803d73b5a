"""What the terminal shows."""

import math
import shlex
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

from rich import progress
from rich.console import Console

from torchgossip.cli import _workers
from torchgossip.jobs import process
from torchgossip.jobs.watching import Watcher
from torchgossip.runs import storage
from torchgossip.support import checks
from torchgossip.training.scoring.score import Score, has_no_models, site_text

_LOG_SECONDS = 30  # between progress lines where there is no terminal
_SCORING_SECONDS = 5  # of an evaluation, before it shows its progress
_SPELT_OUT = str.maketrans({"Δ": "Delta", "∞": "_inf", "μ": "mu", "ε": "epsilon", "δ": "delta", "₂": "_2", "–": "-"})
_HEADLINES = {
    "perplexity_mean": "perplexity",
    "accuracy_mean": "mean accuracy",
    "balanced_accuracy_mean": "balanced accuracy",
    "auroc_mean": "AUROC",
    "accuracy_min": "worst node",
    "accuracy_mean_model": "mean model",
    "backdoor_success": "backdoor success",
    "test_loss_mean": "test loss",
    "relative_mse": "relative MSE",
    "relative_bias": "bias",
    "relative_variance": "variance",
}
_OF_ONE_NODE = {"accuracy_mean": "accuracy", "accuracy_min": "", "accuracy_mean_model": ""}
_MOST_VERDICTS = 12


def headline(scores: Mapping[str, Any], most: int | None = None, is_one_node: bool = False) -> str:
    names = _HEADLINES | _OF_ONE_NODE if is_one_node else _HEADLINES
    found = [(name, scores.get(key)) for key, name in names.items() if name]
    own = [key for key in scores if key.startswith("test_") and key.endswith("_mean") and key not in _HEADLINES]
    found += [(key.removeprefix("test_").removesuffix("_mean"), scores[key]) for key in own]
    return ", ".join([f"{name} {v:.4g}" for name, v in found if v is not None and not math.isnan(v)][:most])


def _sites(summary: Mapping[str, Any]) -> dict[str, str]:
    if not summary.get("sites") or has_no_models(summary) or "personal" in summary:
        return {}
    score = Score(summary["score"], True)
    values = {site: math.nan if value is None else value for site, value in summary["sites"].items()}
    listed = checks.some((f"{site_text(site)} {score.text(value)}" for site, value in values.items()), 12)
    return {"Sites": f"{score.name} on their own test samples: {listed}"}


def verdicts(summary: Mapping[str, Any]) -> list[str]:
    """What each node keeps. Among many, only how many keep what."""
    if len(summary.get("verdicts", ())) <= _MOST_VERDICTS:
        return list(summary.get("verdicts", {}).values())
    counts = Counter(own["kept"] for own in summary["personal"].values())
    kept = ", ".join(f"{kind} at {count:,}" for kind, count in counts.most_common())
    return [f"The nodes keep these models: {kept}. {storage.SUMMARY} has each node's gain."]


def mixing(summary: Mapping[str, Any]) -> dict[str, str]:
    count, rounds = summary.get("mixed_rounds"), summary["round"]
    if count is None:
        return {}
    whose = "" if "neighbours" in summary or count == rounds else ", at the node that mixed least"
    return {"Mixed": f"in {count:,} of {rounds:,} rounds{whose}"}


def spending(summary: Mapping[str, Any]) -> dict[str, str]:
    if not (spent := summary.get("privacy")):
        return {}
    whose = "" if "neighbours" in summary or summary.get("node") else ", by the node that spent most"
    return {"Privacy": f"ε = {spent['epsilon']:.3g} is spent, at δ = {spent['delta']:.2g}{whose}"}


def concerns(summary: Mapping[str, Any]) -> list[str]:
    about = [summary, *summary.get("neighbours", {}).values()]
    return [one["concern"] for one in about if one.get("concern")]


class Display(Watcher):
    """Only rank 0 speaks. In a sweep (`brief`), a run gets one line."""

    def __init__(self, brief: bool = False) -> None:
        super().__init__(brief)
        self._console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True, quiet=process.rank() > 0)
        self._show_scoring: Callable[[str], None] | None = None  # in a live bar
        self._scoring_due, self._is_one_node = math.inf, False

    @property
    def is_terminal(self) -> bool:
        return self._console.is_terminal

    def say(self, text: str, style: str | None = None) -> None:
        if not (encoding := self._console.encoding).startswith("utf"):
            text = text.translate(_SPELT_OUT)
        self._console.print(text.encode(encoding, "replace").decode(encoding), style=style)

    def table(self, facts: Mapping[str, str]) -> None:
        width = max(map(len, facts))
        self.say("\n".join(f"  {name:<{width}}  {value}" for name, value in facts.items()))

    def setup(self, command: str, facts: Callable[[], Mapping[str, str]], round: int) -> None:
        self._is_one_node = command == "peer"
        if not self.brief:
            self.say(f"torchgossip {command}", "bold")
            self.table(facts())
        if round:
            self.say(f"Resuming after round {round}.")

    def untrained(self, scores: Mapping[str, float]) -> None:
        if not self.brief:
            self.say(f"Before training: {headline(scores, None, self._is_one_node)}.")

    def scoring(self, what: str, done: int, total: int) -> None:
        now, text = time.monotonic(), f"Scoring {what}: {done:,}/{total:,} samples"
        if done in (0, total):
            self._scoring_due = now + _SCORING_SECONDS
        elif now > self._scoring_due and self._show_scoring:
            self._show_scoring(text)
        elif now > self._scoring_due:
            self.say(text)
            self._scoring_due = now + (_SCORING_SECONDS if self._console.is_terminal else _LOG_SECONDS)

    @contextmanager
    def progress(self, start: int, rounds: int) -> Iterator[Callable[[int, Mapping[str, Any]], None]]:
        live = self._console.is_terminal and not self.brief and not self._console.quiet
        columns = (
            progress.BarColumn(),
            progress.MofNCompleteColumn(),
            progress.TimeRemainingColumn(),
            "{task.description}",
        )
        bar = progress.Progress(*columns, console=self._console, transient=True, refresh_per_second=4)
        task, last = bar.add_task("", total=rounds, completed=start), time.monotonic()

        def update(round: int, scores: Mapping[str, Any]) -> None:
            nonlocal last
            if live:
                bar.update(task, completed=round, description=headline(scores, 2, self._is_one_node))
            elif time.monotonic() - last > _LOG_SECONDS:
                self.event(f"Round {round}/{rounds}  {headline(scores, 2, self._is_one_node)}")
                last = time.monotonic()

        if live:
            bar.start()
            self._show_scoring = lambda text: bar.update(task, description=text)
        try:
            yield update
        finally:
            if live:
                bar.stop()
                self._show_scoring = None

    @contextmanager
    def counting(self, noun: str, total: int) -> Iterator[Callable[[int], None]]:
        live = self._console.is_terminal and not self.brief and not self._console.quiet
        bar = progress.Progress(progress.BarColumn(), "{task.description}", console=self._console, transient=True)
        task, times = bar.add_task(f"{noun} 0/{total}", total=total), [(time.monotonic(), 0)]
        said = times[0][0]

        def update(done: int) -> None:
            nonlocal said
            times.append((now := time.monotonic(), done))
            then, before = times[max(0, len(times) - 25)]  # lately, as what an earlier launch did takes no time
            left = round((now - then) / max(1, done - before) * (total - done))
            text = f"{noun} {done}/{total}, about {left // 60}:{left % 60:02} left"
            bar.update(task, completed=done, description=text)
            if not live and (now - said > _LOG_SECONDS or (len(times) == 5 and left > _SCORING_SECONDS)):
                self.say(text)
                said = now

        with bar if live else nullcontext():
            yield update

    def is_cancelled(self) -> bool:
        return _workers.is_cancelled()

    def closing(self, summary: Mapping[str, Any], folder: Path, earlier: bool = False) -> None:
        status, where = summary["status"], process.shown(folder)
        opening = f"Already {status}" if earlier else status.capitalize()
        scores = headline(summary, None, "neighbours" in summary)
        detail = "some parameters are no longer finite" if status == "diverged" else scores
        self.say(f"{opening} at round {summary['round']}{': ' * bool(detail)}{detail}.", "bold")
        if self.brief:
            return
        board = shlex.quote(process.shown(folder / storage.TENSORBOARD))
        if reason := summary.get("score_reason"):
            self.say(reason)
        facts = _sites(summary) | mixing(summary) | spending(summary)
        facts |= {"Results": where, "Curves": f"{process.program('tensorboard')} --logdir {board}"}
        if (folder / storage.PAGE).exists():
            facts["Page"] = process.shown(folder / storage.PAGE)
        if status in ("interrupted", "cut off"):
            facts["Resume"] = f"the same command with hydra.run.dir={shlex.quote(where)}"
        self.table(facts)
        for sentence in concerns(summary):
            self.say(f"Concern: {sentence}")
        for sentence in verdicts(summary):
            self.say(sentence, "bold")
