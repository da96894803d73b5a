"""From the audits' rows to the docs' CSV, tables and figures."""

import csv
import math
import re
import statistics
from pathlib import Path

from matplotlib.figure import Figure

from comparison import lengths
from comparison.audits import BUDGETS, EVERY_STEP, RULES, SCENARIOS, Row

_CSV = "figures/audits.csv"
_KEY = ("audit", "data", "scenario", "loss", "settings", "rule", "seed")
_NUMBERS = ("worst", "scale", "backdoor_success", "no_attack", "bytes_per_link", "leak")
_INK, _COLOURS = "#1e293b", ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9")


def published(docs: Path) -> list[Row]:
    """The rows of the CSV that is there."""
    with open(docs / _CSV, newline="") as file:
        rows = list(csv.DictReader(file))
    return [row | {"seed": int(row["seed"])} | {k: float(row[k]) if row[k] else None for k in _NUMBERS} for row in rows]


def publish(rows: list[Row], docs: Path) -> None:
    """Later rows replace earlier ones."""
    rows = sorted({tuple(row[key] for key in _KEY): row for row in rows}.values(), key=lambda row: row["audit"])
    _write(docs / _CSV, [*_KEY, "attack", *_NUMBERS], rows)
    plain = [row for row in rows if not row["settings"]]
    _fill(docs / "start/choosing-a-rule.md", _advice(plain))
    _fill(docs / "guides/sending-less.md", _savings(rows))
    _rules_figure(plain).savefig(docs / "figures/audits.png", dpi=100)
    _traffic_figure(rows).savefig(docs / "figures/traffic.png", dpi=100)
    _privacy_figure(rows).savefig(docs / "figures/privacy.png", dpi=100)


def publish_lengths(rows: list[Row], docs: Path) -> None:
    _write(docs / "figures/lengths.csv", list(rows[0]), rows)
    figure = Figure(figsize=(7.5, 3.6), layout="constrained")
    axes = figure.subplots()
    rounds = sorted({row["round"] for row in rows})
    for rule, colour in zip(lengths.RULES, ("#E69F00", "#0072B2", "#009E73", _INK), strict=True):
        own = [row for row in rows if row["rule"] == rule]
        worst = [max((row["success"] for row in own if row["round"] == round), default=math.nan) for round in rounds]
        axes.plot(rounds, worst, "--" if rule == "oracle" else "o-", color=colour, label=rule, markersize=4)
    axes.set(xlabel="Rounds of ten local steps", ylabel="Success of the strongest backdoor", ylim=(0, 1.02), xlim=0)
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(docs / "figures/lengths.png", dpi=100)


def _write(path: Path, columns: list[str], rows: list[Row]) -> None:
    with open(path, "w", newline="") as file:
        writer = csv.DictWriter(file, columns, lineterminator="\n")
        writer.writeheader()
        writer.writerows({key: round(v, 4) if isinstance(v, float) else v for key, v in row.items()} for row in rows)


def _fill(page: Path, lines: list[list[str]]) -> None:
    table = "".join(f"| {' | '.join(cells)} |\n" for cells in [lines[0], ["---"] * len(lines[0]), *lines[1:]])
    page.write_text(re.sub(r"(?s)(?<=<!-- table -->\n).*?(?=<!-- end -->)", table, page.read_text()))


def _figures(rows: list[Row], scenario: str, rule: str, key: str = "worst") -> list[float]:
    """By seed."""
    return [row[key] for row in rows if (row["scenario"], row["rule"]) == (scenario, rule) and row.get(key) is not None]


def _advice(rows: list[Row]) -> list[list[str]]:
    columns = {
        "Worst case": ("advised", "worst"),
        "Alone": ("isolated", "worst"),
        "No attack": ("advised", "no_attack"),
        "Oracle": ("oracle", "worst"),
        "Backdoor success": ("advised", "backdoor_success"),
    }
    found = {s: [_figures(rows, s, *column) for column in columns.values()] for s in SCENARIOS}
    cells = {s: [f"{statistics.fmean(each):.3f}" if each else "–" for each in row] for s, row in found.items()}
    return [["Scenario", *columns], *([scenario, *row] for scenario, row in cells.items())]


