"""From the arguments to a command."""

import os
import re
import sys
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial, update_wrapper
from importlib import resources
from pathlib import Path
from typing import Any

import hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from torchgossip import __version__
from torchgossip.cli import _composing, _config, _display, _errors, _peer_config, _sweeps, _workers
from torchgossip.jobs import errors, process
from torchgossip.peers.transport import proxies
from torchgossip.runs import resuming
from torchgossip.support import checks

_COMMANDS = {
    "train": "decentralized training under attack",
    "audit": "the worst case of each rule, under a set of adaptive attacks",
    "average": "the average consensus problem",
    "inspect": "what a topology can withstand, before any training",
    "report": "one page that compares the runs of a sweep: torchgossip report DIR",
    "export": "write a run's model for use elsewhere: torchgossip export RUN FOLDER",
    "predict": "a model's answers and probabilities: torchgossip predict RUN INPUT OUT.csv",
    "encoding": "make the encoding that all sites share, from sample rows",
    "trial": "a network of real peers as local processes, some of them Byzantine",
    "key": "make one site's key and certificate: torchgossip key NAME",
    "roster": "put the sites together: torchgossip roster SITES.csv",
    "peer": "run one node of a roster, with the settings of train",
    "relay": "join sites that cannot call each other: torchgossip relay ROSTER",
    "status": "where a run is, and how its neighbours are: torchgossip status FOLDER",
}
_WITHOUT_HYDRA = (
    "audit",
    "report",
    "export",
    "predict",
    "key",
    "roster",
    "status",
)  # their module here reads the arguments
_PRINTED = (
    "inspect",
    "trial",
    "encoding",
)  # they have a module here, which prints their result. The others are plain jobs
_USAGE = "\n".join(
    ["usage: torchgossip <command> [key=value ...] [--multirun]", ""]
    + [f"  {name:<10}{text}" for name, text in _COMMANDS.items()]
    + ["", "torchgossip <command> --help lists a command's settings."]
)
# Hydra 1.3 has to be asked for what is the only behaviour from 1.4 on.
_BEHAVIOUR: dict[str, Any] = {"version_base": "1.3"} if hydra.__version__.startswith("1.3.") else {}
_allowing: Any = getattr(hydra.utils, "execution_whitelist", nullcontext)  # from 1.4 on, it must be told our callback


def main(arguments: list[str]) -> None:
    command, *rest = arguments or ["--help"]
    if command in ("-h", "--help", "help", "--version"):
        print(__version__ if command == "--version" else _USAGE)
        return
    traceback = os.environ.get("HYDRA_FULL_ERROR") == "1"
    try:
        with errors.reported(traceback), _errors.reworded(), _composing.adding_freely():
            if checks.choice("The command", command, tuple(_COMMANDS)) in _WITHOUT_HYDRA:
                process.load(f"torchgossip.cli._{command}").run(rest)
            else:
                _launch(command, rest, traceback)
    except errors.ReportedError:
        raise SystemExit(1) from None
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        raise SystemExit(130) from None


def _launch(command: str, arguments: list[str], traceback: bool) -> None:
    arguments = ["json=true" if argument == "--json" else argument for argument in arguments]
    overrides = [a for a in arguments if not a.startswith("-") and ("=" in a or a.startswith("~"))]
    for override in (override for override in overrides if override.lstrip("+").startswith("proxy=")):
        proxies.refuse_a_password(override.partition("=")[2])  # before any complaint about it could repeat it
    flags = [argument for argument in arguments if argument not in overrides]
    if process.rank() > 0:  # each rank would make a folder of its own, and only rank 0 writes
        overrides.append("hydra.run.dir=.")
    job = update_wrapper(partial(_job, command, traceback), _job)
    with _allowing(["torchgossip.*"]), _sweeps.CLEAN_UP:
        _run_hydra(command, job, [*_sweeps.naming(command, overrides), *_config.modes(overrides), *overrides], flags)


def _run_hydra(command: str, job: Callable[[DictConfig], None], overrides: list[str], flags: list[str]) -> None:
    folder = str(resources.files("torchgossip.conf"))  # Hydra reads pkg:// only from 1.3.2 on
    if not flags and not re.search(r"experiment|hydra\.(mode|searchpath)|hydra ?=", " ".join(overrides)):
        # Nothing can make it a sweep, and `hydra.main` would compose the config once more to find that out.
        with hydra.initialize_config_dir(folder, **_BEHAVIOUR):
            app: Any = GlobalHydra.instance().hydra
            app.run(command, job, overrides)
        return
    argv, full_error = sys.argv, os.environ.get("HYDRA_FULL_ERROR", "0")
    # Hydra wants its overrides side by side. Told to give full errors, it raises them to us.
    sys.argv = [f"torchgossip {command}", *overrides, *flags]
    os.environ["HYDRA_FULL_ERROR"] = "1"
    try:
        hydra.main(folder, command, **_BEHAVIOUR)(job)()
    finally:
        sys.argv = argv
        os.environ["HYDRA_FULL_ERROR"] = full_error


def _job(command: str, traceback: bool, composed: DictConfig) -> None:
    """One run. In a sweep it may be in another process, and the sweep goes on if it fails."""
    context = HydraConfig.get()
    folder = Path(context.runtime.output_dir)
    if context.runtime.cwd not in sys.path:  # so that `_target_` finds the user's modules
        sys.path.insert(0, context.runtime.cwd)
    in_sweep = context.mode == RunMode.MULTIRUN
    sweep = Path(context.runtime.cwd, context.sweep.dir)
    supervised = _workers.supervised(sweep) if in_sweep else nullcontext()
    try:
        with errors.reported(traceback), _errors.reworded(), supervised:
            config = (_peer_config if command in _peer_config.OWN_KEYS else _config).plain(command, composed, context)
            # Imported late, so that each command loads only what it needs.
            module = process.load(f"torchgossip.{'cli._' if command in _PRINTED else 'jobs.'}{command}")
            if "optimizer" in config:
                process.load("torch._dynamo")  # any optimizer of PyTorch's would, and more slowly
                config = config | resuming.inherited(sweep) if in_sweep else config
            module.run(config, folder, _display.Display(brief=in_sweep))
    except errors.ReportedError:
        if in_sweep:
            raise  # Hydra runs the other jobs, and then names this one
        raise SystemExit(1) from None
    finally:
        if process.rank() == 0 and folder != Path.cwd() and folder.is_dir() and not any(folder.iterdir()):
            folder.rmdir()  # Hydra made it for a launch that wrote nothing
