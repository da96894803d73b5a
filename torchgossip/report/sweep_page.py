"""Writing `report.html`, `results.csv` and the figures."""

import base64
import io
import warnings
from pathlib import Path
from typing import Any

from torchgossip import __version__
from torchgossip.report import _figures
from torchgossip.report.collecting import Result
from torchgossip.report.comparing import BASELINES, Comparison, count_text
from torchgossip.runs import configs, metric_log
from torchgossip.support import rendering, writing
from torchgossip.training.scoring.sheet import EVIDENCE

PAGE, TABLE = "report.html", "results.csv"

_NOT_TABLED = ("status", "version", "scored_round", "score_reason", "higher_is_better", EVIDENCE)
_FIGURES = (_figures.worst_case, _figures.heat_map, _figures.learning_curves)


def write(folder: Path, results: list[Result], comparisons: list[Comparison]) -> None:
    varying = varying_settings(results)
    writing.write_text(folder / TABLE, metric_log.csv_text(_table(results, varying)))
    sections = []
    for number, comparison in enumerate(comparisons, 1):
        suffix = f"_{number}" * (len(comparisons) > 1)
        figures = {draw.__name__: _save(draw(comparison), folder / f"{draw.__name__}{suffix}.png") for draw in _FIGURES}
        sections.append({"comparison": comparison, "figures": figures, "title": title(comparison, varying)})
    page = rendering.page(
        __package__,
        name=folder.resolve().name,
        results=results,
        sections=sections,
        baselines=BASELINES,
        count_text=count_text,
        version=__version__,
    )
    writing.write_text(folder / PAGE, page)


def varying_settings(results: list[Result]) -> list[str]:
    keys = dict.fromkeys(key for result in results for key in result.settings)
    return [key for key in keys if len({repr(result.settings.get(key)) for result in results}) > 1]


def title(comparison: Comparison, varying: list[str]) -> str:
    settings = comparison.results[0].settings
    return ", ".join(f"{key}={settings[key]}" for key in varying if key in settings) or "Defaults" * bool(varying)


def _table(results: list[Result], varying: list[str]) -> list[list[Any]]:
    summaries = [configs.flatten({k: v for k, v in run.summary.items() if k not in _NOT_TABLED}) for run in results]
    scores = list(dict.fromkeys(key for summary in summaries for key in summary))
    rows: list[list[Any]] = [["run", "rule", "attack", "byzantine", "seed", *varying, "status", *scores]]
    for run, summary in zip(results, summaries, strict=True):
        counts = run.byzantine if isinstance(run.byzantine, int) else list(run.byzantine)
        settings, values = map(run.settings.get, varying), map(summary.get, scores)
        rows.append([run.name, run.rule, run.attack, counts, run.seed, *settings, run.status, *values])
    return rows


def _save(figure: Any, path: Path) -> str:
    """Returns the picture in base64, for the page."""
    picture = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the tables show such a name in full
        figure.savefig(picture, format="png", dpi=110)
    with writing.replacing(path) as file:
        file.write(picture.getvalue())
    return base64.b64encode(picture.getvalue()).decode()
