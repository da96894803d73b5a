"""What a launch costs beyond its rounds."""

import itertools
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.measuring import header, interleaved, row

_TURNS = 3
_RULES = "plain,gcr,local_clipping,trimming"
_SEEDS = 12


def run() -> None:
    with tempfile.TemporaryDirectory() as folder:
        numbers = itertools.count()

        def python(*arguments: str) -> None:
            place = Path(folder, str(next(numbers)))  # a sweep would skip the runs that it finds
            place.mkdir()
            subprocess.run([sys.executable, *arguments], cwd=place, check=True, stdout=subprocess.DEVNULL)

        def train(*overrides: str) -> None:
            python("-m", "torchgossip", "train", *overrides)

        actions = {
            "import": lambda: python("-c", "import torch"),
            "default": train,
            "one round": lambda: train("rounds=1"),
            "few": lambda: train("-m", "rounds=1", f"rule={_RULES}", "seed=0"),
            "many": lambda: train("-m", "rounds=1", f"rule={_RULES}", f"seed=range({_SEEDS})"),
        }
        torch, default, one_round, few, many = interleaved(actions, _TURNS).values()
    columns = "import torch, s", "the default run, s", "over the import", "with one round, s"
    header("Whole processes, from start to exit", *columns, "each further one-round run of a sweep, s")
    row(torch, default, default / torch, one_round, f"{(many - few) / (len(_RULES.split(',')) * (_SEEDS - 1)):.3f}")
