"""What each node has gained over training alone, by its own test samples."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

from torchgossip.support import checks
from torchgossip.training.personal._choosing import ALONE, SHARED, TUNED, Pick
from torchgossip.training.personal._personal import Personal
from torchgossip.training.scoring import paired
from torchgossip.training.scoring.score import Score, site_text
from torchgossip.training.scoring.sheet import ScoreSheet

_MODELS = {
    SHARED: "the shared model",
    TUNED: "the shared model tuned on its own rows",
    ALONE: "its model trained alone",
}


@dataclass(frozen=True)
class Outcome:
    """One node's. Printed, it is a sentence. A score is NaN where the node's test samples cannot give one.

    Attributes:
        kept: `"shared"`, `"tuned"` or `"alone"`.
        alone, shared, own: the scores of the model trained alone, of the shared one, and of the one that is kept.
        gain: bounds at 95% on how much better `own` is than `alone`. More is better, whatever the score.
    """

    kept: str
    alone: float
    shared: float
    own: float
    gain: tuple[float, float]
    _sentence: str = field(default="", repr=False)

    def __str__(self) -> str:
        return self._sentence


def outcomes(
    personal: Personal, sheet: ScoreSheet, labels: Sequence[Hashable], classes: Sequence[Any] | None = None
) -> dict[str, Outcome]:
    """By each node's site, or else by its label. `classes` name the outputs, if the task's own names are numbers."""
    kept, shared, found = personal.finished(), personal.shared, {}
    sites = [sheet.sites_of(node) for node in range(len(labels))]
    is_named = all(len(own) == 1 for own in sites) and len(sites) > 1
    for row, node in enumerate(shared.own):
        name, choice = sites[node][0] if is_named else str(labels[node]), personal.choices[node]
        test = sheet.test_of(node)
        sources = {ALONE: personal.alone, SHARED: shared} | ({TUNED: kept} if choice.kept == TUNED else {})
        models = {kind: local.model_of_row(row) for kind, local in sources.items() if local.is_finite(row)}
        scores = dict.fromkeys(_MODELS, math.nan) | {kind: sheet.of_model(m, test) for kind, m in models.items()}
        gain = paired.Gain()
        if choice.kept == ALONE and not math.isnan(scores[ALONE]):
            gain = paired.Gain(0.0, 0.0)
        elif not math.isnan(scores[ALONE] + scores[choice.kept]):
            gain = paired.gain(sheet.score, *(sheet.on_halves(models[kind], test) for kind in (ALONE, choice.kept)))
        rows = f"{'its' if sites[node] or len(labels) == 1 else 'the'} {len(test):,} test rows"  # type: ignore[arg-type]
        result = _result(sheet.score, choice.kept, scores, gain, rows, diverged=sources.keys() - models.keys())
        sentence = f"{site_text(name)} {result}{_caution(choice, classes or shared.recipe.task.classes)}."
        found[name] = Outcome(choice.kept, scores[ALONE], scores[SHARED], scores[choice.kept], (*gain,), sentence)
    return {name: outcome for part in shared.ranks.everyone(found) for name, outcome in part.items()}


def _result(score: Score, kept: str, scores: dict[str, float], gain: paired.Gain, rows: str, diverged: set[str]) -> str:
    if kept in diverged:
        return "has no usable model: the shared one has diverged, and so has its model trained alone"
    opening, own = f"keeps {_MODELS[kept]}", f"{score.name} {score.text(scores[kept])} on {rows}"
    if diverged:
        opening += f", as {_MODELS[min(diverged)]} has diverged"
    if math.isnan(scores[kept]):
        return f"{opening}: {rows} are too few, or lack a class, so they cannot tell whether it gained"
    if diverged:
        return f"{opening}: {own}"
    if kept == ALONE:
        return f"{opening}: {own}, against {score.text(scores[SHARED])} with the shared model, so it gained nothing"
    comparison = f"{opening}: {own}, against {score.text(scores[ALONE])} alone"
    if not math.isfinite(gain.high - gain.low):
        return f"{comparison}, but so few rows cannot tell a gain from chance"
    low, high = (f"{bound:+.3f}" if score.is_share else f"{bound:+.3g}" for bound in gain)
    words = {1: "a gain", -1: "a loss", 0: "but so few rows cannot tell a gain from chance"}[gain.sign]
    return f"{comparison}, {words} ({low} to {high} at 95%)"


def _caution(choice: Pick, classes: Sequence[Any]) -> str:
    if not choice.samples:
        return "; it has too few rows to hold any back, so it could check no model"
    if not choice.unchecked:
        return ""
    names = checks.some((site_text(str(classes[k] if k < len(classes) else k)) for k in choice.unchecked), 5)
    return f"; it has too few rows of the class{'es' * (len(choice.unchecked) > 1)} {names} to check a model on them"
