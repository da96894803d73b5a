"""torchgossip predict."""

import argparse
import time
from pathlib import Path

import yaml

from torchgossip.cli import _export
from torchgossip.cli._display import Display
from torchgossip.jobs import predicting

_OPTIONS = ("missing", "separator", "decimal", "encoding", "header", "sheet", "day_first", "quoted", "max_new_tokens")
_SECONDS = 2.0, 30.0  # between two lines of progress, on a terminal and elsewhere


def run(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser("torchgossip predict", description="Write a model's answer to each input.")
    _export.add_choice_of_model(parser)
    parser.add_argument("input", metavar="INPUT", help="a table, an .npy file, an image or a folder of them, or a text")
    parser.add_argument("out", metavar="OUT.csv", type=Path, help="it gets a row for each input, in order")
    parser.add_argument("options", nargs="*", metavar="key=value", help=f"any of {', '.join(_OPTIONS)}")
    parser.add_argument("--frequencies", metavar="A,B,…", help="of the classes among the inputs, for logit_adjusted")
    parser.add_argument("--force", action="store_true", help="replace OUT.csv")
    given = parser.parse_intermixed_args(arguments)
    options = {key.removeprefix("data."): value for key, _, value in (word.partition("=") for word in given.options)}
    for key in options.keys() - {*_OPTIONS}:
        raise ValueError(f"predict has no setting {key!r}. It takes {', '.join(_OPTIONS)}.")
    options |= {key: yaml.safe_load(value) for key, value in options.items() if key not in ("separator", "decimal")}
    out, display = given.out.expanduser(), Display()
    if out.exists() and Path(given.input).expanduser().resolve() == out.resolve():
        raise ValueError(f"{out} is the input, and would be lost. Name another file for the answers.")
    if out.exists() and not given.force:
        raise ValueError(f"{out} exists. Add --force to replace it, or name another file.")
    stored, model = _export.chosen(given)
    frequencies = given.frequencies and [yaml.safe_load(word) for word in given.frequencies.split(",")]
    count, due = 0, time.monotonic() + _SECONDS[0]
    for count in predicting.write(out, stored, given.input, given.node, model, options, frequencies):
        if time.monotonic() > due:
            display.say(f"{count:,} answers so far.")
            due = time.monotonic() + _SECONDS[not display.is_terminal]
    display.say(f"Wrote {count:,} answer{'s' * (count > 1)} of {_export.whose(stored, given.node)} to {out}.")
