"""What an audit costs, on `train`'s default setting."""

import contextlib
import io
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial

from benchmarks.measuring import header, interleaved, once, row
from torchgossip.cli import main


def run() -> None:
    title = "Auditing one rule, in its training runs. The first ratio leaves out imports and the second core."
    header(title, "rule", "in one warm process, one thread", "as commands", "the audit command, s")
    for rule in ("local_clipping", "supported_median"):
        train, audit = ["train", f"rule={rule}"], ["audit", f"rule={rule}"]
        warm = interleaved({"train": partial(_in_new_folder, _here, [*train, "threads=1"])}, 3)["train"]
        warm_audit = once(partial(_in_new_folder, _here, [*audit, "threads=1", "audit.jobs=1"]))
        command, audit_command = (once(partial(_in_new_folder, _as_command, line)) for line in (train, audit))
        row(rule, warm_audit / warm, audit_command / command, audit_command)
    header("The audit with no arguments", "seconds")
    row(once(partial(_in_new_folder, _as_command, ["audit"])))


def _in_new_folder(launch: Callable[[list[str]], None], arguments: list[str]) -> None:
    with tempfile.TemporaryDirectory() as folder:
        launch([*arguments, f"hydra.run.dir={folder}/run"])


def _here(arguments: list[str]) -> None:
    with contextlib.redirect_stdout(io.StringIO()):
        main(arguments)


def _as_command(arguments: list[str]) -> None:
    subprocess.run([sys.executable, "-m", "torchgossip", *arguments], check=True, capture_output=True)
