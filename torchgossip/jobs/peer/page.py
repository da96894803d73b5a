"""A site's page, for those who will not read a terminal."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from torchgossip.jobs.scores import ALONE
from torchgossip.runs import storage
from torchgossip.runs.metric_log import Row
from torchgossip.support import rendering
from torchgossip.training.scoring.score import Score, built_in

_LEFT, _RIGHT, _TOP, _BOTTOM = 60, 700, 15, 235  # of the chart, in the picture's own units
_ENDINGS = {
    "interrupted": "This run was interrupted in round {round:,}. The same command resumes it.",
    "cut off": "This site was cut off from its neighbours after round {round:,}. With quorum=0, it can finish alone.",
    "diverged": "The shared model diverged in round {round:,}, and is of no use.",
}


class Chart(NamedTuple):
    """Each curve's points by its name, and each axis's labels by their place."""

    curves: dict[str, list[tuple[float, float]]]
    rounds: dict[float, str]
    scores: dict[float, str]


def write(folder: Path, name: str, summary: Mapping[str, Any], rows: list[Row], facts: Mapping[str, str]) -> None:
    column = summary.get("score", "test_loss_mean")
    record = built_in(column)
    score = record.score() if record else Score(column, summary.get("higher_is_better", {}).get(column, True))
    page = rendering.page(
        __package__,
        name=name,
        summary=summary,
        ending=_ENDINGS.get(summary["status"], "").format(round=summary["round"]),
        score=score,
        chart=_chart(score, rows, summary.get("untrained", {}).get(column, math.nan)),
        facts={key.strip(): value for key, value in facts.items() if key.strip() != "First text"},
    )
    storage.write_text(folder / storage.PAGE, page)


def _chart(score: Score, rows: list[Row], untrained: float) -> Chart | None:
    columns = {"together": score.column, "alone": ALONE + score.column}
    curves = {name: [(row["round"], row.get(column, math.nan)) for row in rows] for name, column in columns.items()}
    curves = {name: [point for point in points if math.isfinite(point[1])] for name, points in curves.items()}
    start = [(0, untrained)] if math.isfinite(untrained) else []
    curves = {name: start + points for name, points in curves.items() if points}
    if not curves:
        return None
    rounds, values = zip(*(point for points in curves.values() for point in points), strict=True)
    last, margin = max(rounds), (max(values) - min(values)) / 20 or 0.01
    low, high = min(values) - margin, max(values) + margin

    def x(round: float) -> float:
        return _LEFT + (_RIGHT - _LEFT) * round / last

    def y(value: float) -> float:
        return _BOTTOM - (_BOTTOM - _TOP) * (value - low) / (high - low)

    levels = [min(values) + k * (max(values) - min(values)) / 4 for k in range(5)]
    return Chart(
        {name: [(x(round), y(value)) for round, value in points] for name, points in curves.items()},
        {x(last * k // 4): f"{last * k // 4:,.0f}" for k in range(5)},
        {y(level): score.text(level) for level in levels},
    )
