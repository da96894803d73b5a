"""The three figures of a comparison."""

import itertools
import math
import textwrap
from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib import colormaps, colors
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchgossip.report.comparing import Cell, Comparison, Count, count_text
from torchgossip.training.scoring.score import Score

_COLOURS = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#E69F00",
    "#56B4E9",
    "#6A3D9A",
    "#8C564B",
    "#B2182B",
    "#8A9A00",
    "#000000",
    "#999999",
)
_MARKERS = "osD^vP*X<>p"
_PANELS = 3


def worst_case(comparison: Comparison) -> Figure:
    figure = Figure(figsize=(10, 4.8), layout="constrained")
    axes, counts = figure.subplots(), comparison.counts
    numeric = all(isinstance(count, int) for count in counts)
    places = dict(zip(counts, counts if numeric else range(len(counts)), strict=True))
    cells = {rule: {c: cell for c in counts if (cell := comparison.worst(rule, c))} for rule in _drawn(comparison)}
    values = [v for by_count in cells.values() for cell in by_count.values() for v in (cell.low, cell.high)]
    scale = _Scale(comparison.measure, [*values, *comparison.baselines().values()])
    for rule, style in _styles(comparison).items():
        x = np.array([places[count] for count in cells[rule]])
        mean, low, high = (scale.clip(getattr(c, key) for c in cells[rule].values()) for key in ("mean", "low", "high"))
        axes.plot(x, mean, label=_plain(rule), clip_on=False, **style)
        axes.vlines(x, low, high, color=style["color"], alpha=0.5)
        axes.fill_between(x, low, high, color=style["color"], alpha=0.12, linewidth=0)
    _finish(axes, comparison, scale)
    axes.set_xticks(np.array(list(places.values())), [_plain(count_text(count)) for count in counts])
    axes.set(xlabel="Byzantine neighbours per node", ylabel=_plain(f"{comparison.measure.title}, worst attack"))
    _legend(figure, [axes])
    return figure


def heat_map(comparison: Comparison) -> Figure:
    counts, rules, attacks, measure = _panels(comparison), comparison.rules, comparison.attacks, comparison.measure
    size = max(7.0, 2.6 + 0.62 * len(attacks) * len(counts)), 2.0 + 0.34 * len(rules)
    figure = Figure(figsize=size, layout="constrained")
    scale = _Scale(measure, [cell.mean for cell in comparison.cells.values()])
    norm = (colors.LogNorm if scale.is_log else colors.Normalize)(scale.low, scale.high)
    palette = colormaps["RdYlBu" if measure.higher_is_better else "RdYlBu_r"]
    for axes, count in zip(figure.subplots(1, len(counts), sharey=True, squeeze=False)[0], counts, strict=True):
        grid = np.full((len(rules), len(attacks)), math.nan)
        for (i, rule), (j, attack) in itertools.product(enumerate(rules), enumerate(attacks)):
            if cell := comparison.cells.get((rule, attack, count)):
                grid[i, j] = scale.clip([cell.mean])[0]
                dark = abs(norm(grid[i, j]) - 0.5) > 0.33
                text = "div." if cell.diverged == len(cell.runs) or math.isinf(cell.mean) else measure.text(cell.mean)
                axes.text(j, i, text, ha="center", va="center", fontsize=8, color="white" if dark else "black")
        axes.imshow(grid, cmap=palette, norm=norm, aspect="auto")
        axes.set_xticks(range(len(attacks)), map(_plain, attacks), rotation=35, ha="right", rotation_mode="anchor")
        axes.set_yticks(range(len(rules)), map(_plain, rules))
        axes.set_title(_panel_title(count), fontsize=10)
    return figure


