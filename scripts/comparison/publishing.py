"""From the audits' rows to the docs' CSV, tables and figure."""

import csv
import re
import statistics
from pathlib import Path

from matplotlib.figure import Figure

from comparison.audits import DIGITS, FASHION, RECOMMENDED, SCENARIOS, Row

Setting = tuple[str, str]  # a rule and a loss

_CSV = "figures/audits.csv"
_BASELINES = ("oracle", "isolated")
_ADJUSTED = "logit_adjusted"


def published(docs: Path) -> list[Row]:
    """The rows of the CSV that is there."""
    kinds = {"seed": int} | dict.fromkeys(("worst", "scale", "backdoor_success", "no_attack"), float)
    with open(docs / _CSV, newline="") as file:
        return [{k: kinds.get(k, str)(v) if v else None for k, v in row.items()} for row in csv.DictReader(file)]


def publish(rows: list[Row], docs: Path) -> None:
    with open(docs / _CSV, "w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows({key: round(v, 4) if isinstance(v, float) else v for key, v in row.items()} for row in rows)
    page = docs / "choosing-a-rule.md"
    text = page.read_text()
    for data in (FASHION, DIGITS):
        table = _table([row for row in rows if row["data"] == data])
        text = re.sub(rf"(<!-- {data} -->\n).*?(<!-- end -->)", rf"\g<1>{table}\n\g<2>", text, count=1, flags=re.DOTALL)
    page.write_text(text)
    _figure([row for row in rows if row["data"] == FASHION]).savefig(docs / "figures/audits.png", dpi=100)


def _mean(rows: list[Row], setting: Setting, scenario: str, key: str = "worst") -> float | None:
    """Over the seeds."""
    chosen = [row for row in rows if (row["rule"], row["loss"], row["scenario"]) == (*setting, scenario)]
    values = [row[key] for row in chosen if row[key] is not None]
    return statistics.fmean(values) if values else None


def _ranked(rows: list[Row]) -> list[Setting]:
    """Best first, by the mean over the scenarios. A rule that cannot run in one counts as isolated there."""

    def merit(setting: Setting) -> tuple[bool, float]:
        found = [(_mean(rows, setting, s), _mean(rows, ("isolated", setting[1]), s) or 0.0) for s in SCENARIOS]
        return setting[0] in _BASELINES, -sum(alone if worst is None else worst for worst, alone in found)

    return sorted({(row["rule"], row["loss"]) for row in rows}, key=lambda setting: (*merit(setting), setting))


def _table(rows: list[Row]) -> str:
    def figures(setting: Setting, key: str, digits: int) -> list[str]:
        values = [_mean(rows, setting, scenario, key) for scenario in SCENARIOS]
        return ["–" if value is None else f"{value:.{digits}f}" for value in values]

    lines = [["Rule", *SCENARIOS, "No attack", "Backdoor success"], ["---"] * 6]
    for setting in _ranked(rows):
        worst = [figure.replace("0.000", "diverges") for figure in figures(setting, "worst", 3)]
        worst = [f"**{figure}**" for figure in worst] if setting == (RECOMMENDED, _ADJUSTED) else worst
        calm, backdoor = (" / ".join(figures(setting, key, 2)) for key in ("no_attack", "backdoor_success"))
        lines.append([_name(setting, "`"), *worst, *(["", ""] if setting[0] == "isolated" else [calm, backdoor])])
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def _name(setting: Setting, quote: str = "") -> str:
    return f"{quote}{setting[0]}{quote}" + ", adjusted" * (setting[1] == _ADJUSTED)


def _figure(rows: list[Row]) -> Figure:
    settings = [setting for setting in _ranked(rows) if setting[0] not in _BASELINES]
    figure = Figure(figsize=(10, 1.3 + 0.22 * len(settings)), layout="constrained")
    panels = figure.subplots(1, len(SCENARIOS), sharex=True, sharey=True)
    for axes, scenario in zip(panels, SCENARIOS, strict=True):
        for y, setting in enumerate(settings):
            if (worst := _mean(rows, setting, scenario)) is not None:
                colour = "#0072B2" if setting == (RECOMMENDED, _ADJUSTED) else "#9AA5B1"
                axes.barh(y, worst, 0.7, color=colour)
                calm = _mean(rows, setting, scenario, "no_attack")
                axes.plot(calm, y, "o", color="#1e293b", markerfacecolor="white", markersize=4, label="no attack")
        for rule, dashes in (("oracle", "--"), ("isolated", ":")):
            if (level := _mean(rows, (rule, _ADJUSTED), scenario)) is not None:
                axes.axvline(level, color="#1e293b", linestyle=dashes, linewidth=1, label=_name((rule, _ADJUSTED)))
        axes.set(title=scenario, xlim=(0, 0.9), ylim=(len(settings) - 0.5, -0.5))
    panels[0].set_yticks(range(len(settings)), map(_name, settings))
    panels[1].set_xlabel("Test accuracy in the worst case that the audit found")
    legend = {str(line.get_label()): line for line in panels[0].get_lines()}
    figure.legend(legend.values(), legend.keys(), loc="outside lower center", ncols=3, frameon=False)
    return figure
