"""torchgossip report."""

import argparse
from pathlib import Path

from torchgossip.cli._display import Display
from torchgossip.report import sweep_page
from torchgossip.report.collecting import collect
from torchgossip.report.comparing import comparisons


def run(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser("torchgossip report", description="Compare the runs under a folder.")
    parser.add_argument("folder", metavar="DIR", type=Path, help="of a sweep, or any folder that holds runs")
    parser.add_argument("score", nargs="?", metavar="score=NAME", help="what to rank by; by default the runs' own")
    parser.add_argument("--metric", metavar="KEY", help="the same, or any key of summary.json")
    parser.add_argument("--higher-is-better", action="store_true", help="for a metric of which the runs cannot tell")
    options = parser.parse_intermixed_args(arguments)
    if options.score is not None and not options.score.startswith("score="):
        raise ValueError(f"report takes one folder and score=NAME, but not {options.score}.")
    name = options.metric if options.score is None else options.score.removeprefix("score=")
    folder = options.folder.expanduser()
    results = collect(folder)
    groups = comparisons(results, name, options.higher_is_better)
    sweep_page.write(folder, results, groups)

    display, varying = Display(), sweep_page.varying_settings(results)
    for group in groups:
        better = "higher" if group.measure.higher_is_better else "lower"
        heading = f"{group.measure.title} under each rule's worst attack ({better} is better)"
        display.say(f"{heading}: {sweep_page.title(group, varying)}" if len(groups) > 1 else heading, "bold")
        overall = {rule: group.overall(rule) for rule in group.rules}
        texts = {rule: "–" if value is None else group.measure.text(value) for rule, value in overall.items()}
        display.table({rule: text + " (incomplete)" * bool(group.missing(rule)) for rule, text in texts.items()})
        display.say(f"{group.measure.reason} {group.basis}".strip())
    if unfinished := sum(not result.has_ended for result in results):
        display.say(f"{unfinished} of {len(results)} runs are unfinished, and left out.")
    display.say(f"Open {folder / sweep_page.PAGE}. The figures and {sweep_page.TABLE} are beside it.")