def learning_curves(comparison: Comparison) -> Figure:
    counts, measure, styles = _panels(comparison), comparison.measure, _styles(comparison)
    figure = Figure(figsize=(min(12, 4 + 4 * len(counts)), 4.4), layout="constrained")
    panels = figure.subplots(1, len(counts), sharey=True, squeeze=False)[0]
    cells = {key: comparison.worst(*key) for key in itertools.product(styles, counts)}
    curves = {key: _curve(cell, measure) for key, cell in cells.items() if cell}
    values = [value for curve in curves.values() for value in curve.values()]
    scale = _Scale(measure, [*values, *comparison.baselines().values()])
    for (rule, count), curve in curves.items():
        every = max(1, len(curve) // 8)
        style = styles[rule] | {"markevery": every, "markersize": 4}
        panels[counts.index(count)].plot(list(curve), scale.clip(curve.values()), label=_plain(rule), **style)
    for axes, count in zip(panels, counts, strict=True):
        _finish(axes, comparison, scale)
        axes.set(xlabel="Round", xlim=(0, None))
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        axes.set_title(_panel_title(count), fontsize=10)
    panels[0].set_ylabel(_plain(measure.title))
    _legend(figure, panels)
    return figure


class _Scale:
    """The range of an axis. What lies beyond it, divergence included, is drawn on its edge."""

    def __init__(self, measure: Score, values: Iterable[float]) -> None:
        values = list(values)
        finite = [value for value in values if math.isfinite(value)] or [1.0]
        low, high = min(finite), max(finite)
        self.is_log = not measure.higher_is_better and low >= 0 and high > 0
        if self.is_log:
            low = max(low, min(1e-6, high / 10))
            high = min(high, max(1e3, 1e3 * low))
            self.low, self.high = low / 1.5, high * (10 if math.inf in values else 1.5)
        else:
            margin = 0.04 * (high - low) or 0.01
            self.low, self.high = low - margin, high + margin

    def clip(self, values: Iterable[float]) -> np.ndarray:
        return np.clip(list(values), self.low, self.high)


def _curve(cell: Cell, measure: Score) -> dict[float, float]:
    """The mean over seeds, in the rounds that all have scored. From its divergence on, a run counts as worst."""
    runs = [
        (run, {row["round"]: v for row in run.rows if not math.isnan(v := row.get(measure.column, math.nan))})
        for run in cell.runs
    ]
    curve = {}
    for round in sorted({round for _, scores in runs for round in scores}):
        lost = [run.status == "diverged" and round >= run.summary["round"] for run, _ in runs]
        values = [measure.worst if gone else scores.get(round) for gone, (_, scores) in zip(lost, runs, strict=True)]
        if None not in values:
            curve[round] = sum(filter(None, values)) / len(values)
    return curve


def _finish(axes: Axes, comparison: Comparison, scale: _Scale) -> None:
    for name, value in comparison.baselines().items():
        dashes = ":" if name == "Isolated" else "--"
        axes.axhline(scale.clip([value])[0], color="#444444", linestyle=dashes, linewidth=1.2, label=_plain(name))
    axes.set(yscale="log" if scale.is_log else "linear", ylim=(scale.low, scale.high))
    axes.grid(alpha=0.25)


def _legend(figure: Figure, panels: Iterable[Axes]) -> None:
    lines = {str(line.get_label()): line for axes in panels for line in axes.get_lines()}
    figure.legend(lines.values(), lines.keys(), loc="outside right upper", frameon=False, fontsize=9)


def _drawn(comparison: Comparison) -> list[str]:
    return [rule for rule in comparison.rules if rule != "Isolated"]  # which is a level line


def _styles(comparison: Comparison) -> dict[str, dict[str, Any]]:
    looks = zip(_drawn(comparison), itertools.cycle(_COLOURS), itertools.cycle(_MARKERS))
    return {rule: {"color": colour, "marker": marker, "linewidth": 1.5} for rule, colour, marker in looks}


def _panels(comparison: Comparison) -> list[Count]:
    """At most a few Byzantine counts, evenly spread."""
    counts = comparison.attacked_counts
    return [counts[i] for i in np.unique(np.linspace(0, len(counts) - 1, _PANELS).round().astype(int))]


def _panel_title(count: Count) -> str:
    return f"{count_text(count)} Byzantine neighbour{'s' * (count != 1)}"


def _plain(label: str) -> str:
    """Matplotlib would read `$…$` as a formula."""
    return textwrap.fill(label, 44, max_lines=2, placeholder="…").replace("$", r"\$")