def _traffic(rows: list[Row]) -> dict[str, list[Row]]:
    """The advised rule's first seed, in the scenarios that were also run with fewer bits. Most bytes first."""
    own = [row for row in rows if (row["rule"], row["seed"]) == ("advised", 0)]
    own = [row for row in own if row["settings"] in ("", EVERY_STEP) or "bits" in row["settings"]]
    own.sort(key=lambda row: -row["bytes_per_link"])
    found = {scenario: [row for row in own if row["scenario"] == scenario] for scenario in SCENARIOS}
    return {scenario: each for scenario, each in found.items() if len(each) > 1}


def _savings(rows: list[Row]) -> list[list[str]]:
    lines = [["Scenario", "Settings", "MB on a link", "Times less", "Worst case"]]
    for scenario, each in _traffic(rows).items():
        for row in each:
            size, settings = row["bytes_per_link"], f"`{row['settings']}`" if row["settings"] else "its own, exact"
            saving = each[0]["bytes_per_link"] / size
            lines.append([scenario, settings, f"{size / 1e6:.2f}", f"{saving:.0f}", f"{row['worst']:.3f}"])
    return lines


def _rules_figure(rows: list[Row]) -> Figure:
    figure = Figure(figsize=(10, 3.3), layout="constrained")
    for axes, scenario in zip(figure.subplots(2, 3, sharex=True, sharey=True).flat, SCENARIOS, strict=True):
        for y, rule in enumerate(RULES):
            if worst := _figures(rows, scenario, rule)[:1]:
                backdoor = "".join(f", backdoor {v:.2f}" for v in _figures(rows, scenario, rule, "backdoor_success"))
                axes.barh(y, worst[0], 0.7, color="#8ec5e8" if rule == RULES[0] else "#d5dae0")
                axes.text(0.015, y, f"{worst[0]:.3f}{backdoor}", va="center", fontsize=8, color=_INK)
            else:
                axes.text(0.015, y, "not run", va="center", fontsize=8, color="grey")
        for rule, label, dashes in (("isolated", "alone", ":"), ("oracle", "oracle", "--")):
            for level in _figures(rows, scenario, rule)[:1]:
                axes.axvline(level, color=_INK, linestyle=dashes, linewidth=1, label=label)
        axes.set(title=scenario, xlim=(0, 0.9), ylim=(len(RULES) - 0.5, -0.5))
        axes.set_yticks(range(len(RULES)), RULES)
    figure.axes[4].set_xlabel("Test accuracy in the worst case that the audit found, seed 0")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    return figure


def _traffic_figure(rows: list[Row]) -> Figure:
    figure = Figure(figsize=(7.5, 3.8), layout="constrained")
    axes = figure.subplots()
    for (scenario, each), colour in zip(_traffic(rows).items(), _COLOURS, strict=False):
        sizes = [row["bytes_per_link"] / 1e6 for row in each]
        axes.plot(sizes, [row["worst"] for row in each], "o-", color=colour, label=scenario)
    axes.set(xscale="log", xlabel="MB sent one way on a link, over the whole run", ylabel="Worst-case test accuracy")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    return figure


def _privacy_figure(rows: list[Row]) -> Figure:
    figure = Figure(figsize=(7.5, 3.6), layout="constrained")
    axes = figure.subplots()
    for label, rule, key, style, colour in (
        ("no attack", "advised", "no_attack", "o-", _COLOURS[0]),
        ("worst attack found", "advised", "worst", "s-", _COLOURS[1]),
        ("alone, without noise", "isolated", "worst", ":", _INK),
    ):
        by_budget = [[row for row in rows if row["settings"] == settings] for settings in BUDGETS.values()]
        values = [next(iter(_figures(own, "consortium", rule, key)), math.nan) for own in by_budget]
        axes.plot(values, style, color=colour, label=label)
    axes.set_xticks(range(len(BUDGETS)), [f"ε = {epsilon}" if epsilon else "no privacy" for epsilon in BUDGETS])
    axes.set(xlabel="The budget: more private to the left", ylabel="Test accuracy")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    return figure
